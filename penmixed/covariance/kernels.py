"""Compiled algebra with M = I + ΛᵀZᵀWZΛ = LLᵀ, stored as a `Layout` says.

`z` holds the non-zero entries of each row of Z, and `root` is Λ for one level of every factor.
"""

import numpy as np

from penmixed.covariance.layout import Layout
from penmixed.jit import kernel


@kernel
def factorize(
    layout: Layout, z: np.ndarray, weights: np.ndarray, root: np.ndarray, factor: np.ndarray
) -> float:
    """Build M in the zeroed `factor` and eliminate the chain; return its log-determinant."""
    cell, _, slots, columns, rows, _, n_sparse = layout
    width = z.shape[1]
    scaled = np.empty(width)
    for i in range(len(z)):
        pair = 0
        for a in range(width):
            total = 0.0
            for c in range(width):
                total += z[i, c] * root[c, a]
            scaled[a] = total
            for b in range(a + 1):
                factor[slots[cell[i], pair]] += weights[i] * total * scaled[b]
                pair += 1
    for j in range(len(columns)):
        factor[columns[j, 0]] += 1.0
    logdet = 0.0
    for j in range(n_sparse):
        top, count, first = columns[j, 0], columns[j, 1], columns[j, 2]
        logdet += np.log(factor[top])
        factor[top] = np.sqrt(factor[top])
        for s in range(1, count + 1):
            factor[top + s] /= factor[top]
        for s in range(1, count + 1):
            a = rows[first + s]
            offset = 0
            for t in range(s, count + 1):
                if a >= n_sparse:
                    offset = rows[first + t] - a
                while rows[columns[a, 2] + offset] != rows[first + t]:
                    offset += 1
                factor[columns[a, 0] + offset] -= factor[top + s] * factor[top + t]
    return logdet


@kernel
def invert(layout: Layout, factor: np.ndarray, inverse: np.ndarray) -> None:
    """Takahashi's recurrence: M⁻¹ on the pattern of L, given its tail and zeros elsewhere."""
    _, _, _, columns, rows, _, n_sparse = layout
    for j in range(n_sparse - 1, -1, -1):
        top, count, first = columns[j, 0], columns[j, 1], columns[j, 2]
        for s in range(1, count + 1):
            a = rows[first + s]
            offset = 0
            inverse[top + s] -= inverse[columns[a, 0]] * factor[top + s]
            for t in range(s + 1, count + 1):
                if a >= n_sparse:
                    offset = rows[first + t] - a
                while rows[columns[a, 2] + offset] != rows[first + t]:
                    offset += 1
                entry = inverse[columns[a, 0] + offset]
                inverse[top + s] -= entry * factor[top + t]
                inverse[top + t] -= entry * factor[top + s]
        total = 1.0 / factor[top]
        for s in range(1, count + 1):
            inverse[top + s] /= factor[top]
            total -= inverse[top + s] * factor[top + s]
        inverse[top] = total / factor[top]


@kernel
def mix(blocks: np.ndarray, matrix: np.ndarray, values: np.ndarray, out: np.ndarray) -> None:
    """Add matrixᵀ times each level's rows of `values` to `out`."""
    for f in range(len(blocks)):
        column, width = blocks[f, 2], blocks[f, 3]
        for a in range(width):
            for b in range(width):
                entry = matrix[column + b, column + a]
                if entry != 0.0:
                    for level in range(blocks[f, 1]):
                        base = blocks[f, 0] + level * width
                        for k in range(values.shape[1]):
                            out[base + a, k] += entry * values[base + b, k]


@kernel
def forward(columns: np.ndarray, rows: np.ndarray, factor: np.ndarray, x: np.ndarray) -> None:
    """Overwrite x with L⁻¹x."""
    for j in range(len(columns)):
        top, first = columns[j, 0], columns[j, 2]
        reciprocal = 1.0 / factor[top]
        for k in range(x.shape[1]):
            x[j, k] *= reciprocal
        for s in range(1, columns[j, 1] + 1):
            row, entry = rows[first + s], factor[top + s]
            for k in range(x.shape[1]):
                x[row, k] -= entry * x[j, k]


@kernel
def sum_by_effect(layout: Layout, z: np.ndarray, weights: np.ndarray, x: np.ndarray) -> np.ndarray:
    """ZᵀWx."""
    out = np.zeros(len(layout.columns))
    for i in range(len(z)):
        for a in range(z.shape[1]):
            out[layout.effects[layout.cell[i], a]] += z[i, a] * weights[i] * x[i]
    return out


@kernel
def solve(
    layout: Layout,
    z: np.ndarray,
    weights: np.ndarray,
    root: np.ndarray,
    factor: np.ndarray,
    x: np.ndarray,
    solved: np.ndarray,
    spherical: np.ndarray,
) -> float:
    """Write H⁻¹x to `solved` and u = M⁻¹ΛᵀZᵀWx to the zeroed `spherical`; return xᵀH⁻¹x.

    The quadratic form is a sum of squares, so it keeps its digits under a large group variance.
    """
    cell, effects, _, columns, rows, _, _ = layout
    width = z.shape[1]
    for i in range(len(z)):
        for a in range(width):
            scaled = 0.0
            for c in range(width):
                scaled += z[i, c] * root[c, a]
            spherical[effects[cell[i], a]] += scaled * weights[i] * x[i]
    for j in range(len(columns)):
        spherical[j] /= factor[columns[j, 0]]
        for s in range(1, columns[j, 1] + 1):
            spherical[rows[columns[j, 2] + s]] -= factor[columns[j, 0] + s] * spherical[j]
    quadratic = 0.0
    for j in range(len(columns) - 1, -1, -1):
        total = spherical[j]
        for s in range(1, columns[j, 1] + 1):
            total -= factor[columns[j, 0] + s] * spherical[rows[columns[j, 2] + s]]
        spherical[j] = total / factor[columns[j, 0]]
        quadratic += spherical[j] * spherical[j]
    for i in range(len(z)):
        total = x[i]
        for a in range(width):
            for c in range(width):
                total -= z[i, c] * root[c, a] * spherical[effects[cell[i], a]]
        solved[i] = weights[i] * total
        quadratic += solved[i] * total
    return quadratic


@kernel
def traces(
    layout: Layout,
    z: np.ndarray,
    weights: np.ndarray,
    root: np.ndarray,
    dual_root: np.ndarray,
    entries: np.ndarray,
    inverse: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add tr(H⁻¹ ∂H/∂θₖ) to `out`, from ZᵀH⁻¹Z = Λ⁻ᵀM⁻¹ΛᵀZᵀWZ; `dual_root` is Λ⁻ᵀ."""
    width = z.shape[1]
    scaled, product, sums = np.empty(width), np.empty(width), np.zeros((width, width))
    for i in range(len(z)):
        pair = 0
        for a in range(width):
            total = 0.0
            for c in range(width):
                total += z[i, c] * root[c, a]
            scaled[a] = total
            own = 0.0
            for b in range(a):
                entry = inverse[layout.slots[layout.cell[i], pair + b]]
                own += entry * scaled[b]
                product[b] += entry * total
            pair += a + 1
            product[a] = own + inverse[layout.slots[layout.cell[i], pair - 1]] * total
        for a in range(width):
            for b in range(width):
                sums[a, b] += weights[i] * product[a] * z[i, b]
    for e in range(len(entries)):
        for c in range(width):
            out[entries[e, 0]] += dual_root[entries[e, 1], c] * sums[c, entries[e, 2]]


@kernel
def directions(
    layout: Layout,
    z: np.ndarray,
    weights: np.ndarray,
    dual_root: np.ndarray,
    entries: np.ndarray,
    spherical: np.ndarray,
    solved: np.ndarray,
    slopes: np.ndarray,
    products: np.ndarray,
    sums: np.ndarray,
) -> None:
    """For the columns vₖ = (∂H/∂θₖ)H⁻¹r of V, add up VᵀH⁻¹r, VᵀWV and ZᵀWV."""
    cell, effects = layout.cell, layout.effects
    width, count = z.shape[1], len(slopes)
    v, dual = np.zeros(count), np.empty(width)
    for i in range(len(z)):
        for a in range(width):
            total = 0.0
            for c in range(width):
                total += dual_root[a, c] * spherical[effects[cell[i], c]]
            dual[a] = total
        for e in range(len(entries)):
            v[entries[e, 0]] += z[i, entries[e, 1]] * dual[entries[e, 2]]
        for k in range(count):
            weighted = weights[i] * v[k]
            slopes[k] += v[k] * solved[i]
            products[k, k] += weighted * v[k]
            for other in range(k + 1, count):
                products[k, other] += weighted * v[other]
                products[other, k] = products[k, other]
            for a in range(width):
                sums[effects[cell[i], a], k] += weighted * z[i, a]
            v[k] = 0.0
