"""Compiled algebra with M = I + ΛᵀZᵀWZΛ = LLᵀ, stored as a `Layout` says.

`z` holds the non-zero entries of each row of Z, and `root` is Λ for one level of every factor.
`scaled` holds those of ZΛ. Outputs arrive zeroed. The layout's arrays come one by one, because
numba takes longer to unpack a tuple than a small problem takes to solve.
"""

import numpy as np

from penmixed.runtime.jit import kernel


@kernel
def factorize(
    cell: np.ndarray,
    slots: np.ndarray,
    columns: np.ndarray,
    rows: np.ndarray,
    n_sparse: int,
    scaled: np.ndarray,
    weights: np.ndarray,
    factor: np.ndarray,
) -> float:
    """Build M in `factor` and eliminate the chain; return the chain's log-determinant."""
    for i in range(len(scaled)):
        own, pair = cell[i], 0
        for a in range(scaled.shape[1]):
            weighted = weights[i] * scaled[i, a]
            for b in range(a + 1):
                factor[slots[own, pair]] += weighted * scaled[i, b]
                pair += 1
    for j in range(len(columns)):
        factor[columns[j, 0]] += 1.0
    logdet = 0.0
    for j in range(n_sparse):
        top, count, first = columns[j, 0], columns[j, 1], columns[j, 2]
        logdet += np.log(factor[top])
        factor[top] = np.sqrt(factor[top])
        for s in range(count, 0, -1):
            factor[top + s] /= factor[top]
            a, offset = rows[first + s], 0
            for t in range(s, count + 1):
                if a >= n_sparse:
                    offset = rows[first + t] - a
                while rows[columns[a, 2] + offset] != rows[first + t]:
                    offset += 1
                factor[columns[a, 0] + offset] -= factor[top + s] * factor[top + t]
    return logdet


@kernel
def invert(
    columns: np.ndarray, rows: np.ndarray, n_sparse: int, factor: np.ndarray, inverse: np.ndarray
) -> None:
    """Takahashi's recurrence: M⁻¹ on the pattern of L, given its tail and zeros elsewhere."""
    for j in range(n_sparse - 1, -1, -1):
        top, count, first = columns[j, 0], columns[j, 1], columns[j, 2]
        total = 1.0 / factor[top]
        for s in range(1, count + 1):
            a, offset = rows[first + s], 0
            own = inverse[top + s] - inverse[columns[a, 0]] * factor[top + s]
            for t in range(s + 1, count + 1):
                if a >= n_sparse:
                    offset = rows[first + t] - a
                while rows[columns[a, 2] + offset] != rows[first + t]:
                    offset += 1
                entry = inverse[columns[a, 0] + offset]
                own -= entry * factor[top + t]
                inverse[top + t] -= entry * factor[top + s]
            inverse[top + s] = own / factor[top]
            total -= inverse[top + s] * factor[top + s]
        inverse[top] = total / factor[top]


@kernel
def whiten(
    blocks: np.ndarray,
    columns: np.ndarray,
    rows: np.ndarray,
    root: np.ndarray,
    factor: np.ndarray,
    sums: np.ndarray,
    out: np.ndarray,
) -> None:
    """L⁻¹Λᵀ times `sums`."""
    j = 0
    for f in range(len(blocks)):
        column, width = blocks[f, 2], blocks[f, 3]
        for _ in range(blocks[f, 1]):
            for a in range(width):
                for b in range(width):
                    entry = root[column + b, column + a]
                    if entry != 0.0:
                        for k in range(out.shape[1]):
                            out[j, k] += entry * sums[j - a + b, k]
                top = columns[j, 0]
                entry = 1.0 / factor[top]
                for k in range(out.shape[1]):
                    out[j, k] *= entry
                for s in range(1, columns[j, 1] + 1):
                    row, entry = rows[columns[j, 2] + s], factor[top + s]
                    for k in range(out.shape[1]):
                        out[row, k] -= entry * out[j, k]
                j += 1


@kernel
def sum_by_effect(
    cell: np.ndarray,
    effects: np.ndarray,
    z: np.ndarray,
    weights: np.ndarray,
    x: np.ndarray,
    out: np.ndarray,
) -> None:
    """ZᵀWx for each row of `x`, in the rows of `out`."""
    for j in range(len(x)):
        for a in range(z.shape[1]):
            # Rows mostly come group by group, and a run is summed faster in a register.
            own, total = cell[0], 0.0
            for i in range(len(z)):
                if cell[i] != own:
                    out[j, effects[own, a]] += total
                    own, total = cell[i], 0.0
                total += z[i, a] * weights[i] * x[j, i]
            out[j, effects[own, a]] += total


@kernel
def solve(
    cell: np.ndarray,
    effects: np.ndarray,
    columns: np.ndarray,
    rows: np.ndarray,
    scaled: np.ndarray,
    weights: np.ndarray,
    factor: np.ndarray,
    x: np.ndarray,
    spherical: np.ndarray,
    solved: np.ndarray,
) -> float:
    """Turn `spherical` from ΛᵀZᵀWx into M⁻¹ times that, write H⁻¹x, and return xᵀH⁻¹x.

    The quadratic form is a sum of squares, so it keeps its digits under a large group variance.
    """
    for j in range(len(columns)):
        top = columns[j, 0]
        spherical[j] /= factor[top]
        for s in range(1, columns[j, 1] + 1):
            spherical[rows[columns[j, 2] + s]] -= factor[top + s] * spherical[j]
    quadratic = 0.0
    for j in range(len(columns) - 1, -1, -1):
        top, total = columns[j, 0], spherical[j]
        for s in range(1, columns[j, 1] + 1):
            total -= factor[top + s] * spherical[rows[columns[j, 2] + s]]
        spherical[j] = total = total / factor[top]
        quadratic += total * total
    for i in range(len(x)):
        own, total = cell[i], x[i]
        for a in range(scaled.shape[1]):
            total -= scaled[i, a] * spherical[effects[own, a]]
        solved[i] = weights[i] * total
        quadratic += solved[i] * total
    return quadratic


@kernel
def traces(
    cell: np.ndarray,
    slots: np.ndarray,
    z: np.ndarray,
    scaled: np.ndarray,
    weights: np.ndarray,
    dual_root: np.ndarray,
    entries: np.ndarray,
    inverse: np.ndarray,
    sums: np.ndarray,
    out: np.ndarray,
) -> None:
    """tr(H⁻¹ ∂H/∂θₖ), from ZᵀH⁻¹Z = Λ⁻ᵀM⁻¹ΛᵀZᵀWZ; `dual_root` is Λ⁻ᵀ."""
    width = z.shape[1]
    for i in range(len(z)):
        own = cell[i]
        for a in range(width):
            total, pair = 0.0, a * (a + 1) // 2
            for b in range(width):
                total += inverse[slots[own, pair]] * scaled[i, b]
                pair += 1 if b < a else b + 1
            total *= weights[i]
            for b in range(width):
                sums[a, b] += total * z[i, b]
    for e in range(len(entries)):
        for c in range(width):
            out[entries[e, 0]] += dual_root[entries[e, 1], c] * sums[c, entries[e, 2]]


@kernel
def directions(
    cell: np.ndarray,
    effects: np.ndarray,
    z: np.ndarray,
    weights: np.ndarray,
    entries: np.ndarray,
    dual: np.ndarray,
    v: np.ndarray,
    sums: np.ndarray,
) -> None:
    """The columns vₖ = (∂H/∂θₖ)H⁻¹r of V, and ZᵀWV; `dual` is ZᵀH⁻¹r by cell."""
    for i in range(len(z)):
        own = cell[i]
        for e in range(len(entries)):
            v[i, entries[e, 0]] += z[i, entries[e, 1]] * dual[own, entries[e, 2]]
        for k in range(v.shape[1]):
            weighted = weights[i] * v[i, k]
            for a in range(z.shape[1]):
                sums[effects[own, a], k] += weighted * z[i, a]
