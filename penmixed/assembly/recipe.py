"""How a design was made from a table, and the same steps applied to new rows."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from penmixed.assembly.candidates import CandidateRecipe, candidate_sums
from penmixed.assembly.pairing import id_column
from penmixed.assembly.sources import Labels
from penmixed.design.data import Design
from penmixed.errors import InputError, listing
from penmixed.formula.blocks import Block
from penmixed.formula.variables import Coding
from penmixed.imputation.filler import Filler
from penmixed.tables.labels import match_groups
from penmixed.tables.table import Table, not_numeric


@dataclass
class FactorRecipe:
    columns: list[str]  # of the table; several for a:b
    labels: list[pd.Index]  # of each column
    combinations: np.ndarray  # levels × columns: positions in `labels`
    blocks: list[Block] = field(default_factory=list)
    slopes: list[str] | None = None  # the columns that a search gave one; None without a search

    @property
    def name(self) -> str:
        return ":".join(self.columns)

    def levels(self) -> pd.Index:
        parts = [labels[self.combinations[:, k]] for k, labels in enumerate(self.labels)]
        if len(parts) == 1:
            return parts[0].rename(self.name)
        return pd.Index([":".join(map(str, t)) for t in zip(*parts, strict=True)], name=self.name)

    def match(self, table: Table, rows: np.ndarray) -> np.ndarray:
        """Each row's level, or -1 for a new one."""
        codes = [
            match_groups(labels, table.labels(column).iloc[rows], column)
            for column, labels in zip(self.columns, self.labels, strict=True)
        ]
        if len(codes) == 1:
            return codes[0]
        known = pd.MultiIndex.from_arrays(list(self.combinations.T))
        return known.get_indexer(pd.MultiIndex.from_arrays(codes))


class LabelFilling(NamedTuple):
    """How the gaps of a factor, a boolean or text are filled."""

    name: str
    levels: pd.Index
    common: int  # the commonest level
    is_factor: bool  # it is a term, or inside C(); and not only in other expressions
    has_gaps: bool  # in the fit; they then have a level of their own
    informs: bool  # its dummies follow the numeric columns in the filler


@dataclass
class Filling:
    names: list[str]  # of the table's numeric columns
    low: np.ndarray  # the bounds of their fills
    high: np.ndarray
    limits: np.ndarray  # of detection, or NaN
    labels: list[LabelFilling]
    factors: list[FactorRecipe]
    filler: Filler | None
    pattern: np.ndarray  # the gaps of `names` and `labels` by row of the fit, as packed bits
    censored: list[str]  # their gaps look like values under a limit, and were not declared so
    empty: list[str]  # dropped


@dataclass
class Recipe:
    formula: str
    response: str
    term_labels: list[str]
    codings: list[Coding]
    blocks: list[Block]  # a fixed column in no block is the table's column of that name
    offsets: list[int]  # numbers of codings
    factors: list[FactorRecipe]
    captured: dict[str, Any]  # the caller's objects that expressions use
    index: pd.Index  # of the rows used
    n_dropped: int
    levels_dropped: list[int]
    array_names: dict[str, list[str]] | None = None  # for a model made from arrays
    event: str | None = None  # of a binary response
    sources: dict[str, np.ndarray] = field(default_factory=dict)  # numbers inside expressions
    candidates: CandidateRecipe | None = None
    weights: str | None = None  # their column, if they were given by name
    variance: list[Block] | None = None
    filling: Filling | None = None
    labels: list[Labels] | None = None  # None in a pickle from before format 3


class NewRows(NamedTuple):
    rows: np.ndarray  # positions of the rows with nothing missing
    fixed: np.ndarray  # offset plus fixed effects
    random: list[tuple[np.ndarray, np.ndarray]]  # by factor: levels (-1: new), rows × effects


def code_new_rows(
    recipe: Recipe,
    table: Table,
    design: Design,
    columns: np.ndarray,
    coef: np.ndarray,
    *,
    random: bool,
) -> NewRows:
    """Reads only what the fixed `columns`, the offsets and the random terms need.

    `coef` has a row for each set of coefficients, and so has the `fixed` part that comes back.
    """
    names = design.names[: recipe.candidates.start] if recipe.candidates else design.names
    dense, own = np.zeros((len(coef), len(names))), columns < len(names)
    dense[:, columns[own]] = coef[:, own]
    ids = id_column(table.candidates)
    is_plain = np.count_nonzero(dense, axis=0) > 0
    blocks = [b for b in recipe.blocks if is_plain[b.start : b.start + b.width].any()]
    for block in blocks:
        is_plain[block.start : block.start + block.width] = False
    plain = [names[j] for j in np.flatnonzero(is_plain)]
    factors = recipe.factors if random else []
    all_blocks = blocks + [block for factor in factors for block in factor.blocks]
    numbers = sorted({k for block in all_blocks for k, _ in block.parts}.union(recipe.offsets))
    grouping = [column for factor in factors for column in factor.columns]
    if absent := [column for column in grouping if column not in table.positions]:
        raise InputError(
            f"The new data lack the grouping column {listing(absent)}. Add it, or predict for "
            "the population with random=False."
        )
    coded = [column for k in numbers for column in recipe.codings[k].columns]
    table.require(list(dict.fromkeys(plain + coded + grouping + ids)), "The prediction")

    total = _plain_sum(table, plain, dense[:, is_plain])
    complete = ~np.isnan(total).any(axis=0)
    for column in {
        *grouping,
        *ids,
        *(name for k in numbers for name in recipe.codings[k].required),
    }:
        complete &= table.labels(column).notna().to_numpy()
    rows = np.flatnonzero(complete)
    if not len(rows):
        return NewRows(rows, total[:, rows], [])
    values = {k: recipe.codings[k].apply(table, rows, recipe.captured) for k in numbers}
    fixed = total[:, rows]
    if recipe.candidates and not own.all():
        fixed += candidate_sums(
            recipe.candidates, design, table, rows, columns[~own], coef[:, ~own]
        )
    for k in numbers:
        require_finite(recipe.codings[k].label, values[k])
        fixed[:, recipe.codings[k].missing(values[k])] = np.nan
    for block in blocks:
        matrix = block.values(recipe.codings, values, len(rows))
        fixed += dense[:, block.start : block.start + block.width] @ matrix
    for k in recipe.offsets:
        fixed += values[k][:, 0]
    by_factor = []
    for factor in factors:
        z = np.vstack([block.values(recipe.codings, values, len(rows)) for block in factor.blocks])
        by_factor.append((factor.match(table, rows), z.T))
    return NewRows(rows, fixed, by_factor)


def _plain_sum(table: Table, names: list[str], coef: np.ndarray) -> np.ndarray:
    total, rows = np.zeros((len(coef), table.n_rows)), np.arange(table.n_rows)
    width = max(1_000_000 // max(table.n_rows, 1), 1)
    for first in range(0, len(names), width):
        own = names[first : first + width]
        block = np.empty((len(own), table.n_rows))
        if table.not_plain.isdisjoint(own):
            table.copy_plain(own, rows, block)
        else:
            for name, values in zip(own, block, strict=True):
                if not (column := table.column(name)).is_numeric:
                    raise not_numeric(name, column.values, "was numeric in the fit")
                values[:] = column.values.to_numpy()
        for k in np.flatnonzero(np.isinf(block).any(axis=1)):
            require_finite(own[k], block[k])
        total += coef[:, first : first + width] @ block
    return total


def require_finite(label: str, values: np.ndarray) -> None:
    """NaN passes: it counts as missing."""
    if n_infinite := np.count_nonzero(np.isinf(values)):
        raise InputError(
            f"{label!r} has infinite values ({n_infinite:,}). Replace them, with NaN to leave "
            "those rows out; for the log of zeros, consider log1p."
        )
