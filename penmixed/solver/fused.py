"""The Gaussian evaluation as two kernel calls, one on each side of the β-step.

They chain the kernels that `Covariance` calls one by one. On a small problem the Python between
those calls takes several times as long as they do.
"""

from functools import partial
from typing import Any, cast

import numpy as np

from penmixed.covariance.kernels import (
    directions,
    factorize,
    invert,
    solve,
    sum_by_effect,
    traces,
    whiten,
)
from penmixed.covariance.marginal import VANISHING_VARIANCE
from penmixed.covariance.space import CovarianceSpace
from penmixed.covariance.theta import Theta
from penmixed.penalties.kernels import eliminate_free, profile_scale
from penmixed.runtime.jit import kernel

# Multiplications for the Gram matrix, beyond which BLAS makes up for the overhead.
MAX_WORK = 400_000


class Fused:
    """Holds the scratch arrays, all cut from one that each evaluation zeroes."""

    def __init__(self, space: CovarianceSpace) -> None:
        (n, width), count, layout = space.z.shape, space.n_parameters, space.layout
        shapes = {
            "root": (width, width),
            "dual_root": (width, width),
            "scaled": (n, width),
            "factor": (len(layout.rows),),
            "inverse": (len(layout.rows),),
            "spherical": (1, space.n_effects),
            "small": (width, width),
            "dual": layout.effects.shape,
            "v": (n, count),
            "v_sums": (space.n_effects, count),
            "v_explained": (space.n_effects, count),
        }
        ends = np.cumsum([np.prod(shape) for shape in shapes.values()])
        self._scratch = np.zeros(ends[-1])
        parts = np.split(self._scratch, ends)
        own = [part.reshape(shape) for part, shape in zip(parts, shapes.values(), strict=False)]
        shared: list[Any] = [layout.cell, layout.slots, layout.columns, layout.rows, layout.blocks]
        shared += space.z, space.weights, *own[:4]
        self._before = partial(cast(Any, _before), *shared)
        self._after = partial(cast(Any, _after), *shared, layout.effects, space.entries, *own[4:])
        self._space = space

    @staticmethod
    def suits(space: CovarianceSpace) -> bool:
        is_sparse = 0 < space.n_effects == space.layout.n_sparse
        return space.is_plain and is_sparse and space.ghosts is None and len(space.z) < 20_000

    def gram(
        self, theta: Theta, products: np.ndarray, sums: np.ndarray, n_free: int
    ) -> tuple[np.ndarray, float]:
        """XᵀH⁻¹X with the unpenalised columns eliminated, and log|H|."""
        self._scratch.fill(0.0)
        gram = products.copy()
        logdet = self._before(
            np.ascontiguousarray(theta.axes),
            theta.variances,
            sums,
            np.zeros(sums.shape),
            gram,
            n_free,
        )
        return gram, logdet - self._space.logdet_weights

    def derivatives(self, residual: np.ndarray, df: int) -> tuple[np.ndarray, float, np.ndarray]:
        """H⁻¹r and σ²; then in rows, the gradients of log|H| and of −llf, and the information."""
        count = self._space.n_parameters
        solved, out = np.empty(len(residual)), np.zeros((count + 3, count))
        return solved, self._after(residual[None], df, solved, out, out[3:]), out


@kernel
def _subtract_products(explained: np.ndarray, gram: np.ndarray) -> None:
    for e in range(len(explained)):
        for a in range(len(gram)):
            entry = explained[e, a]
            for b in range(len(gram)):
                gram[a, b] -= entry * explained[e, b]


@kernel
def _before(
    cell: np.ndarray,
    slots: np.ndarray,
    columns: np.ndarray,
    rows: np.ndarray,
    blocks: np.ndarray,
    z: np.ndarray,
    weights: np.ndarray,
    root: np.ndarray,
    dual_root: np.ndarray,
    scaled: np.ndarray,
    factor: np.ndarray,
    axes: np.ndarray,
    variances: np.ndarray,
    sums: np.ndarray,
    explained: np.ndarray,
    gram: np.ndarray,
    n_free: int,
) -> float:
    for b in range(len(root)):
        deviation = np.sqrt(variances[b] + VANISHING_VARIANCE)
        for a in range(len(root)):
            root[a, b], dual_root[a, b] = axes[a, b] * deviation, axes[a, b] / deviation
            for i in range(len(z)):
                scaled[i, b] += z[i, a] * root[a, b]
    logdet = factorize(cell, slots, columns, rows, len(columns), scaled, weights, factor)
    whiten(blocks, columns, rows, root, factor, sums, explained)
    _subtract_products(explained, gram)
    eliminate_free(gram, n_free)
    return logdet


@kernel
def _after(
    cell: np.ndarray,
    slots: np.ndarray,
    columns: np.ndarray,
    rows: np.ndarray,
    blocks: np.ndarray,
    z: np.ndarray,
    weights: np.ndarray,
    root: np.ndarray,
    dual_root: np.ndarray,
    scaled: np.ndarray,
    factor: np.ndarray,
    effects: np.ndarray,
    entries: np.ndarray,
    inverse: np.ndarray,
    spherical: np.ndarray,
    small: np.ndarray,
    dual: np.ndarray,
    v: np.ndarray,
    v_sums: np.ndarray,
    v_explained: np.ndarray,
    residual: np.ndarray,
    df: int,
    solved: np.ndarray,
    out: np.ndarray,
    information: np.ndarray,
) -> float:
    sum_by_effect(cell, effects, scaled, weights, residual, spherical)
    scale = (
        solve(
            cell, effects, columns, rows, scaled, weights, factor, residual[0], spherical[0], solved
        )
        / df
    )
    invert(columns, rows, len(columns), factor, inverse)
    traces(cell, slots, z, scaled, weights, dual_root, entries, inverse, small, out[0])
    for c in range(len(dual)):
        for a in range(len(root)):
            for b in range(len(root)):
                dual[c, a] += dual_root[a, b] * spherical[0, effects[c, b]]
    directions(cell, effects, z, weights, entries, dual, v, v_sums)
    whiten(blocks, columns, rows, root, factor, v_sums, v_explained)
    for a in range(len(information)):
        out[1, a] = out[0, a]
        for i in range(len(v)):
            out[2, a] += solved[i] * v[i, a]
            for b in range(len(information)):
                information[a, b] += weights[i] * v[i, a] * v[i, b]
    _subtract_products(v_explained, information)
    profile_scale(out[1], out[2], information, scale, df)
    return scale
