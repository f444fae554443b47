"""H at one θ: solves, the log-determinant and derivatives, never as an n × n matrix."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from penmixed.columns.base import Columns
from penmixed.covariance import kernels
from penmixed.covariance.serial import Whitening
from penmixed.covariance.terms import RandomTerms, packed
from penmixed.covariance.theta import Theta
from penmixed.runtime.jit import same_types

# Beyond this size, allocating costs little beside the algebra, and memory is better given back.
_MAX_REUSED_CELLS = 100_000
# The step of a central difference in κ: near ε^⅓, where truncation and rounding balance.
_DIFFERENCE = 1e-5

# The calls of an evaluation. Whatever a caller supplies reaches them through `packed`.
_factorize, _whiten = same_types(kernels.factorize), same_types(kernels.whiten)
_differentiate = same_types(kernels.differentiate)


class Solution(NamedTuple):
    solved: np.ndarray  # H⁻¹r
    spherical: np.ndarray  # the random effects are Λ times these
    quadratic: float  # rᵀH⁻¹r
    inner: "Solution | None" = None  # of a covariance that this one is built on


class Derivatives(NamedTuple):
    solved: np.ndarray  # H⁻¹r
    quadratic: float  # rᵀH⁻¹r
    traces: np.ndarray  # the gradient of log|H|
    slopes: np.ndarray  # minus the gradient of rᵀH⁻¹r
    information: np.ndarray  # half its Hessian


class Covariance:
    """With `CovarianceSpace`, the whole of what the solver knows about the random effects."""

    is_reusable = False  # whether its only holder should keep it, and call `move_to`

    def __init__(self, space: RandomTerms, theta: Theta, weights: np.ndarray | None = None) -> None:
        """With `weights` in place of the space's own, `logdet` leaves out log|W⁻¹|."""
        self.space, self.weights = space, space.weights if weights is None else weights
        self._logdet_weights = space.logdet_weights if weights is None else 0.0
        self._work = work = space.workspace(self.weights)
        self._n_dense = space.n_effects - work.n_sparse
        self.is_reusable = work.scaled.size + work.factor.size <= _MAX_REUSED_CELLS
        self._factorize(theta)

    def move_to(self, theta: Theta) -> None:
        if theta is not self.theta:
            self._work.factor.fill(0.0)
            self._factorize(theta)

    def _factorize(self, theta: Theta) -> None:
        self.theta, work = theta, self._work
        self._inverted: np.ndarray | None = None
        logdet = _factorize(work, packed(theta.axes), packed(theta.variances))
        self.logdet = logdet - self._logdet_weights
        if (ghosts := self.space.ghosts) is not None:
            self.logdet += float(ghosts[1] @ np.log1p(ghosts[0] * theta.values[0]))
        if self._n_dense:
            tail, failed = lapack.dpotrf(self._tail(work.factor), lower=1, overwrite_a=1)
            self.logdet += math.nan if failed else 2 * float(np.log(tail.diagonal()).sum())

    def _tail(self, storage: np.ndarray) -> np.ndarray:
        return storage[-(self._n_dense**2) :].reshape(self._n_dense, self._n_dense).T

    def _inverse_of_tail(self) -> np.ndarray:
        inverse = np.zeros(len(self._work.factor))
        if self._n_dense:
            tail = self._tail(inverse)
            tail[:] = self._tail(self._work.factor)
            lapack.dpotri(tail, lower=1, overwrite_c=1)
        return inverse

    def _inverse(self) -> np.ndarray:
        if self._inverted is None:
            inverse = self._inverse_of_tail()
            kernels.invert(self._work, inverse)
            self._inverted = inverse
        return self._inverted

    def explained(self, sums: np.ndarray) -> np.ndarray:
        explained = np.zeros(sums.shape)
        _whiten(self._work, packed(sums), explained)
        return explained

    def gram(self, products: np.ndarray, sums: np.ndarray) -> np.ndarray:
        """XᵀH⁻¹X from XᵀWX and ZᵀWX, by Woodbury's identity."""
        explained = self.explained(sums)
        return products - explained.T.dot(explained)

    def gram_of(self, columns: np.ndarray) -> np.ndarray:
        """XᵀH⁻¹X for the rows of `columns`."""
        weighted = columns if self.space.whitening else columns * np.sqrt(self.weights)
        return self.gram(weighted.dot(weighted.T), self.space.sum_by_effect(columns, self.weights))

    def squares(self, columns: np.ndarray | Columns) -> np.ndarray:
        """xᵀH⁻¹x for each row of `columns`."""
        squares, width = np.empty(len(columns)), max(self.space.block_cells // columns.shape[1], 1)
        for first in range(0, len(columns), width):
            squares[first : first + width] = self._block_squares(columns[first : first + width])
        return squares

    def _block_squares(self, block: np.ndarray) -> np.ndarray:
        explained = self.explained(self.space.sum_by_effect(block, self.weights))
        return np.square(block).dot(self.weights) - np.einsum("ij,ij->j", explained, explained)

    def solve(self, x: np.ndarray) -> Solution:
        solved, spherical = np.empty(len(x)), np.zeros(self.space.n_effects)
        return Solution(solved, spherical, kernels.solve(self._work, x, spherical, solved))

    def traces(self) -> np.ndarray:
        """The gradient of log|H|."""
        out = np.zeros(self.space.n_parameters)
        kernels.traces(self._work, self._inverse(), np.zeros(self._work.root.shape), out)
        return self._with_ghosts(out)

    def _with_ghosts(self, traces: np.ndarray) -> np.ndarray:
        if (ghosts := self.space.ghosts) is not None:
            traces += ghosts[1] @ (ghosts[0] / (1 + ghosts[0] * self.theta.values[0]))
        return traces

    def residual_df(self, traces: np.ndarray) -> float:
        """tr H⁻¹W⁻¹."""
        return self.space.n_rows - float(traces.dot(self.theta.values * self.space.absorbing))

    def directions(self, solution: Solution) -> np.ndarray:
        """The columns vₖ = (∂H/∂θₖ)H⁻¹r of V."""
        return self.space.directions(self._work, solution.spherical)

    def derivatives(self, x: np.ndarray) -> Derivatives:
        """All that a step in θ needs, for the residual `x`."""
        (n, width), size, count = self.space.z.shape, self.space.n_effects, self.space.n_parameters
        solved, out, inverse = np.empty(n), np.zeros((count + 2, count)), self._inverse_of_tail()
        spherical, v, sums = np.zeros(size), np.zeros((n, count)), np.zeros((2, size, count))
        work, scratch = self._work, np.zeros((width + 1, width))
        quadratic = _differentiate(
            work, packed(x), solved, spherical, inverse, scratch, v, sums, out
        )
        return Derivatives(solved, quadratic, self._with_ghosts(out[0]), out[1], out[2:])

    def by_row(self, spherical: np.ndarray) -> np.ndarray:
        """ZΛ times these."""
        return np.einsum("ij,ij->i", spherical.take(self.space.effects_by_row), self._work.scaled)

    def leverages(self, other: np.ndarray | None = None) -> np.ndarray:
        """The diagonal of ZΛM⁻¹ΛᵀZᵀ: the variance of each row's random part, given the data.

        `other` takes the place of one Z.
        """
        inverse, total, left = self._inverse(), np.zeros(len(self.weights)), self._work.scaled.T
        right = left if other is None else other.dot(self._work.root).T
        pairs = ((a, b) for a in range(len(left)) for b in range(a + 1))
        for slot, (a, b) in zip(self.space.slots_by_row, pairs, strict=True):
            product = left[a] * right[b] + left[b] * right[a] if a != b else left[a] * right[a]
            total += inverse.take(slot) * product
        return total

    def summed_slopes(self, columns: np.ndarray) -> np.ndarray:
        """Σ xᵀH⁻¹(∂H/∂θₖ)H⁻¹x over the rows x of `columns`."""
        spherical = np.array([self.solve(column).spherical for column in columns])
        products = np.zeros(self._work.root.shape)
        for first, levels, column, width in self.space.layout.blocks:
            block = spherical[:, first : first + levels * width].reshape(-1, width)
            products[column : column + width, column : column + width] = block.T @ block
        parameter, a, b = self.space.entries.T
        products = self._work.dual_root @ products @ self._work.dual_root.T
        return np.bincount(parameter, products[a, b], self.space.n_parameters)

    def random_effects(self, solution: Solution) -> list[np.ndarray]:
        """Conditional means in the data's units: levels × effects for each factor."""
        return [
            solution.spherical[first : first + levels * width].reshape(levels, width) @ root.T
            for (first, levels, _, width), root in self._factors_in_model_order()
        ]

    def conditional_variances(self) -> list[np.ndarray]:
        """Variances of the random effects given the data and β, relative to σ²."""
        inverse, columns = self._inverse(), self.space.layout.columns
        variances = []
        for (first, levels, _, width), root in self._factors_in_model_order():
            tops = columns[first : first + levels * width, 0].reshape(levels, width)
            a, b = np.indices((width, width))
            blocks = inverse[tops[:, np.minimum(a, b)] + abs(a - b)]
            variances.append(np.einsum("ea,lab,eb->le", root, blocks, root))
        return variances

    def _factors_in_model_order(self) -> list[tuple[np.ndarray, np.ndarray]]:
        root, row, factors = self.space.root_in_data_units(self.theta), 0, []
        for block in self.space.layout.blocks[np.argsort(self.space.order).astype(int)]:
            column, width = block[2:]
            factors.append((block, root[row : row + width, column : column + width]))
            row += width
        return factors


class SerialCovariance(Covariance):
    """H = T⁻¹ (the covariance of the whitened rows) T⁻ᵀ."""

    def __init__(
        self, space: RandomTerms, theta: Theta, whitened: Callable[[Whitening], Covariance]
    ) -> None:
        self.space, self.theta, self.weights = space, theta, space.weights
        self._whitened = whitened
        self.whitening, self._inner = self._at(theta.values[-1])
        self.logdet = self._inner.logdet + self.whitening.logdet

    def _at(self, kappa: float) -> tuple[Whitening, Covariance]:
        assert self.space.lags is not None
        whitening = Whitening(self.space.lags, kappa)
        return whitening, self._whitened(whitening)

    def gram_of(self, columns: np.ndarray) -> np.ndarray:
        return self._inner.gram_of(self.whitening(columns))

    def _block_squares(self, block: np.ndarray) -> np.ndarray:
        return self._inner._block_squares(self.whitening(block))

    def solve(self, x: np.ndarray) -> Solution:
        inner = self._inner.solve(self.whitening(x))
        return inner._replace(solved=self.whitening.transposed(inner.solved), inner=inner)

    def traces(self) -> np.ndarray:
        traces, space = self._inner.traces(), self.space
        if type(self._inner) is Covariance:
            change = 2 * self._inner.leverages(self.whitening.down(space.z, derivative=True)).sum()
        else:
            kappa, width = self.theta.values[-1], _DIFFERENCE
            if space.lags and space.lags.is_rough:
                width = min(width, kappa / 100)
            low, high = max(kappa - width, min(space.extras[-1].low, 0)), kappa + width
            change = (self._at(high)[1].logdet - self._at(low)[1].logdet) / (high - low)
        traces[-1] = self.whitening.logdet_slope + change
        return traces

    def _whitened_directions(self, solution: Solution) -> np.ndarray:
        assert solution.inner is not None
        v = np.ascontiguousarray(self._inner.directions(solution.inner).T)
        v[-1] = self.whitening.direction(solution.inner.solved)
        return v

    def directions(self, solution: Solution) -> np.ndarray:
        return np.column_stack(
            [self.whitening.undone(v) for v in self._whitened_directions(solution)]
        )

    def derivatives(self, x: np.ndarray) -> Derivatives:
        solution, traces = self.solve(x), self.traces()
        assert solution.inner is not None
        v = self._whitened_directions(solution)
        slopes, information = v.dot(solution.inner.solved), self._inner.gram_of(v)
        return Derivatives(solution.solved, solution.quadratic, traces, slopes, information)

    def random_effects(self, solution: Solution) -> list[np.ndarray]:
        return self._inner.random_effects(solution)

    def conditional_variances(self) -> list[np.ndarray]:
        return self._inner.conditional_variances()
