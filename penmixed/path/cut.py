"""Where a path is cut: well before its columns can interpolate the rows, or a factor's groups.

With the rows, Q has no lower bound. With the groups, a variance falls to zero, and every column
at that level then looks as if it had been measured on all rows.
"""

import math

import numpy as np

from penmixed.design.levels import Strata
from penmixed.solver.problem import Point, Problem

_UNKNOWN, _WITHIN = -1, 2


class Cut:
    def __init__(
        self, problem: Problem, max_selected: int | None = None, *, unshrunk: bool = False
    ) -> None:
        self.max_selected = max_selected
        candidates = np.flatnonzero(np.isfinite(problem.operator.weights))
        count = problem.n_candidates or len(candidates)
        n, n_free = problem.space.n_rows, len(problem.free)
        spare = problem.response.exact_share * n - n_free - count - problem.space.rank_bound()
        self._can_interpolate = spare < max(2, n / 20)
        self._n_fixed_only = max(n_free - problem.space.z.shape[1], 0)
        # Unshrunk, the best of p columns of noise absorbs about log p times its share of the fit.
        concave = unshrunk or problem.operator.is_concave
        self._df_per_column = max(math.log(1 + count), 2) if concave else 2
        self._levels = [
            _LevelCount(strata, problem, candidates, self._df_per_column)
            for strata in problem.strata
        ]

    def is_past(self, point: Point) -> bool:
        if self.max_selected is not None:
            return len(point.columns) > self.max_selected
        return self.nears_rows(point) or self.nears_groups(point.columns)

    def is_past_rows(self, point: Point) -> bool:
        if self.max_selected is not None:
            return len(point.columns) > self.max_selected
        return self.nears_rows(point)

    def nears_rows(self, point: Point) -> bool:
        limit = max((point.residual_df - self._n_fixed_only) / self._df_per_column, 1)
        return self._can_interpolate and len(point.columns) > limit

    def nears_groups(self, columns: np.ndarray) -> bool:
        return any(level.is_crowded(columns) for level in self._levels)


class _LevelCount:
    """Counts the columns in a factor's strata. It looks at a column only once it could matter."""

    def __init__(
        self, strata: Strata, problem: Problem, candidates: np.ndarray, df_per_column: float
    ) -> None:
        self._strata, self._candidates, self._df_per_column = strata, candidates, df_per_column
        self._kinds = np.full(len(problem.columns), _UNKNOWN)
        self._free = problem.free_columns
        self._least_limit = (strata.factor.n_levels - len(self._free) - 1) / df_per_column
        self._room: np.ndarray | None = None

    def _count(self, columns: np.ndarray) -> np.ndarray:
        if len(unknown := columns[self._kinds[columns] == _UNKNOWN]):
            self._kinds[unknown] = self._strata.classify(unknown)
        return np.bincount(self._kinds[columns], minlength=3)[:_WITHIN]

    def is_crowded(self, columns: np.ndarray) -> bool:
        least = max(self._least_limit, 1)
        if len(columns) <= least or np.count_nonzero(self._kinds.take(columns) != _WITHIN) <= least:
            return False
        if (counts := self._count(columns)).max() <= 1:
            return False
        if self._room is None:
            # The columns are centred, so the intercept takes its place by the subtraction.
            self._room = self._strata.ranks - self._count(self._free) - [1, 0]
        if not (crowded := counts > np.maximum(self._room / self._df_per_column, 1)).any():
            return False
        spare = self._room - self._count(self._candidates)
        return bool((crowded & (spare < np.maximum(self._room / 20, 1))).any())
