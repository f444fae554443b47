"""H at one θ: solves, the log-determinant and derivatives, never as an n × n matrix."""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from penmixed.covariance import kernels
from penmixed.covariance.family import CovarianceFamily, Theta

# Stands in for a zero variance. Every quantity that is later divided by its root is
# proportional to that root, so derivatives on the boundary come out exact.
_VANISHING_VARIANCE = 1e-60


class Solution(NamedTuple):
    solved: np.ndarray  # H⁻¹r
    spherical: np.ndarray  # the random effects are Λ times these
    quadratic: float  # rᵀH⁻¹r


class Covariance:
    """With `CovarianceFamily`, the whole of what the solver knows about the random effects."""

    def __init__(self, family: CovarianceFamily, theta: Theta) -> None:
        self.family, self.theta = family, theta
        deviations = np.sqrt(theta.variances + _VANISHING_VARIANCE)
        self._root = np.multiply(theta.axes, deviations, order="C")
        self._dual_root = np.divide(theta.axes, deviations, order="C")
        layout = family.layout
        self._n_dense = family.n_effects - layout.n_sparse
        self._factor = np.zeros(len(layout.rows) + self._n_dense * (self._n_dense - 1))
        self.logdet = kernels.factorize(layout, family.z, family.weights, self._root, self._factor)
        self.logdet -= family.logdet_weights
        if self._n_dense:
            tail, failed = lapack.dpotrf(self._tail(self._factor), lower=1, overwrite_a=1)
            self.logdet += math.nan if failed else 2 * float(np.log(tail.diagonal()).sum())

    def _tail(self, storage: np.ndarray) -> np.ndarray:
        return storage[-(self._n_dense**2) :].reshape(self._n_dense, self._n_dense).T

    def _inverse(self) -> np.ndarray:
        inverse = np.zeros(len(self._factor))
        if self._n_dense:
            tail = self._tail(inverse)
            tail[:] = self._tail(self._factor)
            lapack.dpotri(tail, lower=1, overwrite_c=1)
        kernels.invert(self.family.layout, self._factor, inverse)
        return inverse

    def gram(self, products: np.ndarray, sums: np.ndarray) -> np.ndarray:
        """XᵀH⁻¹X from XᵀWX and ZᵀWX, by Woodbury's identity."""
        layout = self.family.layout
        explained = np.zeros(sums.shape)
        kernels.mix(layout.blocks, self._root, sums, explained)
        kernels.forward(layout.columns, layout.rows, self._factor, explained)
        return products - explained.T.dot(explained)

    def solve(self, residual: np.ndarray) -> Solution:
        family = self.family
        solved, spherical = np.empty(len(residual)), np.zeros(family.n_effects)
        quadratic = kernels.solve(
            family.layout, family.z, family.weights, self._root, self._factor,
            residual, solved, spherical,
        )  # fmt: skip
        return Solution(solved, spherical, quadratic)

    def traces(self) -> np.ndarray:
        """The gradient of log|H|."""
        family = self.family
        out = np.zeros(family.n_parameters)
        kernels.traces(
            family.layout, family.z, family.weights, self._root, self._dual_root,
            family.entries, self._inverse(), out,
        )  # fmt: skip
        return out

    def sensitivity(self, solution: Solution) -> tuple[np.ndarray, np.ndarray]:
        """Minus the gradient of rᵀH⁻¹r, and half its Hessian."""
        family, count = self.family, self.family.n_parameters
        slopes, products = np.zeros(count), np.zeros((count, count))
        sums = np.zeros((family.n_effects, count))
        kernels.directions(
            family.layout, family.z, family.weights, self._dual_root, family.entries,
            solution.spherical, solution.solved, slopes, products, sums,
        )  # fmt: skip
        return slopes, self.gram(products, sums)

    def random_effects(self, solution: Solution) -> list[np.ndarray]:
        """Conditional means in the data's units: levels × effects for each factor."""
        return [
            solution.spherical[first : first + levels * width].reshape(levels, width) @ root.T
            for (first, levels, _, width), root in self._factors_in_model_order()
        ]

    def conditional_variances(self) -> list[np.ndarray]:
        """Variances of the random effects given the data and β, relative to σ²."""
        inverse, columns = self._inverse(), self.family.layout.columns
        variances = []
        for (first, levels, _, width), root in self._factors_in_model_order():
            tops = columns[first : first + levels * width, 0].reshape(levels, width)
            a, b = np.indices((width, width))
            blocks = inverse[tops[:, np.minimum(a, b)] + abs(a - b)]
            variances.append(np.einsum("ea,lab,eb->le", root, blocks, root))
        return variances

    def _factors_in_model_order(self) -> list[tuple[np.ndarray, np.ndarray]]:
        root, row, factors = self.family.root_in_data_units(self.theta), 0, []
        for block in self.family.layout.blocks[np.argsort(self.family.order).astype(int)]:
            column, width = block[2:]
            factors.append((block, root[row : row + width, column : column + width]))
            row += width
        return factors
