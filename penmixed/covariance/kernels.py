"""Compiled algebra with M = I + ΛᵀZᵀWZΛ = LLᵀ, stored as a `Layout` says. Outputs arrive zeroed."""

from typing import NamedTuple

import numpy as np

from penmixed.runtime.jit import kernel

# Stands in for a zero variance. Every quantity that is later divided by its root is
# proportional to that root, so derivatives on the boundary come out exact.
VANISHING_VARIANCE = 1e-60


class Workspace(NamedTuple):
    """The fields of a `Layout`, then the model's arrays, then those that change with θ."""

    cell: np.ndarray
    effects: np.ndarray
    slots: np.ndarray
    columns: np.ndarray
    rows: np.ndarray
    blocks: np.ndarray
    n_sparse: int
    z: np.ndarray  # the non-zero entries of each row of Z
    weights: np.ndarray
    entries: np.ndarray  # of Ψ: parameter, row, column
    root: np.ndarray  # Λ for one level of every factor
    dual_root: np.ndarray  # Λ⁻ᵀ
    scaled: np.ndarray  # the non-zero entries of ZΛ
    factor: np.ndarray  # L


@kernel
def factorize(work: Workspace, axes: np.ndarray, variances: np.ndarray) -> float:
    """Build M in `factor` and eliminate the chain; return the chain's log-determinant."""
    columns, rows, n_sparse, factor = work.columns, work.rows, work.n_sparse, work.factor
    z, root, scaled, width = work.z, work.root, work.scaled, len(axes)
    for b in range(width):
        deviation = np.sqrt(variances[b] + VANISHING_VARIANCE)
        for a in range(width):
            root[a, b], work.dual_root[a, b] = axes[a, b] * deviation, axes[a, b] / deviation
    for i in range(len(z)):
        own, pair = work.cell[i], 0
        for a in range(width):
            total = 0.0
            for b in range(width):
                total += z[i, b] * root[b, a]
            scaled[i, a], weighted = total, work.weights[i] * total
            for b in range(a + 1):
                factor[work.slots[own, pair]] += weighted * scaled[i, b]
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
def invert(work: Workspace, inverse: np.ndarray) -> None:
    """Takahashi's recurrence: M⁻¹ on the pattern of L, given its tail and zeros elsewhere."""
    columns, rows, n_sparse, factor = work.columns, work.rows, work.n_sparse, work.factor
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
def whiten(work: Workspace, sums: np.ndarray, out: np.ndarray) -> None:
    """L⁻¹Λᵀ times `sums`."""
    blocks, columns, rows, factor = work.blocks, work.columns, work.rows, work.factor
    j = 0
    for f in range(len(blocks)):
        column, width = blocks[f, 2], blocks[f, 3]
        for _ in range(blocks[f, 1]):
            for a in range(width):
                for b in range(width):
                    entry = work.root[column + b, column + a]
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
def solve(work: Workspace, x: np.ndarray, spherical: np.ndarray, solved: np.ndarray) -> float:
    """Write M⁻¹ΛᵀZᵀWx and H⁻¹x, and return xᵀH⁻¹x.

    The quadratic form is a sum of squares, so it keeps its digits under a large group variance.
    """
    cell, effects, scaled, weights = work.cell, work.effects, work.scaled, work.weights
    columns, rows, factor = work.columns, work.rows, work.factor
    sum_by_effect(cell, effects, scaled, weights, x[None, :], spherical[None, :])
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
def traces(work: Workspace, inverse: np.ndarray, sums: np.ndarray, out: np.ndarray) -> None:
    """tr(H⁻¹ ∂H/∂θₖ), from ZᵀH⁻¹Z = Λ⁻ᵀM⁻¹ΛᵀZᵀWZ; `sums` is scratch, shaped like Λ."""
    z, entries, width = work.z, work.entries, len(sums)
    for i in range(len(z)):
        own = work.cell[i]
        for a in range(width):
            total, pair = 0.0, a * (a + 1) // 2
            for b in range(width):
                total += inverse[work.slots[own, pair]] * work.scaled[i, b]
                pair += 1 if b < a else b + 1
            total *= work.weights[i]
            for b in range(width):
                sums[a, b] += total * z[i, b]
    for e in range(len(entries)):
        for c in range(width):
            out[entries[e, 0]] += work.dual_root[entries[e, 1], c] * sums[c, entries[e, 2]]


@kernel
def directions(
    work: Workspace, spherical: np.ndarray, dual: np.ndarray, v: np.ndarray, sums: np.ndarray
) -> None:
    """The columns vₖ = (∂H/∂θₖ)H⁻¹r of V, and ZᵀWV; `dual` is scratch for one cell's ZᵀH⁻¹r."""
    z, effects, entries = work.z, work.effects, work.entries
    for i in range(len(z)):
        own = work.cell[i]
        if i == 0 or own != work.cell[i - 1]:
            for a in range(len(dual)):
                total = 0.0
                for b in range(len(dual)):
                    total += work.dual_root[a, b] * spherical[effects[own, b]]
                dual[a] = total
        for e in range(len(entries)):
            v[i, entries[e, 0]] += z[i, entries[e, 1]] * dual[entries[e, 2]]
        for k in range(v.shape[1]):
            weighted = work.weights[i] * v[i, k]
            for a in range(z.shape[1]):
                sums[effects[own, a], k] += weighted * z[i, a]


@kernel
def differentiate(
    work: Workspace,
    x: np.ndarray,
    solved: np.ndarray,
    spherical: np.ndarray,
    inverse: np.ndarray,
    scratch: np.ndarray,
    v: np.ndarray,
    sums: np.ndarray,
    out: np.ndarray,
) -> float:
    """As `solve`; and in the rows of `out`, the traces, VᵀH⁻¹x and VᵀH⁻¹V.

    One call, because on a small problem the Python between several takes longer than they do.
    """
    quadratic, explained, count = solve(work, x, spherical, solved), sums[1], v.shape[1]
    invert(work, inverse)
    traces(work, inverse, scratch[1:], out[0])
    directions(work, spherical, scratch[0], v, sums[0])
    whiten(work, sums[0], explained)
    for i in range(len(v)):
        for a in range(count):
            out[1, a] += solved[i] * v[i, a]
            weighted = work.weights[i] * v[i, a]
            for b in range(a + 1):
                out[2 + a, b] += weighted * v[i, b]
    for a in range(count):
        for b in range(a + 1):
            total = out[2 + a, b]
            for j in range(len(explained)):
                total -= explained[j, a] * explained[j, b]
            out[2 + a, b] = out[2 + b, a] = total
    return quadratic
