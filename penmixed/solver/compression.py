"""Long data as a few rows with the same likelihood, so that no step of a path passes over them.

Within a cell, a rotation leaves as many rows that meet Z as Z has columns. The rows left over in
all cells are independent of the random effects, so only their cross-products count. With one scalar
effect, the same holds among the groups of one size.
"""

from itertools import pairwise

import numpy as np

from penmixed.columns.array import ArrayColumns
from penmixed.covariance import kernels
from penmixed.covariance.space import CovarianceSpace
from penmixed.runtime.parallel import in_threads, spans
from penmixed.solver.problem import Problem

# Where it pays. The cross-products of all columns are formed once.
_LEAST_ROWS, _MAX_COLUMNS, _ROWS_PER_COLUMN, _MOST_KEPT = 4_000, 1_500, 5, 0.55
# Cross-products keep too few digits of a residual that is a smaller share of the response.
_LEAST_RESIDUAL = 1e-7
_LONG_RUN = 200  # successive rows of one cell, from which a matrix product beats the kernel


def compressed(problem: Problem) -> Problem:
    """The problem itself, where that would not pay."""
    space, columns, n = problem.space, problem.columns.array, len(problem.target)
    count = len(problem.columns) + len(problem.free) + 1
    n_cells, width = space.layout.effects.shape
    pays = n >= max(_LEAST_ROWS, _ROWS_PER_COLUMN * count) and n_cells * width <= n * _MOST_KEPT
    suits = space.is_plain and problem.response.has_scale and count <= _MAX_COLUMNS
    if columns is None or not (pays and suits):
        return problem
    head = np.vstack([problem.free, problem.target])
    z, basis = _cell_bases(space)
    between = np.vstack([_by_cell(space, basis, head), _by_cell(space, basis, columns)])
    within = _within_root(space, basis, head, columns, between)
    if within is None:
        return problem
    cell, ghosts = np.repeat(np.arange(n_cells), width), None
    if width == 1:
        z, between, ghosts = _pooled(z, between)
        cell = np.arange(len(z))
    rows = np.hstack([between, within])
    z = np.vstack([z, np.zeros((within.shape[1], width))])
    cell = np.append(cell, np.zeros(within.shape[1], dtype=np.int64))
    return problem._replace(
        free=rows[: len(head) - 1],
        target=rows[len(head) - 1],
        columns=ArrayColumns(rows[len(head) :]),
        space=space.standing_in(z, cell, ghosts),
    )


def _cell_bases(space: CovarianceSpace) -> tuple[np.ndarray, np.ndarray]:
    """The rotated rows of Z; and by row, an orthonormal basis of Z in each cell."""
    cell, z = space.layout.cell.view(np.int64), space.z
    n_cells, width = space.layout.effects.shape
    products = np.empty((n_cells, width, width))
    for a, b in zip(*np.tril_indices(width), strict=True):
        products[:, a, b] = np.bincount(cell, space.weights * z[:, a] * z[:, b])
    values, vectors = np.linalg.eigh(products)
    sizes = np.sqrt(np.where(values > 1e-12 * values[:, -1:], values, 0.0))[:, None, :]
    basis = np.einsum("ia,iab->ib", z, (vectors / np.where(sizes > 0, sizes, np.inf))[cell])
    return (vectors * sizes).transpose(0, 2, 1).reshape(
        n_cells * width, width
    ), np.ascontiguousarray(basis)


def _by_cell(space: CovarianceSpace, basis: np.ndarray, columns: np.ndarray) -> np.ndarray:
    places = np.arange(space.layout.effects.size, dtype=np.int64).reshape(
        space.layout.effects.shape
    )
    sums, cell = np.zeros((len(columns), places.size)), space.layout.cell.view(np.int64)
    starts = np.flatnonzero(np.diff(cell, prepend=-1))
    if len(starts) * _LONG_RUN <= len(cell):
        weighted = basis * space.weights[:, None]
        for start, end in pairwise([*starts.tolist(), len(cell)]):
            sums[:, places[cell[start]]] += columns[:, start:end] @ weighted[start:end]
        return sums

    def add(span: slice) -> None:
        kernels.sum_by_effect(
            space.layout.cell, places, basis, space.weights, columns[span], sums[span]
        )

    list(in_threads(add, spans(len(columns), 2_000_000 // len(basis))))
    return sums


def _cross_products(columns: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
    """By blocks of rows that stay in the cache."""
    total = np.zeros((len(columns),) * 2)
    for span in spans(columns.shape[1], 4096):
        block = columns[:, span] if weights is None else columns[:, span] * np.sqrt(weights[span])
        total += block @ block.T
    return total


def _within_root(
    space: CovarianceSpace,
    basis: np.ndarray,
    head: np.ndarray,
    columns: np.ndarray,
    between: np.ndarray,
) -> np.ndarray | None:
    k, weights = len(head), space.weights
    # The response's part is taken out explicitly, since the groups may explain nearly all of it.
    cell = space.layout.cell.view(np.int64)
    by_cell = between[:k].reshape(k, *space.layout.effects.shape).take(cell, axis=1)
    head = head - np.einsum("kia,ia->ki", by_cell, basis)
    total = _cross_products(columns, None if (weights == 1).all() else weights)
    cross = columns @ (head * weights).T
    gram = np.block(
        [[(head * weights) @ head.T, cross.T], [cross, total - _cross_products(between[k:])]]
    )
    sizes = np.sqrt(np.append(gram.diagonal()[:k], total.diagonal())) + 1e-150
    sizes[: k - 1] = np.sqrt(weights.sum())
    values, vectors = np.linalg.eigh(gram / np.outer(sizes, sizes))
    if (vectors[k - 1] ** 2 / np.maximum(values, 1e-15)).sum() > 1 / _LEAST_RESIDUAL:
        return None
    return sizes[:, None] * vectors * np.sqrt(np.maximum(values, 0.0))


def _pooled(
    z: np.ndarray, between: np.ndarray
) -> tuple[np.ndarray, np.ndarray, tuple[np.ndarray, np.ndarray]]:
    """The rows left, and the ghosts: values of z², and how many groups of each have no row now."""
    _, first, kinds, counts = np.unique(
        z[:, 0].astype(np.float32), return_index=True, return_inverse=True, return_counts=True
    )
    alone = np.ones(len(z), dtype=bool)
    zs, blocks, squares, surplus = [], [], [], []
    for kind in np.flatnonzero(counts > 2 * len(between)):
        value = z[first[kind], 0]
        members = (kinds == kind) & (np.abs(z[:, 0] - value) <= 1e-13 * abs(value))
        if members.sum() > len(between):
            own, alone[members] = between if members.all() else between[:, members], False
            gram = _cross_products(own)
            sizes = np.sqrt(gram.diagonal()) + 1e-150
            values, vectors = np.linalg.eigh(gram / np.outer(sizes, sizes))
            blocks.append(sizes[:, None] * vectors * np.sqrt(np.maximum(values, 0.0)))
            zs.append(np.full((len(between), 1), value))
            squares.append(value**2)
            surplus.append(members.sum() - len(between))
    ghosts = np.array(squares), np.array(surplus, dtype=float)
    return np.vstack([z[alone], *zs]), np.hstack([between[:, alone], *blocks]), ghosts
