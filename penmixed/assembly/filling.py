"""Filling a table's gaps with what a fit has learned."""

from collections.abc import Container
from typing import NamedTuple

import numpy as np

from penmixed.assembly.overlay import Fills, Overlay, with_label
from penmixed.assembly.recipe import Filling, LabelFilling, Recipe
from penmixed.design.data import Design
from penmixed.errors import silenced
from penmixed.imputation.filler import Cells
from penmixed.tables.labels import MISSING, exact_positions, factorize
from penmixed.tables.table import Table


class Filled(NamedTuple):
    table: Overlay
    cells: Cells | None  # the numeric ones; their rows count among those of the table's fills


def read_numbers(table: Table, names: list[str], extra: int = 0) -> np.ndarray:
    """Columns × rows, with room for `extra` more. What is absent or no number is NaN."""
    x, rows = np.full((len(names) + extra, table.n_rows), np.nan), np.arange(table.n_rows)
    is_plain = np.array([n in table.positions and n not in table.not_plain for n in names], bool)
    edges = np.flatnonzero(np.diff(is_plain, prepend=False, append=False)).reshape(-1, 2)
    for start, stop in edges.tolist():
        table.copy_plain(names[start:stop], rows, x[start:stop])
    for j in np.flatnonzero(~is_plain).tolist():
        if _is_numeric(table, names[j]):
            x[j] = table.column(names[j]).values.to_numpy()
    return x


def _is_numeric(table: Table, name: str) -> bool:
    if name not in table.positions:
        return False
    return name not in table.not_plain or table.column(name).is_numeric


def dummies(labels: list[LabelFilling], table: Table, rows: np.ndarray) -> np.ndarray:
    """Of the factors that inform the filling; NaN where the level is not known."""
    parts = [np.empty((0, len(rows)))]
    for own in (own for own in labels if own.informs):
        codes = np.full(len(rows), -1)
        if own.name in table.positions:
            codes, levels = factorize(table.labels(own.name).iloc[rows], own.name)
            codes = np.append(exact_positions(own.levels, levels), -1)[codes]
        parts.append(np.where(codes < 0, np.nan, codes == np.arange(1, len(own.levels))[:, None]))
    return np.vstack(parts)


def overlaid(
    filling: Filling,
    table: Table,
    shown: list[str],
    x: np.ndarray,
    rows: np.ndarray,
    cells: Cells | None,
) -> Filled:
    """The table with the numeric columns `shown` taken from `x`, and its labels filled."""
    changed = np.zeros(len(x), dtype=bool)
    if cells is not None and not len(cells.rows):
        cells = None
    if cells is not None:
        cells = Cells(cells.columns.astype(np.int32), cells.rows.astype(np.int32), *cells[2:])
        changed[cells.columns] = True
        if np.isfinite(filling.high).any():
            at, ends = (
                (cells.columns, cells.rows),
                (filling.low[cells.columns], filling.high[cells.columns]),
            )
            x[at], cells = np.clip(x[at], *ends), cells._replace(alone=np.clip(cells.alone, *ends))
    places = dict(zip(filling.names, range(len(filling.names)), strict=True))
    levelled, common = {}, {}
    for own in filling.labels:
        if own.name in table.positions and (values := table.labels(own.name)).iloc[rows].hasnans:
            label = own.levels.tolist()[own.common] if len(own.levels) else MISSING
            if own.name not in places:
                common[own.name] = with_label(values, label, own.name)
            if own.is_factor:
                levelled[own.name] = with_label(
                    values, MISSING if own.has_gaps else label, own.name
                )
    if len(shown) < len(places):
        places = {name: places[name] for name in shown}
    return Filled(Overlay(table, Fills(places, x, rows, changed, levelled, common)), cells)


def fill_new_rows(filling: Filling, table: Table, needed: Container[str] | None = None) -> Filled:
    """Only the `needed` numeric columns are filled. Any that the table has can inform them."""
    names, rows = filling.names, np.arange(table.n_rows)
    informing = dummies(filling.labels, table, rows)
    x = read_numbers(table, names, len(informing))
    x[len(names) :] = informing
    wanted = np.array([j for j, n in enumerate(names) if needed is None or n in needed], np.int64)
    # Text or infinity in a needed column stays, for the prediction to refuse.
    is_infinite = np.isinf(x)
    wanted = wanted[~is_infinite.any(axis=1)[wanted]]
    wanted = wanted[[_is_numeric(table, names[j]) for j in wanted.tolist()]]
    x[is_infinite], cells = np.nan, None
    is_wanted = np.isin(np.arange(len(x)), wanted)
    if filling.filler is not None and np.isnan(x).any(axis=1)[wanted].any():
        with silenced():  # the prediction matches the groups too
            groups = [
                factor.match(table, rows)
                if all(name in table.positions for name in factor.columns)
                else np.full(len(rows), -1)
                for factor in filling.factors
            ]
        cells = filling.filler.fill(x, groups, wanted)
        cells = Cells(*(values[is_wanted[cells.columns]] for values in cells))
    return overlaid(filling, table, [names[j] for j in wanted.tolist()], x, rows, cells)


def filled_for(recipe: Recipe, design: Design, table: Table, columns: np.ndarray) -> Filled | None:
    """What a prediction from these design columns needs; None if the model fills nothing."""
    if recipe.filling is None:
        return None
    needed = {design.names[j] for j in columns.tolist()}
    needed.update(name for coding in recipe.codings for name in coding.columns)
    return fill_new_rows(recipe.filling, table, needed)
