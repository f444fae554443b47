"""The optimality conditions of the columns outside the working set, and who enters it."""

from typing import Any

import numpy as np

from penmixed.covariance.theta import Theta
from penmixed.path.pool import FullPass
from penmixed.solver.point import PointSolver
from penmixed.solver.problem import Point
from penmixed.solver.working_set import TIED, WorkingSet

_VIOLATION = 1e-10  # relative to μ; less is rounding
# Among correlated columns, the strongest few usually satisfy the rest.
_NEWCOMERS = 10


class Entrance:
    """Solves for all columns. Whatever it concludes from a pass, it tells the `check`."""

    def __init__(self, check: FullPass) -> None:
        self._check, self._operator = check, check.problem.operator
        self.working = WorkingSet(check.problem, check.fetch)
        self._solver = PointSolver(check.problem, self.working)
        self._candidates = self.working.outside.copy()
        self._has_candidates = bool(self._candidates.any())
        self._slopes = self.scores = np.zeros(len(self._candidates))  # at the last point

    def null(self) -> Point:
        point, last = self._solver.solve_null()
        is_lost = self._check.problem.response.has_wild_offset and not point.converged
        if self._has_candidates and not (point.degeneracy or is_lost):
            self._rescore(last.solved)
        return point

    def solve(self, mu: float, theta: Theta, **options: Any) -> Point:
        admit = self._admit_violators if self._has_candidates else None
        return self._solver.solve(mu, theta, admit, **options).point

    def solve_closed(self, mu: float, theta: Theta) -> tuple[Point, float]:
        """The point among the working set alone, and the strongest score outside it."""
        point, last = self._solver.solve(mu, theta)
        strongest = float(self._rescore(last.solved)[self.working.outside].max(initial=0))
        self._check.assume(max(mu, strongest), last.solved)
        return point, strongest

    def _rescore(self, solved: np.ndarray, level: float = 0.0) -> np.ndarray:
        self._slopes = self._check.slopes(solved, level)
        self.scores = self._operator.scores(self._slopes)
        return self.scores

    def _admit_violators(self, mu: float, solved: np.ndarray) -> bool:
        if self.admit_above(self._rescore(solved, mu), mu * (1 + _VIOLATION)):
            return True
        self._check.assume(mu, solved)
        return False

    def largest_slope(self) -> float:
        """The largest |xᵀH⁻¹r| of a candidate column, at the last point."""
        return float(np.abs(self._slopes[self._candidates]).max(initial=0))

    def admit_above(self, scores: np.ndarray, level: float) -> bool:
        newcomers = (scores > level).nonzero()[0]
        newcomers = newcomers[self.working.outside[newcomers]]
        if not len(newcomers):
            return False
        if len(newcomers) > (room := _NEWCOMERS + len(self.working.columns)):
            cutoff = np.partition(scores[newcomers], -room)[-room]
            newcomers = newcomers[scores[newcomers] >= cutoff * (1 - TIED)]
        self.working.admit(newcomers)
        return True
