"""The terms of `variance=`, for the rows of a fit and for new ones."""

from dataclasses import replace
from typing import Any

import numpy as np

from penmixed.assembly.recipe import Recipe, require_finite
from penmixed.columns.array import standardize
from penmixed.covariance.rows import independent
from penmixed.design.data import VarianceTerms
from penmixed.errors import InputError, listing
from penmixed.formula.blocks import Block, FullRankCoder
from penmixed.formula.parser import Tree, parse
from penmixed.formula.terms import Term, columns_of, expand
from penmixed.formula.variables import Coding
from penmixed.tables.table import Table

MAX_COLUMNS = 200  # they are not penalised, and each costs a pass over the rows in every step
_ROWS_PER_COLUMN = 3


def variance_terms(text: Any, mean: Tree, table: Table, reserved: list[str]) -> list[Term]:
    """Without the intercept, which is log σ²."""
    if text is None:
        return []
    if not isinstance(text, str) or (text.partition("~")[0].strip() and "~" in text):
        raise InputError(f'`variance` is a formula without a response, such as "~ site": {text!r}.')
    text = f"variance ~ {text.strip().removeprefix('~').strip()}"
    tree = parse(text)
    if tree.bars or tree.offsets:
        raise InputError(
            "`variance` takes no random terms or offsets. For a variance by group write "
            '"~ C(group)", and give known precisions as `weights`.'
        )
    terms = expand(text, replace(tree, response=mean.response), table, reserved).fixed
    used = {name for term in terms for variable in term for name in columns_of(variable, table)}
    if own := sorted(used.intersection(columns_of(mean.response, table))):
        raise InputError(f"`variance` cannot depend on the response, {listing(own)}.")
    return [term for term in terms if term]


def coded_variance(
    terms: list[list[int]], codings: list[Coding], values: dict[int, np.ndarray], n_rows: int
) -> tuple[VarianceTerms | None, list[Block] | None]:
    """`terms` has the numbers of their codings."""
    if not terms:
        return None, None
    coder, blocks = FullRankCoder(codings), list[Block]()
    coder.note_spanned([])
    for term in terms:
        blocks += coder.blocks(term, sum(block.width for block in blocks))
    names = [name for block in blocks for name in block.names(codings)]
    if len(names) > (most := min(MAX_COLUMNS, n_rows // _ROWS_PER_COLUMN)):
        raise InputError(
            f"`variance` has {len(names):,} columns, which are not penalised, and {n_rows:,} rows "
            f'allow {most}. Name only a few terms, or use residuals="student".'
        )
    matrix = np.vstack([block.values(codings, values, n_rows) for block in blocks])
    center, spread = standardize(matrix)
    if idle := [name for name, own in zip(names, independent(matrix), strict=True) if not own]:
        raise InputError(
            f"In `variance`, {listing(idle)} is constant, or follows from the other terms, in the "
            "rows used. Remove it."
        )
    return VarianceTerms(matrix, center, spread, names), blocks


def new_variance_terms(recipe: Recipe, fitted: VarianceTerms, table: Table) -> np.ndarray:
    """Terms × rows, standardised as in the fit; NaN for a row that lacks one."""
    blocks, complete = recipe.variance or [], np.ones(table.n_rows, dtype=bool)
    codings = {k: recipe.codings[k] for block in blocks for k, _ in block.parts}
    table.require([name for coding in codings.values() for name in coding.columns], "`variance`")
    for name in {name for coding in codings.values() for name in coding.required}:
        complete &= table.labels(name).notna().to_numpy()
    found, rows = np.full((len(fitted.names), table.n_rows), np.nan), np.flatnonzero(complete)
    if len(rows):
        values = {k: coding.apply(table, rows, recipe.captured) for k, coding in codings.items()}
        found[:, rows] = np.vstack([b.values(recipe.codings, values, len(rows)) for b in blocks])
        for k, coding in codings.items():
            require_finite(coding.label, values[k])
            found[:, rows[coding.missing(values[k])]] = np.nan
    return (found - fitted.center[:, None]) / fitted.spread[:, None]
