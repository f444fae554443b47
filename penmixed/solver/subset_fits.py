"""Maximum likelihood for one subset of the candidates after another."""

from collections.abc import Sequence

import numpy as np

from penmixed.covariance.marginal import Covariance
from penmixed.covariance.space import Theta
from penmixed.solver.point import THETA_TOLERANCE, PointSolver
from penmixed.solver.problem import Point, Problem
from penmixed.solver.whitened import Whitened


class SubsetFitter:
    def __init__(self, problem: Problem) -> None:
        self.problem, self._solver = problem, PointSolver(problem)

    def null(self) -> Point:
        self._solver.working.restrict(np.empty(0, dtype=np.int64))
        return self._solver.solve_null()._replace(mu=0.0)

    def fit(
        self, columns: Sequence[int] | np.ndarray, theta: Theta, tolerance: float = THETA_TOLERANCE
    ) -> Point:
        """The log-likelihood is right to half the square of the `tolerance`."""
        self._solver.working.restrict(np.array(columns, dtype=np.int64))
        theta = self.problem.space.centered(theta)
        return self._solver.solve(0.0, theta, closed=True, tolerance=tolerance)

    def whitened(self, theta: Theta) -> Whitened:
        return Whitened(self.problem, Covariance(self.problem.space, theta), self.problem.response)
