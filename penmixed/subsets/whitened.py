"""Least squares in the inner product of a fixed H⁻¹: what any further column would explain."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from penmixed.covariance.marginal import Covariance
from penmixed.solver.problem import Problem

# A column with less than this share of its square left adds nothing that doubles can resolve.
ALIASED = 1e-9
CACHED_CELLS = 4_000_000


class Remainder(NamedTuple):
    """All columns and the response, after projecting off the members of a subset."""

    root: np.ndarray  # R, with RᵀR the inverse of the members' Gram matrix
    loadings: np.ndarray  # members × columns: every column on an orthonormal basis of them
    explained: np.ndarray  # the response on that basis
    squares: np.ndarray
    products: np.ndarray  # with the response
    rss: float


class Whitened:
    """The unpenalised columns are projected off once. Rows of the Gram matrix are kept."""

    def __init__(self, problem: Problem, covariance: Covariance, response: np.ndarray) -> None:
        self._columns, self.covariance = problem.columns, covariance
        head = np.vstack([problem.free, response])
        solved = np.array([covariance.solve(column).solved for column in head])
        root = np.linalg.cholesky(solved @ head.T)
        loadings = np.ascontiguousarray(problem.columns.dot(np.linalg.solve(root, solved).T).T)
        self._free, size = loadings[:-1], float(root[-1, -1])
        self.logdet_free = 2 * float(np.log(root.diagonal()[:-1]).sum())
        self.squares = covariance.squares(problem.columns)
        usable = np.isfinite(problem.operator.weights) & (self.squares > 0)
        self.floor = np.where(usable, ALIASED * self.squares, np.inf)
        self.squares -= np.einsum("ij,ij->j", self._free, self._free)
        self.products, self.total = loadings[-1] * size, size**2
        self.anchor: float | None = None  # where σ² is one: the log-likelihood at an rss of zero
        self._rows: dict[int, np.ndarray] = {}

    def rows(self, members: Sequence[int], out: np.ndarray | None = None) -> np.ndarray:
        """Their rows of the Gram matrix."""
        rows = np.empty((len(members), len(self.squares))) if out is None else out
        for k, j in enumerate(members):
            row = self._rows.pop(j, None)
            if row is None:
                row = self._row(j)
                if len(self._rows) > max(CACHED_CELLS // len(row), 2 * len(members)):
                    del self._rows[next(iter(self._rows))]
            rows[k] = self._rows[j] = row
        return rows

    def _row(self, j: int) -> np.ndarray:
        solved = self.covariance.solve(self._columns[j]).solved
        return self._columns.dot(solved) - self._free[:, j].dot(self._free)

    def gram(self, columns: np.ndarray) -> np.ndarray:
        """Among these columns alone."""
        free = self._free.take(columns, axis=1)
        return self.covariance.gram_of(self._columns[columns]) - free.T.dot(free)

    def given(self, members: Sequence[int]) -> Remainder | None:
        """None if the members are aliased."""
        rows, index = self.rows(members), list(members)
        gram = root = rows[:, index]
        if index:
            factor, failed = lapack.dpotrf(gram, lower=1)
            if failed or not (factor.diagonal() ** 2 > self.floor[index]).all():
                return None
            root = lapack.dtrtri(factor, lower=1)[0]
        loadings, explained = root.dot(rows), root.dot(self.products[index])
        squares = self.squares - np.einsum("ij,ij->j", loadings, loadings)
        squares[index] = 0.0
        products = self.products - explained.dot(loadings)
        rss = max(self.total - float(explained.dot(explained)), 1e-15 * self.total)
        return Remainder(root, loadings, explained, squares, products, rss)

    def gains(self, remainder: Remainder) -> np.ndarray:
        """By how much each column would lower the residual sum of squares."""
        usable = remainder.squares > self.floor
        return remainder.products**2 / np.where(usable, remainder.squares, np.inf)

    def llf(self, rss: float) -> float:
        if self.anchor is not None:
            return self.anchor - rss / 2
        n = self.covariance.space.n_rows
        return -0.5 * (n * (math.log(2 * math.pi * rss / n) + 1) + self.covariance.logdet)
