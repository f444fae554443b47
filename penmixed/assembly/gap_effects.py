"""From the filled cells of a table to their bearing on the columns of its design."""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from penmixed.assembly.filling import Filled
from penmixed.assembly.recipe import Recipe
from penmixed.design.gaps import Gaps
from penmixed.errors import InputError, silenced
from penmixed.formula.blocks import Block

Entries = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]  # as `cells` to `shifts` in `Gaps`


def gaps_of(
    recipe: Recipe, names: list[str], filled: Filled, columns: np.ndarray | None = None
) -> Gaps | None:
    """Of the terms that are not plain columns, only those with one of `columns`, if given."""
    if (cells := filled.cells) is None or recipe.filling is None:
        return None
    plain = dict(zip(names, range(len(names)), strict=True))
    for block in recipe.blocks:
        for name in names[block.start : block.start + block.width]:
            del plain[name]
    targets = np.array([plain.get(name, -1) for name in recipe.filling.names], np.int32)
    own = targets[targets >= 0], recipe.filling.limits[targets >= 0]
    targets, rows = targets[cells.columns], cells.rows
    shifts = filled.table.fills.values[cells.columns, cells.rows]
    np.subtract(cells.alone, shifts, out=shifts)  # a fifth of a large table may be gaps
    entries: Entries = np.arange(len(targets), dtype=np.int32), targets, cells.errors, shifts
    if not (is_plain := targets >= 0).all():
        entries = np.flatnonzero(is_plain), targets[is_plain], *(v[is_plain] for v in entries[2:])  # type: ignore[assignment]
    blocks = [
        b
        for b in recipe.blocks
        if columns is None or ((b.start <= columns) & (columns < b.start + b.width)).any()
    ]
    with silenced():
        coded = list(_coded_entries(recipe, blocks, filled))
    if coded:
        entries = tuple(map(np.concatenate, zip(entries, *coded, strict=True)))  # type: ignore[assignment]
    return Gaps(rows, *entries, *own)


def _coded_entries(recipe: Recipe, blocks: list[Block], filled: Filled) -> Iterator[Entries]:
    """Each term is computed again with one column's cells moved."""
    (table, cells), filling, codings = filled, recipe.filling, recipe.codings
    assert cells is not None
    assert filling is not None
    fills, users = table.fills, defaultdict(list)
    required = {k: codings[k].required for k in {k for block in blocks for k, _ in block.parts}}
    for block in blocks:
        for name in dict.fromkeys(name for k, _ in block.parts for name in required[k]):
            if name in fills.places and fills.changed[fills.places[name]]:
                users[name].append(block)
    numbers = {k for own in users.values() for block in own for k, _ in block.parts}
    values = {k: codings[k].apply(table, fills.rows, recipe.captured) for k in numbers}
    for name, own_blocks in users.items():
        j = fills.places[name]
        own = np.flatnonzero(cells.columns == j)
        at, errors = cells.rows[own], cells.errors[own]
        now, rows = fills.values[j, at], fills.rows[at]
        # The step stays in the transform's domain, and the change is scaled to a whole error.
        up, down = (
            np.minimum(errors, filling.high[j] - now),
            np.minimum(errors, now - filling.low[j]),
        )
        step = np.where(up >= down, up, -down)
        scale = np.divide(errors, step, out=np.zeros(len(own)), where=step != 0)
        before = {k: values[k][at] for k in {k for block in own_blocks for k, _ in block.parts}}
        moves = []
        for target in (np.clip(now + step, filling.low[j], filling.high[j]), cells.alone[own]):
            moved = table.moved(name, rows, target)
            moves.append(dict(before))
            for k in (k for k in before if name in required[k]):
                with suppress(InputError):  # a level that no row of the fit has
                    moves[-1][k] = codings[k].apply(moved, rows, recipe.captured)
        for block in own_blocks:
            base = block.values(codings, before, len(own))
            error, shift = (
                np.nan_to_num(block.values(codings, move, len(own)) - base, posinf=0, neginf=0)
                for move in moves
            )
            column, cell = kept = np.nonzero((error != 0) | (shift != 0))
            yield own[cell], block.start + column, (error * scale)[kept], shift[kept]
