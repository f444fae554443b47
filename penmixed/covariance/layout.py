"""Where each entry of M = I + ΛᵀZᵀWZΛ is stored, and the order of elimination.

The factor with the most levels goes first, then each factor in which all earlier ones are
nested. Eliminating this chain creates no entry outside the pattern of ZᵀZ, except among the
remaining, crossed factors. Those form a dense tail, which is empty for a single factor.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from penmixed.errors import InputError, listing

MAX_CROSSED_EFFECTS = 10_000


class Grouping(NamedTuple):
    name: str
    codes: np.ndarray
    n_levels: int
    width: int  # random effects per level


class Layout(NamedTuple):
    """A cell is a combination of levels: its rows all touch the same effects."""

    cell: np.ndarray  # by row
    effects: np.ndarray  # cells × columns of Z
    slots: np.ndarray  # cells × pairs (a, b ≤ a) of columns: the position of M's entry
    columns: np.ndarray  # by effect: position of the diagonal, entries below it, start in `rows`
    rows: np.ndarray
    blocks: np.ndarray  # by factor: first effect, levels, first column of Z, width
    n_sparse: int


def elimination_order(groupings: Sequence[Grouping]) -> tuple[list[int], int]:
    """Positions of the factors in order, and how many of them form the nested chain."""
    chain: list[int] = []
    crossed: list[int] = []
    by_levels = sorted(range(len(groupings)), key=lambda k: -groupings[k].n_levels)
    for k in by_levels:
        nested = not chain or is_nested(groupings[chain[-1]].codes, groupings[k].codes)
        (chain if nested else crossed).append(k)
    n_dense = sum(groupings[k].n_levels * groupings[k].width for k in crossed)
    if n_dense > MAX_CROSSED_EFFECTS:
        raise InputError(
            f"The levels of {listing([groupings[k].name for k in crossed])} are crossed with "
            f"{groupings[chain[0]].name!r} and have {n_dense:,} random effects; the limit is "
            f"{MAX_CROSSED_EFFECTS:,}, because crossed effects need a dense matrix "
            f"({8e-9 * n_dense**2:.1f} GB here). Drop or coarsen a factor, or, if it is really "
            "nested, write it as (1 | outer/inner)."
        )
    return chain + crossed, len(chain)


def is_nested(inner: np.ndarray, outer: np.ndarray) -> bool:
    """Whether each inner level lies within one outer level, given their codes by row."""
    parent = np.zeros(inner.max() + 1, dtype=np.int64)
    parent[inner] = outer
    return bool(np.array_equal(parent[inner], outer))


def make_layout(ordered: Sequence[Grouping], n_chain: int, n_rows: int) -> Layout:
    sizes = np.cumsum([0] + [g.n_levels * g.width for g in ordered], dtype=np.int64)
    widths = np.cumsum([0] + [g.width for g in ordered])
    n_effects, n_sparse = int(sizes[-1]), int(sizes[n_chain])
    n_dense = n_effects - n_sparse

    # The chain's first factor determines the others in it, so they add no cells.
    cell = ordered[0].codes.astype(np.int64) if ordered else np.zeros(n_rows, dtype=np.int64)
    for grouping in ordered[n_chain:]:
        cell = np.unique(cell * grouping.n_levels + grouping.codes, return_inverse=True)[1]
        cell = cell.astype(np.int64, copy=False)
    example = np.zeros(cell.max() + 1, dtype=np.int64)
    example[cell] = np.arange(n_rows)
    effects = np.empty((len(example), widths[-1]), dtype=np.int64)
    for k, g in enumerate(ordered):
        first = sizes[k] + g.codes[example].astype(np.int64) * g.width
        effects[:, widths[k] : widths[k + 1]] = first[:, None] + np.arange(g.width)

    a, b = np.tril_indices(widths[-1])
    sparse = b < widths[n_chain]
    keys = effects[:, b[sparse]] * n_effects + effects[:, a[sparse]]
    entries, positions = np.unique(keys.ravel(), return_inverse=True)
    slots = np.empty((len(effects), len(a)), dtype=np.int64)
    slots[:, sparse] = positions.reshape(keys.shape)
    in_tail = effects - n_sparse
    slots[:, ~sparse] = len(entries) + in_tail[:, b[~sparse]] * n_dense + in_tail[:, a[~sparse]]

    entry_columns, entry_rows = np.divmod(entries, max(n_effects, 1))
    counts = np.bincount(entry_columns, minlength=n_sparse)
    starts, tail = np.cumsum(counts) - counts, np.arange(n_dense)
    columns = np.empty((n_effects, 3), dtype=np.int64)
    columns[:, 0] = np.concatenate([starts, len(entries) + tail * (n_dense + 1)])
    columns[:, 1] = np.concatenate([counts - 1, n_dense - 1 - tail])
    columns[:, 2] = np.concatenate([starts, len(entries) + tail])
    blocks = [(sizes[k], g.n_levels, widths[k], g.width) for k, g in enumerate(ordered)]
    return Layout(
        # Unsigned, so that the kernels skip the test for a negative index.
        cell.view(np.uint64),
        effects,
        slots.view(np.uint64),
        columns,
        np.concatenate([entry_rows, n_sparse + tail]),
        np.array(blocks, dtype=np.int64).reshape(-1, 4),
        n_sparse,
    )
