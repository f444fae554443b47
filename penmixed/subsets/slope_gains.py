"""What a random slope on each column would gain, with all other variances held.

In group g, let u = xᵀH⁻¹r and a = xᵀH⁻¹x. A slope of relative variance τ is a rank-one update of
the group's H: with d = 1/(1 + τa), log|H| rises by −Σ log d, and rᵀH⁻¹r falls by τ Σ u²d. A mean
effect of its own takes a further (Σ ud)²/Σ ad. That is exact for one factor. With several, a allows
only for one factor at a time.
"""

import numpy as np
from scipy import sparse

from penmixed.covariance.layout import is_nested
from penmixed.design.data import Design, RandomFactor
from penmixed.design.step import Step
from penmixed.solver.effects import Effects

_GRID = 4.0 ** np.arange(-2, 6)  # τ times the mean of a
_BLOCK_CELLS = 200_000


def _by_group(codes: np.ndarray, values: np.ndarray) -> sparse.csc_array:
    """Sums the rows of each group, times each column of `values` in turn."""
    (n, width), count = values.shape, int(codes.max()) + 1
    places = codes[:, None] + count * np.arange(width)
    starts = width * np.arange(n + 1)
    return sparse.csc_array((values.ravel(), places.ravel(), starts), (count * width, n))


class _Absorbed:
    """The part of Σ wx² in each group of `outer` that the effects of `inner` account for."""

    def __init__(
        self, outer: RandomFactor, inner: RandomFactor, root: np.ndarray, weights: np.ndarray
    ) -> None:
        z = inner.values @ root[:, root.any(axis=0)]
        width, parents = z.shape[1], np.empty(inner.n_levels, dtype=np.int64)
        products = (_by_group(inner.codes, z * weights[:, None]) @ z).reshape(width, -1, width)
        inverse = np.linalg.inv(np.linalg.cholesky(products.transpose(1, 0, 2) + np.eye(width)))
        whitened = np.einsum("iab,ib->ia", inverse[inner.codes], z) * weights[:, None]
        parents[inner.codes] = outer.codes
        self._sums = _by_group(inner.codes, whitened)
        self._totals = _by_group(np.tile(parents, width), np.ones((width * len(parents), 1)))

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return self._totals @ np.square(self._sums @ x)


class SlopeGains:
    """In −2 llf, for slopes on the factor at `position`."""

    def __init__(self, design: Design, step: Step, effects: Effects, position: int) -> None:
        self._design, self._scale, factor = design, step.scale, design.factors[position]
        self._has_scale, weights = effects.response.has_scale, effects.covariance.weights
        weights = weights / step.inflation
        self._scores = _by_group(factor.codes, effects.solution.solved[:, None])
        self._squares = _by_group(factor.codes, weights[:, None])
        roots = np.split(step.root, np.cumsum([len(each.names) for each in design.factors]))
        self._absorbed = [
            _Absorbed(factor, inner, root, weights)
            for inner, root in zip(design.factors, roots, strict=False)
            if root.any() and inner.relation is None and is_nested(inner.codes, factor.codes)
        ]

    def of(self, columns: np.ndarray) -> np.ndarray:
        width, gains = max(_BLOCK_CELLS // self._design.n_rows, 1), np.empty(len(columns))
        for first in range(0, len(columns), width):
            block = np.ascontiguousarray(self._design.x[columns[first : first + width]].T)
            gains[first : first + width] = self._of_block(block)
        return gains

    def _of_block(self, x: np.ndarray) -> np.ndarray:
        u, a, n = self._scores @ x, self._squares @ np.square(x), len(x)
        if self._absorbed:
            a = np.maximum(a - np.max([absorbed(x) for absorbed in self._absorbed], 0), 1e-12 * a)
        unit, squares, best = 1 / np.maximum(a.mean(axis=0), 1e-300), u * u, np.zeros(x.shape[1])
        for tau in np.outer(_GRID, unit):
            d = 1 / (1 + tau * a)
            mean = np.einsum("gj,gj->j", u, d) ** 2 / np.einsum("gj,gj->j", a, d)
            fall = (tau * np.einsum("gj,gj->j", squares, d) + mean) / self._scale
            if self._has_scale:
                fall = -n * np.log1p(-np.minimum(fall / n, 1 - 1e-9))
            best = np.fmax(best, fall + np.log(d).sum(axis=0))
        return best
