"""A small lasso solved exactly, one column in or out at a time.

Among correlated columns, this is quicker than coordinate descent.
"""

import numpy as np

from penmixed.runtime.jit import kernel

_DEPENDENT = 1e-7  # the share of a column's square that the active ones must leave


@kernel
def pivot_to_optimum(
    gram: np.ndarray,
    coef: np.ndarray,
    thresholds: np.ndarray,
    tolerance: float,
    work: np.ndarray,
    active: np.ndarray,
) -> bool:
    """Whether KKT holds. If not, as among dependent columns, `coef` is still no worse.

    The response comes first, with a coefficient of -1. `work` is at least as wide as `gram`, with
    four rows more; its first rows hold the inverse of the active columns' Gram matrix.
    """
    size, count = len(gram), 0
    slope, signs, pull, step = work[size], work[size + 1], work[size + 2], work[size + 3]
    for j in range(size):
        slope[j], signs[j] = gram[0, j], np.sign(coef[j])
    for j in range(1, size):
        if coef[j] != 0.0:
            if not _border(gram, work, active, count, j):
                return False
            count += 1
            _subtract(slope, gram[j], coef[j], size)
    for _ in range(4 * size):
        # The slopes come from `gram` itself, so each step also mends the inverse's rounding.
        for a in range(count):
            pull[a] = slope[active[a]] - signs[active[a]] * thresholds[active[a]]
        _multiply(work, pull, count, step)
        length, blocked = 1.0, -1
        for a in range(count):
            j = active[a]
            if signs[j] * (coef[j] + length * step[a]) < 0.0:
                length, blocked = max(-coef[j] / step[a], 0.0), a
        for a in range(count):
            change = -coef[active[a]] if a == blocked else length * step[a]
            coef[active[a]] += change
            _subtract(slope, gram[active[a]], change, size)
        if blocked >= 0:
            signs[active[blocked]] = 0.0
            count -= 1
            _strike(work, active, count, blocked)
            continue
        worst, entering = tolerance * tolerance, 0
        for j in range(1, size):
            excess = abs(slope[j] - signs[j] * thresholds[j]) - (signs[j] == 0.0) * thresholds[j]
            if excess * abs(excess) > worst * gram[j, j]:
                worst, entering = excess * excess / gram[j, j], j
        if not entering:
            return True
        if signs[entering] == 0.0:
            if not _border(gram, work, active, count, entering):
                return False
            count, signs[entering] = count + 1, np.sign(slope[entering])
    return False


@kernel
def _subtract(total: np.ndarray, row: np.ndarray, factor: float, count: int) -> None:
    for k in range(count):
        total[k] -= factor * row[k]


@kernel
def _multiply(matrix: np.ndarray, vector: np.ndarray, count: int, out: np.ndarray) -> None:
    for a in range(count):
        total = 0.0
        for b in range(count):
            total += matrix[a, b] * vector[b]
        out[a] = total


@kernel
def _border(gram: np.ndarray, inverse: np.ndarray, active: np.ndarray, count: int, j: int) -> bool:
    """Add column j to the inverse, unless the active ones explain it."""
    products, shares, pivot = inverse[len(gram) + 2], inverse[len(gram) + 3], gram[j, j]
    for a in range(count):
        products[a] = gram[j, active[a]]
    _multiply(inverse, products, count, shares)
    for a in range(count):
        pivot -= products[a] * shares[a]
    if not pivot > _DEPENDENT * gram[j, j]:
        return False
    for a in range(count):
        edge = -shares[a] / pivot
        _subtract(inverse[a], shares, edge, count)
        inverse[a, count] = inverse[count, a] = edge
    inverse[count, count], active[count] = 1.0 / pivot, j
    return True


@kernel
def _strike(inverse: np.ndarray, active: np.ndarray, last: int, place: int) -> None:
    """Take a column out of the inverse. The last one moves to its place."""
    for a in range(last + 1):
        if a != place:
            share = inverse[a, place] / inverse[place, place]
            _subtract(inverse[a], inverse[place], share, last + 1)
    for a in range(last + 1):
        inverse[place, a] = inverse[last, a]
    for a in range(last):
        inverse[a, place] = inverse[a, last]
    active[place] = active[last]
