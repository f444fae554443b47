"""`best_subset(slopes=...)`: from the factors' names to the model that has the chosen slopes."""

import copy
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from penmixed.assembly.recipe import Recipe
from penmixed.assembly.spelling import expression_for
from penmixed.description.specification import Specification
from penmixed.design.data import Design
from penmixed.errors import InputError, suggestion
from penmixed.formula.blocks import Block
from penmixed.formula.code import parse_code
from penmixed.formula.expressions import caller_namespace
from penmixed.formula.scanner import quote
from penmixed.formula.variables import Coding
from penmixed.selection.cross_validation import CV
from penmixed.selection.fit import Fit
from penmixed.selection.settings import Settings
from penmixed.selection.slopes import SlopeSearch, with_slopes
from penmixed.tables.table import Table


def search_slopes(spec: Specification, settings: Settings, names: Any) -> tuple[Specification, Fit]:
    if isinstance(settings.criterion, CV):
        raise InputError("`slopes` needs an information criterion. Leave `criterion` out.")
    design, factors = spec.design, _factors(spec.design, names)
    slopes, fit = SlopeSearch(design, settings, factors, _can_be_written(spec)).run()
    is_taken = callable(caller_namespace().get("center")) or "center" in spec.recipe.captured
    function = "_center" if is_taken else "center"
    codings = {j: _centered(spec, j, function) for _, j in slopes}
    recipe = replace(
        spec.recipe, codings=list(spec.recipe.codings), factors=list(spec.recipe.factors)
    )
    for k in factors:
        _add_term(recipe, k, {design.names[j]: codings[j] for f, j in slopes if f == k})
    design = with_slopes(design, slopes, lambda j: codings[j].label)
    return Specification.of(design, recipe, spec.reported), fit


def _factors(design: Design, names: Any) -> list[int]:
    known = [factor.name for factor in design.factors]
    names = [str(name) for name in ([names] if np.ndim(names) == 0 else names)]
    if not names:
        raise InputError('`slopes` names a grouping factor or several, as in slopes="subject".')
    by_parts = {frozenset(name.split(":")): k for k, name in enumerate(known)}
    for name in names:
        if (k := by_parts.get(frozenset(name.split(":")))) is None:
            hint = f"{suggestion(name, known)} " if known else ""
            raise InputError(
                f"`slopes` names {name!r}, which is no grouping factor of the formula. {hint}"
                f"To group by it, add (1 | {name})."
            )
        if design.factors[k].relation is not None:
            raise InputError(f"{name!r} has a `relmat`, so write its slopes into the formula.")
    return sorted({by_parts[frozenset(name.split(":"))] for name in names})


def _can_be_written(spec: Specification) -> np.ndarray:
    """The columns that a formula can name one by one: not candidates, nor parts of a spline."""
    recipe, names = spec.recipe, spec.design.names
    found = np.arange(len(names)) < (recipe.candidates.start if recipe.candidates else len(names))
    for block in recipe.blocks:
        codings = [recipe.codings[k] for k, _ in block.parts]
        is_plain = all(c.row_wise and not c.memory.statistics for c in codings)
        has_gap_level = any("(missing)" in suffix for c in codings for suffix in c.suffixes)
        if not is_plain or has_gap_level or not expression_for(recipe, names, block.start):
            found[block.start : block.start + block.width] = False
    return found


def _centered(spec: Specification, j: int, function: str) -> Coding:
    """The coding of center(column), as if it had been learned from the table."""
    recipe, design = spec.recipe, spec.design
    block = next((b for b in recipe.blocks if b.start <= j < b.start + b.width), None)
    parts = [recipe.codings[k] for k, _ in block.parts] if block else []
    code = parse_code(f"{function}({expression_for(recipe, design.names, j)})")
    learner = Coding("", True, ["x"], f"{function}(x)")
    values = pd.DataFrame({"x": design.columns(np.array([j]))[:, 0]})
    learner.evaluate(Table(values), {}, np.arange(design.n_rows))
    # Transforms keep their states in the order of evaluation, so the outermost comes last.
    inner = [state for part in parts if part.levels is None for state in part.memory.states]
    learner.memory.states[:0] = copy.deepcopy(inner)
    columns = [name for part in parts for name in part.columns] or [design.names[j]]
    return Coding(code.text, True, list(dict.fromkeys(columns)), code.source, learner.memory, [""])


def _add_term(recipe: Recipe, k: int, codings: dict[str, Coding]) -> None:
    factor = recipe.factors[k]
    start, first = sum(block.width for block in factor.blocks), len(recipe.codings)
    blocks = [Block(start + i, 1, [(first + i, False)]) for i in range(len(codings))]
    slopes = [*(factor.slopes or []), *codings]
    recipe.factors[k] = replace(factor, blocks=factor.blocks + blocks, slopes=slopes)
    recipe.codings += codings.values()
    if codings:
        effects = " + ".join(coding.label for coding in codings.values())
        bar = "||" if len(codings) > 1 else "|"
        recipe.formula += f" + (0 + {effects} {bar} {':'.join(map(quote, factor.columns))})"
