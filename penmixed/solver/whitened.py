"""Least squares in the inner product of a fixed H⁻¹: what any further column would explain."""

import math
from typing import NamedTuple

import numpy as np

from penmixed.covariance.marginal import Covariance
from penmixed.solver.problem import Problem

# A column with less than this share of its square left adds nothing that doubles can resolve.
ALIASED = 1e-9


class Remainder(NamedTuple):
    """All columns and the response, after projecting off some of the columns."""

    loadings: np.ndarray  # one row for each projected column: all columns on an orthonormal basis
    squares: np.ndarray
    products: np.ndarray  # with the response
    rss: float


class Whitened:
    """The unpenalised columns are projected off once. Rows of the Gram matrix are kept."""

    def __init__(self, problem: Problem, covariance: Covariance) -> None:
        self._columns, self._covariance = problem.columns, covariance
        head = np.vstack([problem.free, problem.response])
        solved = np.array([covariance.solve(column).solved for column in head])
        root = np.linalg.cholesky(solved @ head.T)
        loadings = np.linalg.solve(root, solved) @ problem.columns.T
        self._free = loadings[:-1]
        squares = covariance.squares(problem.columns)
        self.floor = np.where(np.isfinite(problem.operator.weights), ALIASED * squares, np.inf)
        squares -= np.einsum("ij,ij->j", self._free, self._free)
        size = float(root[-1, -1])
        self.empty = Remainder(loadings[:0], squares, loadings[-1] * size, size**2)
        self._rows: dict[int, np.ndarray] = {}

    def row(self, j: int) -> np.ndarray:
        if j not in self._rows:
            solved = self._covariance.solve(self._columns[j]).solved
            self._rows[j] = self._columns.dot(solved) - self._free[:, j].dot(self._free)
        return self._rows[j]

    def add(self, before: Remainder, j: int) -> Remainder:
        if not before.squares[j] > self.floor[j]:
            return before
        size = np.sqrt(before.squares[j])
        loading = (self.row(j) - before.loadings[:, j].dot(before.loadings)) / size
        explained = float(before.products[j] / size)
        return Remainder(
            np.vstack([before.loadings, loading]),
            before.squares - loading**2,
            before.products - explained * loading,
            max(before.rss - explained**2, 0.0),
        )

    def given(self, columns: np.ndarray) -> Remainder:
        remainder = self.empty
        for j in columns.tolist():
            remainder = self.add(remainder, j)
        return remainder

    def gains(self, remainder: Remainder) -> np.ndarray:
        """By how much each column would lower the residual sum of squares."""
        usable = remainder.squares > self.floor
        return remainder.products**2 / np.where(usable, remainder.squares, np.inf)

    def llf(self, rss: float) -> float:
        n = self._columns.shape[1]
        scale = max(rss, 1e-300) / n
        return -0.5 * (n * (math.log(2 * math.pi * scale) + 1) + self._covariance.logdet)
