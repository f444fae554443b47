"""Maximum likelihood for one subset of the candidates after another."""

from collections.abc import Sequence

import numpy as np

from penmixed.covariance.marginal import Covariance
from penmixed.covariance.theta import Theta
from penmixed.solver.generalized import LaplaceProfile
from penmixed.solver.point import THETA_TOLERANCE, PointSolver
from penmixed.solver.problem import Point, Problem
from penmixed.subsets.whitened import Whitened


class SubsetFitter:
    def __init__(self, problem: Problem) -> None:
        self.problem, self._solver = problem, PointSolver(problem)

    def null(self) -> Point:
        self._solver.working.restrict(np.empty(0, dtype=np.int64))
        return self._solver.solve_null()._replace(mu=0.0)

    def distrust_growth_from(self, null: Theta | None) -> None:
        """Until called with None, a fit collapses early if it separates binary rows in groups."""
        if isinstance(self._solver.profile, LaplaceProfile):
            self._solver.profile.distrust_growth_from(null)

    def fit(
        self, columns: Sequence[int] | np.ndarray, theta: Theta, tolerance: float = THETA_TOLERANCE
    ) -> Point:
        """The log-likelihood is right to half the square of the `tolerance`."""
        self._solver.working.restrict(np.array(columns, dtype=np.int64))
        theta = self.problem.space.centered(theta)
        self._last = self._solver.solve(0.0, theta, closed=True, tolerance=tolerance)
        return self._last

    def state(self) -> tuple[np.ndarray, Covariance]:
        """H⁻¹r and H, at the last fit."""
        profile = self._solver.profile
        if isinstance(profile, LaplaceProfile) and profile.mode:
            return self._solver.solved, profile.mode.covariance
        return self._solver.solved, self.problem.space.covariance(self._last.theta)

    def whitened(self, columns: np.ndarray, theta: Theta) -> Whitened:
        """Exact for a Gaussian response; for others, an expansion about the fit of `columns`."""
        problem, profile = self.problem, self._solver.profile
        if not isinstance(profile, LaplaceProfile):
            return Whitened(problem, problem.space.covariance(theta), problem.response)
        llf, mode = self.fit(columns, theta, 0.01).llf, profile.mode
        assert mode is not None and problem.likelihood is not None
        # Weights that vanish under separation would leave the Gram matrix without a root.
        weights = np.maximum(mode.terms.weights, 1e-6)
        covariance = Covariance(problem.space, mode.covariance.theta, weights)
        response = mode.eta + mode.terms.slope / weights - mode.shift - problem.likelihood.offset
        whitened = Whitened(problem, covariance, response)
        left = whitened.given(columns.tolist())
        whitened.anchor = llf + (left.rss if left else whitened.total) / 2
        return whitened
