"""The fitted response against one predictor."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from penmixed.description.specification import Specification
from penmixed.design.data import INTERCEPT, RandomFactor, contribution
from penmixed.design.step import Step
from penmixed.errors import InputError, suggestion
from penmixed.formula.blocks import Block
from penmixed.report.records import CurvesRecord
from penmixed.solver.effects import Effects
from penmixed.tables.table import Table


def curves(
    spec: Specification,
    step: Step,
    effects: Effects,
    name: str,
    by: str | None,
    mean: Callable[[np.ndarray], np.ndarray],
) -> CurvesRecord:
    """A group's line keeps the columns that are a straight line in the predictor within it."""
    design, recipe, names = spec.design, spec.recipe, [f.name for f in spec.design.factors]
    if by is not None and by not in names:
        raise InputError(f"{by!r} is not a grouping factor. {suggestion(str(by), names)}")
    own = [design.names.index(name)] if name in design.names and name != INTERCEPT else []
    alone = [c.columns[0] for c in recipe.codings[1:] if len(c.columns) == 1]
    sources = [each for each in alone if each in recipe.sources]
    if not own and name not in sources:
        known = list(dict.fromkeys([*sources, *design.names[1:]]))
        raise InputError(
            f"{name!r} is no numeric predictor of the model. {suggestion(str(name), known)}"
        )
    x = design.columns(np.array(own))[:, 0] if own else recipe.sources[name]

    def follows(block: Block) -> bool:
        return all(recipe.codings[k].columns == [name] for k, _ in block.parts)

    own += [
        j
        for b in recipe.blocks
        if b.parts and follows(b)
        for j in range(b.start, b.start + b.width)
    ]
    own_offset = _offset_in(spec, name)
    basis = np.column_stack([np.ones(len(x)), design.columns(np.array(own, dtype=int))])
    k = names.index(by) if by else 0 if names else None
    codes = np.zeros(len(x), dtype=int) if k is None else design.factors[k].codes
    which, coef = _coefficients(step, effects, own)
    # Any other offset is one more column, with a coefficient of one.
    columns = np.column_stack([design.columns(which), design.offset - own_offset])
    kept = np.append(np.isin(which, own), False) | _is_line_in_groups(columns, x, codes)
    varying = (columns - columns.mean(axis=0))[:, kept] @ np.append(coef, 1.0)[kept]
    level = effects.population.mean() + own_offset - own_offset.mean()
    fixed = level + varying
    population = level + basis @ np.linalg.lstsq(basis, varying, rcond=None)[0]
    lines = (
        fixed
        if k is None
        else fixed
        + _random_part(design.factors[k], effects.by_factor[k], recipe.factors[k].blocks, follows)
    )
    adjusted = spec.response.has_scale and not np.allclose(lines, effects.fitted)
    data = design.y - effects.fitted + lines if spec.response.has_scale else design.y
    response = recipe.response
    if design.events is not None:  # times are on another scale than hazards
        data, response = np.full(len(x), np.nan), "hazard, relative to the average row"
        population, lines = population - level, lines - level
    table = {
        "x": x,
        "data": data,
        "population": mean(population),
        "fitted": mean(lines),
        "group": codes,
    }
    return CurvesRecord(
        pd.DataFrame(table), name, response, None if k is None else names[k], adjusted
    )


def _coefficients(step: Step, effects: Effects, own: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """Of the step's columns and the predictor's own, with their polygenic parts."""
    which = np.union1d(step.columns, np.array(own, dtype=int))
    coef = effects.polygenic_in(which)[which]
    coef[np.searchsorted(which, step.columns)] += step.coef
    return which, coef


def _offset_in(spec: Specification, name: str) -> np.ndarray:
    """The sum of the offsets that depend on this predictor alone."""
    recipe, total = spec.recipe, np.zeros(spec.design.n_rows)
    own = [recipe.codings[k] for k in recipe.offsets if recipe.codings[k].columns == [name]]
    if len(own) == len(recipe.offsets):
        return spec.design.offset
    for coding in own:
        table = Table(pd.DataFrame({name: recipe.sources[name]}))
        total += coding.apply(table, np.arange(len(total)), recipe.captured)[:, 0]
    return total


def _is_line_in_groups(columns: np.ndarray, x: np.ndarray, codes: np.ndarray) -> np.ndarray:
    def centered(values: np.ndarray) -> np.ndarray:
        return values - (np.bincount(codes, values) / np.bincount(codes))[codes]

    x, found = centered(x), []
    for column in columns.T:
        within = centered(column)
        slopes = np.bincount(codes, within * x) / np.maximum(np.bincount(codes, x * x), 1e-300)
        found.append(np.abs(within - slopes[codes] * x).max() <= 1e-8 * np.abs(column).max())
    return np.array(found, dtype=bool)


def _random_part(
    factor: RandomFactor, effects: np.ndarray, blocks: list[Block], follows: Callable[[Block], bool]
) -> np.ndarray:
    """With the random columns of other predictors at their means."""
    values = factor.values.copy()
    for block in blocks:
        if not follows(block):
            span = slice(block.start, block.start + block.width)
            values[:, span] = values[:, span].mean(axis=0)
    return contribution(effects, factor.effect_rows, values)
