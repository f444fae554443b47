"""Maximum likelihood for one subset of the candidates after another."""

import math
from collections.abc import Sequence

import numpy as np

from penmixed.covariance.theta import Theta
from penmixed.errors import InputError
from penmixed.response.baseline import with_free_baseline
from penmixed.solver.point import PointSolver, Solved
from penmixed.solver.problem import THETA_TOLERANCE, Point, Problem
from penmixed.subsets.whitened import Whitened

_EXPANSION_TOLERANCE, _LEAST_WEIGHT = 0.01, 1e-6


class SubsetFitter:
    def __init__(self, problem: Problem) -> None:
        self.problem, self._solver = problem, PointSolver(problem)

    def null(self) -> Point:
        self._solver.working.restrict(np.empty(0, dtype=np.int64))
        point = self._solver.solve_null().point
        if self._solver.problem.response.has_wild_offset and not point.converged:
            raise InputError(
                "The offset spans so wide a range that no model can be fitted. It is added to the "
                "linear predictor as it is, so an exposure needs its log: offset(log(exposure))."
            )
        return point._replace(mu=0.0)

    def solve(
        self,
        columns: Sequence[int] | np.ndarray,
        theta: Theta,
        tolerance: float = THETA_TOLERANCE,
        max_variance: float = math.inf,
    ) -> Solved:
        """The log-likelihood is right to half the square of the `tolerance`."""
        self._solver.working.restrict(np.array(columns, dtype=np.int64))
        theta = self.problem.space.centered(theta)
        return self._solver.solve(0.0, theta, tolerance=tolerance, max_variance=max_variance)

    def whitened(
        self, columns: np.ndarray, theta: Theta, max_variance: float = math.inf
    ) -> Whitened:
        """Exact where least squares is; otherwise an expansion about the fit of `columns`."""
        problem = self.problem
        if problem.response.has_scale:
            return Whitened(problem, problem.space.covariance(theta), problem.target)
        point, last = self.solve(columns, theta, _EXPANSION_TOLERANCE, max_variance)
        assert last.mode is not None
        response, weights = last.mode.working(_LEAST_WEIGHT)
        covariance = problem.space.weighted(last.mode.covariance.theta, weights)
        covariance, residual = with_free_baseline(last.mode, covariance, response - last.mode.fixed)
        whitened = Whitened(
            problem, covariance, last.mode.fixed - problem.response.offset + residual
        )
        left = whitened.given(columns.tolist())
        whitened.anchor = point.llf + (left.rss if left else whitened.total) / 2
        return whitened
