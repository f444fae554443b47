"""H at one θ: solves, the log-determinant and derivatives, never as an n × n matrix."""

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy.linalg import lapack

from penmixed.covariance import kernels
from penmixed.covariance.theta import Theta

if TYPE_CHECKING:
    from penmixed.covariance.space import CovarianceSpace

# Stands in for a zero variance. Every quantity that is later divided by its root is
# proportional to that root, so derivatives on the boundary come out exact.
VANISHING_VARIANCE = 1e-60


class Solution(NamedTuple):
    solved: np.ndarray  # H⁻¹r
    spherical: np.ndarray  # the random effects are Λ times these
    quadratic: float  # rᵀH⁻¹r
    inner: "Solution | None" = None  # of a covariance that this one is built on


class Covariance:
    """With `CovarianceSpace`, the whole of what the solver knows about the random effects."""

    def __init__(
        self, space: "CovarianceSpace", theta: Theta, weights: np.ndarray | None = None
    ) -> None:
        """With `weights` in place of the space's own, `logdet` leaves out log|W⁻¹|."""
        self.space, self.theta = space, theta
        self.weights = space.weights if weights is None else weights
        self._inverted: np.ndarray | None = None
        deviations = np.sqrt(theta.variances + VANISHING_VARIANCE)
        self._root, self._dual_root = theta.axes * deviations, theta.axes / deviations
        self._scaled = space.z.dot(self._root)
        cell, _, slots, columns, rows, _, n_sparse = space.layout
        self._n_dense = space.n_effects - n_sparse
        self._factor = np.zeros(len(rows) + self._n_dense * (self._n_dense - 1))
        self.logdet = -space.logdet_weights * (weights is None) + kernels.factorize(
            cell, slots, columns, rows, n_sparse, self._scaled, self.weights, self._factor
        )
        if space.ghosts is not None:
            self.logdet += float(space.ghosts[1] @ np.log1p(space.ghosts[0] * theta.values[0]))
        if self._n_dense:
            tail, failed = lapack.dpotrf(self._tail(self._factor), lower=1, overwrite_a=1)
            self.logdet += math.nan if failed else 2 * float(np.log(tail.diagonal()).sum())

    def _tail(self, storage: np.ndarray) -> np.ndarray:
        return storage[-(self._n_dense**2) :].reshape(self._n_dense, self._n_dense).T

    def _inverse(self) -> np.ndarray:
        if self._inverted is not None:
            return self._inverted
        self._inverted = inverse = np.zeros(len(self._factor))
        if self._n_dense:
            tail = self._tail(inverse)
            tail[:] = self._tail(self._factor)
            lapack.dpotri(tail, lower=1, overwrite_c=1)
        layout = self.space.layout
        kernels.invert(layout.columns, layout.rows, layout.n_sparse, self._factor, inverse)
        return inverse

    def explained(self, sums: np.ndarray) -> np.ndarray:
        _, _, _, columns, rows, blocks, _ = self.space.layout
        explained = np.zeros(sums.shape)
        kernels.whiten(blocks, columns, rows, self._root, self._factor, sums, explained)
        return explained

    def gram(self, products: np.ndarray, sums: np.ndarray) -> np.ndarray:
        """XᵀH⁻¹X from XᵀWX and ZᵀWX, by Woodbury's identity."""
        explained = self.explained(sums)
        return products - explained.T.dot(explained)

    def gram_of(self, columns: np.ndarray) -> np.ndarray:
        """XᵀH⁻¹X for the rows of `columns`."""
        weighted = columns if self.space.whitening else columns * np.sqrt(self.weights)
        return self.gram(weighted.dot(weighted.T), self.space.sum_by_effect(columns, self.weights))

    def squares(self, columns: np.ndarray) -> np.ndarray:
        """xᵀH⁻¹x for each row of `columns`."""
        squares, width = np.empty(len(columns)), max(self.space.block_cells // columns.shape[1], 1)
        for first in range(0, len(columns), width):
            squares[first : first + width] = self._block_squares(columns[first : first + width])
        return squares

    def _block_squares(self, block: np.ndarray) -> np.ndarray:
        explained = self.explained(self.space.sum_by_effect(block, self.weights))
        return np.square(block).dot(self.weights) - np.einsum("ij,ij->j", explained, explained)

    def solve(self, x: np.ndarray) -> Solution:
        cell, effects, _, columns, rows, _, _ = self.space.layout
        scaled, weights = self._scaled, self.weights
        solved, spherical = np.empty(len(x)), np.zeros(len(columns))
        kernels.sum_by_effect(cell, effects, scaled, weights, x[None], spherical[None])
        quadratic = kernels.solve(
            cell, effects, columns, rows, scaled, weights, self._factor, x, spherical, solved
        )
        return Solution(solved, spherical, quadratic)

    def traces(self) -> np.ndarray:
        """The gradient of log|H|."""
        cell, _, slots, *_ = self.space.layout
        z, weights, inverse = self.space.z, self.weights, self._inverse()
        out, sums = np.zeros(self.space.n_parameters), np.zeros(self._root.shape)
        dual_root, entries = self._dual_root, self.space.entries
        kernels.traces(
            cell, slots, z, self._scaled, weights, dual_root, entries, inverse, sums, out
        )
        if (ghosts := self.space.ghosts) is not None:
            out += ghosts[1] @ (ghosts[0] / (1 + ghosts[0] * self.theta.values[0]))
        return out

    def residual_df(self, traces: np.ndarray) -> float:
        """tr H⁻¹W⁻¹."""
        return self.space.n_rows - float(traces.dot(self.theta.values * self.space.absorbing))

    def directions(self, solution: Solution) -> np.ndarray:
        """The columns vₖ = (∂H/∂θₖ)H⁻¹r of V."""
        return self._directions_and_sums(solution)[0]

    def _directions_and_sums(self, solution: Solution) -> tuple[np.ndarray, np.ndarray]:
        space, layout, count = self.space, self.space.layout, self.space.n_parameters
        dual = solution.spherical.take(layout.effects).dot(self._dual_root.T)
        v, sums = np.zeros((len(space.z), count)), np.zeros((space.n_effects, count))
        kernels.directions(
            layout.cell, layout.effects, space.z, self.weights, space.entries, dual, v, sums
        )
        return v, sums

    def sensitivity(self, solution: Solution) -> tuple[np.ndarray, np.ndarray]:
        """Minus the gradient of rᵀH⁻¹r, and half its Hessian."""
        v, sums = self._directions_and_sums(solution)
        return solution.solved.dot(v), self.gram((v.T * self.weights).dot(v), sums)

    def by_row(self, spherical: np.ndarray) -> np.ndarray:
        """ZΛ times these."""
        return np.einsum("ij,ij->i", spherical.take(self.space.effects_by_row), self._scaled)

    def leverages(self, other: np.ndarray | None = None) -> np.ndarray:
        """The diagonal of ZΛM⁻¹ΛᵀZᵀ: the variance of each row's random part, given the data.

        `other` takes the place of one Z.
        """
        inverse, total, left = self._inverse(), np.zeros(len(self.weights)), self._scaled.T
        right = left if other is None else other.dot(self._root).T
        pairs = ((a, b) for a in range(len(left)) for b in range(a + 1))
        for slot, (a, b) in zip(self.space.slots_by_row, pairs, strict=True):
            product = left[a] * right[b] + left[b] * right[a] if a != b else left[a] * right[a]
            total += inverse.take(slot) * product
        return total

    def summed_slopes(self, columns: np.ndarray) -> np.ndarray:
        """Σ xᵀH⁻¹(∂H/∂θₖ)H⁻¹x over the rows x of `columns`."""
        spherical = np.array([self.solve(column).spherical for column in columns])
        products = np.zeros(self._root.shape)
        for first, levels, column, width in self.space.layout.blocks:
            block = spherical[:, first : first + levels * width].reshape(-1, width)
            products[column : column + width, column : column + width] = block.T @ block
        parameter, a, b = self.space.entries.T
        products = self._dual_root @ products @ self._dual_root.T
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
