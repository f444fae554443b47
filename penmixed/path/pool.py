"""The pass over all columns that the optimality conditions need: at once, or put off."""

import math

import numpy as np

from penmixed.solver.problem import Problem
from penmixed.solver.working_set import TIED

_GROWTH, _GROWTH_CELLS = 2_500, 5_000_000
_SCORES_PER_PASS = 16_000_000
_BASIS, _MAX_DOUBTFUL = 10, 0.3


def largest(values: np.ndarray, count: int) -> np.ndarray:
    """Their positions, with any that tie with the last: duplicates must be seen together."""
    count = min(count, len(values))
    least = max(np.partition(values, -count)[-count] * (1 - TIED), 1e-300)
    return np.flatnonzero(values >= least)[: 4 * count]


class FullPass:
    """Looks at every column whenever it is asked."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self._columns = problem, problem.columns

    def fetch(self, columns: np.ndarray) -> np.ndarray:
        return self._columns[columns]

    def slopes(self, solved: np.ndarray, level: float = 0.0) -> np.ndarray:
        """XᵀH⁻¹r. A slope may be an estimate if it is not the largest, and scores below `level`."""
        return self._columns.dot(solved)

    def assume(self, level: float, solved: np.ndarray) -> None:
        """The path relies on it that no column that `slopes` left out scores above `level`."""

    def confirm(self) -> bool:
        """Whether all that was assumed holds."""
        return True


class Screen(FullPass):
    """Skips the columns that cannot reach the level.

    Along a path, H⁻¹r stays close to the span of its earlier values, whose products are known.
    What is left of it, e, changes a slope by at most ‖x‖‖e‖.
    """

    def __init__(self, problem: Problem, norms: np.ndarray) -> None:
        super().__init__(problem)
        (count, n), self._norms = problem.columns.shape, norms
        self._basis, self._products = np.empty((_BASIS, n)), np.empty((_BASIS, count))
        self._size, self._candidates = 0, np.isfinite(problem.operator.weights)

    def slopes(self, solved: np.ndarray, level: float = 0.0) -> np.ndarray:
        if not (level > 0 and np.isfinite(solved).all()):
            return self._columns.dot(solved)
        basis = self._basis[: self._size]
        coef = basis @ solved
        rest, slopes = solved - coef @ basis, coef @ self._products[: self._size]
        distance, rounding = np.linalg.norm(rest), 1e-8 * np.linalg.norm(solved)
        sizes, error = np.abs(slopes), (distance + rounding) * self._norms
        may_lead = sizes + error >= (sizes - error)[self._candidates].max(initial=0)
        may_enter = self.problem.operator.scores(sizes + error) >= level
        doubtful = np.flatnonzero(may_lead | may_enter)
        if len(doubtful) <= _MAX_DOUBTFUL * len(slopes):
            slopes[doubtful] = self._columns.dot_of(doubtful, solved)
            return slopes
        if distance <= 100 * rounding:  # too short to give a direction that is orthogonal
            return self._columns.dot(solved)
        if self._size == _BASIS:
            self._size, rest, distance = 0, solved, np.linalg.norm(solved)
            slopes[:] = 0.0
        self._basis[self._size] = rest / distance
        self._products[self._size] = self._columns.dot(self._basis[self._size])
        self._size += 1
        return slopes + distance * self._products[self._size - 1]


class Pool(FullPass):
    """For a slow store, after BASIL (Qian et al., 2020).

    A whole path is traced on the few columns in memory. One pass then checks all its steps at
    once. If a column outside should have entered, the pool grows and the path is traced again.
    """

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        (count, n), self._operator = problem.columns.shape, problem.operator
        self._growth = max(min(_GROWTH, _GROWTH_CELLS // n), 100)
        self._places = np.full(count, -1)
        self._members, self._values = np.empty(0, dtype=np.int64), np.empty((0, n))
        self._assumed: list[tuple[float, np.ndarray]] = []
        candidates = np.flatnonzero(np.isfinite(self._operator.weights))
        self._is_whole = self._is_seeded = len(candidates) <= self._growth
        self._add(candidates if self._is_whole else candidates[candidates < problem.columns.n_head])

    def fetch(self, columns: np.ndarray) -> np.ndarray:
        places = self._places[columns]
        return self._values[places] if (places >= 0).all() else self._columns[columns]

    def _add(self, columns: np.ndarray) -> None:
        columns = columns[self._places[columns] < 0]
        self._places[columns] = len(self._members) + np.arange(len(columns))
        self._members = np.concatenate([self._members, columns])
        self._values = np.concatenate([self._values, self._columns[columns]])

    def slopes(self, solved: np.ndarray, level: float = 0.0) -> np.ndarray:
        """Zero outside the pool. The first product is the null model's, and fills the pool."""
        if not self._is_seeded:
            self._is_seeded = True
            self._add(largest(self._operator.scores(self._columns.dot(solved)), self._growth))
        slopes = np.zeros(len(self._places))
        slopes[self._members] = self._values.dot(solved)
        return slopes

    def assume(self, level: float, solved: np.ndarray) -> None:
        if level < math.inf and not self._is_whole:
            self._assumed.append((level, solved))

    def confirm(self) -> bool:
        assumed, self._assumed = self._assumed, []
        worst, count = np.zeros(len(self._places)), max(_SCORES_PER_PASS // len(self._places), 8)
        for first in range(0, len(assumed), count):
            mus, vectors = zip(*assumed[first : first + count], strict=True)
            for mu, slopes in zip(mus, self._columns.dot(np.transpose(vectors)).T, strict=True):
                np.maximum(worst, self._operator.scores(slopes) / mu, out=worst)
        worst[self._members] = 0.0
        if worst.max() <= 1 + TIED:
            return True
        self._add(largest(worst, self._growth))
        return False


def check_for(problem: Problem) -> FullPass:
    if not problem.columns.is_quick:
        return Pool(problem)
    # Under a concave penalty, the scores below the level can decide which optimum is reached.
    norms = None if problem.operator.is_concave else problem.columns.norms()
    return FullPass(problem) if norms is None else Screen(problem, norms)
