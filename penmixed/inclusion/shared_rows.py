"""Gram matrices at many θ from one pass over X for each row, if the random effects are few.

By Woodbury's identity, XᵀH⁻¹X is XᵀWX, which is free of θ, less a product of low rank.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from penmixed.covariance.marginal import Covariance
from penmixed.runtime.parallel import spans
from penmixed.solver.problem import Problem
from penmixed.subsets.whitened import CACHED_CELLS, Whitened


class Shared(NamedTuple):
    row: Callable[[int], np.ndarray]  # of XᵀWX
    sums: np.ndarray  # ZᵀWX


def shared_by_all(problem: Problem) -> Shared | None:
    """None if the products change with θ, or if their low-rank part saves little."""
    columns, space, (p, n) = problem.columns, problem.space, problem.columns.shape
    if space.lags or len(space.sum_by_effect(columns[:1])) > min(n // 2, CACHED_CELLS // (4 * p)):
        return None

    @lru_cache(max(2 * CACHED_CELLS // p, 1))
    def row(j: int) -> np.ndarray:
        return columns.dot(columns[j] * space.weights)

    blocks = spans(p, space.block_cells // n)
    return Shared(row, np.hstack([space.sum_by_effect(columns[span]) for span in blocks]))


class SharingWhitened(Whitened):
    def __init__(self, problem: Problem, covariance: Covariance, shared: Shared) -> None:
        super().__init__(problem, covariance, problem.target)
        self._plain_row = shared.row
        self._taken = np.vstack([covariance.explained(shared.sums), self._free])

    def _row(self, j: int) -> np.ndarray:
        return self._plain_row(j) - self._taken[:, j].dot(self._taken)

    def gram(self, columns: np.ndarray) -> np.ndarray:
        block, taken = self._columns[columns], self._taken.take(columns, axis=1)
        return (block * self.covariance.weights).dot(block.T) - taken.T.dot(taken)
