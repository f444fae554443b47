"""One stationary point: alternate the β-step at fixed μ with a Newton step in θ."""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from penmixed.covariance.marginal import Covariance, Solution
from penmixed.covariance.space import Theta
from penmixed.covariance.step import VarianceStep
from penmixed.errors import InputError
from penmixed.solver import kernels
from penmixed.solver.problem import Point, Problem
from penmixed.solver.working_set import WorkingSet

# KKT residuals, in standard errors of the parameters. They do not depend on any unit.
THETA_TOLERANCE = 1e-6
BETA_TOLERANCE = 1e-9
MAX_ITERATIONS = 500
# The most by which rounding may keep θ from its tolerance, when no step improves on it.
_STALL_TOLERANCE = 1e-4
_ARMIJO = 1e-4
# Beyond this ratio of a variance to σ², doubles no longer resolve the likelihood.
_MAX_VARIANCE = 1e13


class Tether(NamedTuple):
    """A spring that pulls one variance parameter to a target."""

    parameter: int
    target: float
    stiffness: float

    def stretch(self, theta: Theta) -> float:
        return float(theta.values[self.parameter]) - self.target


class _Iterate(NamedTuple):
    """β at its optimum for this θ, and the likelihood's derivatives there."""

    theta: Theta
    solution: Solution
    logdet: float
    penalty: float
    beta_optimal: bool
    gradient: np.ndarray
    information: np.ndarray
    residual_df: float


class PointSolver:
    """Keeps the working set and β between calls, so that each call starts warm."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.working = WorkingSet(problem)
        self.scores = np.zeros(len(problem.columns))  # entry scores at the last point
        self._step = VarianceStep(problem.space)
        self._n_free = len(problem.free)
        self._df = len(problem.response) - (self._n_free if problem.reml else 0)
        self._candidates = self.working.outside.copy()
        self._has_candidates = bool(self._candidates.any())
        self._slopes = np.zeros(len(problem.columns))
        self._scale = 0.0
        self._tether: Tether | None = None

    def solve(
        self,
        mu: float,
        theta: Theta,
        *,
        tether: Tether | None = None,
        closed: bool = False,
        tolerance: float = THETA_TOLERANCE,
    ) -> Point:
        """With `closed`, no column outside the working set is looked at."""
        self._tether = tether
        current, converged, collapsed = self._evaluate(mu, theta), False, False
        for _ in range(MAX_ITERATIONS):
            step, residual = self._step.direction(
                current.theta, current.gradient, current.information, tolerance
            )
            if step is not None:
                collapsed = self._has_collapsed(current)
                moved = None if collapsed else self._search(mu, current, step)
                if moved is not None:
                    current = moved
                    continue
            if collapsed or closed or not self.admit_violators(mu, current.solution):
                near = residual <= max(_STALL_TOLERANCE, tolerance)
                converged = near and current.beta_optimal and not collapsed
                break
            current = self._evaluate(mu, current.theta)
        if not converged:
            # Rounding usually stalls a collapse before the limits above are reached.
            collapsed = current.residual_df < 0.1 or not current.theta.values.max(initial=0) < 1e6
        self.solution = current.solution
        return self._point(mu, current, converged, collapsed)

    def solve_null(self) -> Point:
        """The fit of the unpenalised columns alone."""
        space = self.problem.space
        null = self.solve(math.inf, space.start())
        if space.ridges.noise is not None and not null.collapsed:
            null = self.solve(math.inf, space.centered(null.theta))
        if null.collapsed and null.residual_df > 0.5:
            raise InputError(
                "The random effects and unpenalised columns fit the response exactly, so there "
                "is no residual variance. Is the response constant within groups? Then aggregate "
                "to one row per group and drop the random term. Otherwise use fewer random effects."
            )
        return null

    def solve_beta(self, mu: float, covariance: Covariance) -> Solution:
        """The β-step alone, over all columns."""
        self.admit_above(self.scores, mu, room=100)
        while True:
            self._beta_step(mu, covariance)
            solution = covariance.solve(self.working.residual())
            if not self.admit_violators(mu, solution):
                return solution

    def admit_violators(self, mu: float, solution: Solution) -> bool:
        """Check the columns outside the working set, with one product XᵀH⁻¹r."""
        if not self._has_candidates:
            return False
        return self.admit_above(self.rescore(solution), mu * (1 + 1e-10))

    def rescore(self, solution: Solution) -> np.ndarray:
        self._slopes = self.problem.columns.dot(solution.solved)
        self.scores = self.problem.operator.scores(self._slopes)
        return self.scores

    def largest_slope(self) -> float:
        """The largest |xᵀH⁻¹r| of a candidate column, at the last point."""
        return float(np.abs(self._slopes[self._candidates]).max(initial=0))

    def admit_above(self, scores: np.ndarray, level: float, room: int = 10) -> bool:
        newcomers = (scores > level).nonzero()[0]
        newcomers = newcomers[self.working.outside[newcomers]]
        if not len(newcomers):
            return False
        # Among correlated columns, the strongest few usually satisfy the rest.
        room += len(self.working.columns)
        if len(newcomers) > room:
            cutoff = np.partition(scores[newcomers], -room)[-room]
            newcomers = newcomers[scores[newcomers] >= cutoff * (1 - 1e-9)]
        self.working.admit(newcomers)
        return True

    def _beta_step(self, mu: float, covariance: Covariance) -> tuple[np.ndarray, float, bool]:
        working, n_free = self.working, self._n_free
        gram = covariance.gram(working.products, working.sums)
        kernels.eliminate_free(gram, n_free)
        penalty, optimal, unexplained = 0.0, True, gram[n_free, n_free]
        if len(working.columns) and unexplained > 0:
            scale = self._scale or unexplained / self._df
            tolerance = BETA_TOLERANCE * math.sqrt(scale) + 1e-15 * math.sqrt(unexplained)
            penalty, optimal = self.problem.operator.minimize(
                gram, working.coef, working.columns, mu, tolerance
            )
        kernels.recover_free(gram, n_free, working.coef)
        return gram, penalty, optimal

    def _evaluate(self, mu: float, theta: Theta) -> _Iterate:
        covariance = Covariance(self.problem.space, theta)
        gram, penalty, optimal = self._beta_step(mu, covariance)
        solution = covariance.solve(self.working.residual())
        self._scale = scale = solution.quadratic / self._df
        traces, logdet = covariance.traces(), covariance.logdet
        residual_df = len(solution.solved) - float(traces.dot(theta.values))
        if self.problem.reml and math.isfinite(scale):
            root = np.triu(gram[: self._n_free, : self._n_free])
            logdet += 2 * float(np.log(root.diagonal()).sum())
            for column in solve_triangular(root, self.problem.free, trans="T"):
                traces -= covariance.sensitivity(covariance.solve(column.copy()))[0]
        slopes, information = covariance.sensitivity(solution)
        ridges = self.problem.space.ridges
        gauge = traces.copy() if ridges.exist else None
        kernels.profile_scale(traces, slopes, information, scale, self._df)
        if gauge is not None:
            ridges.hold(theta.values, gauge, traces, information)
        if tether := self._tether:
            traces[tether.parameter] += tether.stiffness * tether.stretch(theta)
            information[tether.parameter, tether.parameter] += tether.stiffness
        return _Iterate(theta, solution, logdet, penalty, optimal, traces, information, residual_df)

    def _search(self, mu: float, current: _Iterate, step: np.ndarray) -> _Iterate | None:
        """Backtrack along the projected step; None if nothing is gained."""
        space, coef, origin = self.problem.space, self.working.coef.copy(), current.theta.values
        length = 1.0
        if (reach := math.hypot(*step.tolist())) > 1:
            length = min(1.0, 10 * (1 + math.hypot(*origin.tolist())) / reach)
        for attempt in range(30):
            trial = self._evaluate(mu, space.project(origin + length * step))
            move = trial.theta.values - origin
            before, after = current.gradient.dot(move), trial.gradient.dot(move)
            # On a short step the two slopes show the gain better than rounded function values.
            if -1 < before < 0 and after < -0.9 * before and self._rise(current, trial) < 0.01:
                self._step.learn(move, trial.gradient - current.gradient, trial.information)
                return trial
            self._step.forget()
            # With a penalty the merit shifts between iterations, and its small gains can cycle.
            telling = before <= -1 or (before < 0 and (attempt > 3 or not trial.penalty))
            if telling and self._rise(current, trial) <= _ARMIJO * before - 1e-12 * self._df:
                return trial
            self.working.coef[:], self._scale = coef, current.solution.quadratic / self._df
            length *= 0.3
        return None

    def _rise(self, current: _Iterate, trial: _Iterate) -> float:
        """Change in ½ log|H| + ½ n log(rᵀH⁻¹r + 2P − 2P₀), with P₀ the current penalty.

        The β-step minimises this merit exactly, and its gradient in θ is the likelihood's.
        """
        total = trial.solution.quadratic + 2 * (trial.penalty - current.penalty)
        ratio = max(total / current.solution.quadratic, 1e-300)
        rise = trial.logdet - current.logdet + self._df * math.log(ratio)
        if tether := self._tether:
            before, after = tether.stretch(current.theta), tether.stretch(trial.theta)
            rise += tether.stiffness * (after**2 - before**2)
        return 0.5 * rise

    def _has_collapsed(self, current: _Iterate) -> bool:
        return (
            current.residual_df < 1e-4 or not max(current.theta.variances.tolist()) < _MAX_VARIANCE
        )

    def _point(self, mu: float, last: _Iterate, converged: bool, collapsed: bool) -> Point:
        coef = self.working.coef[self.working.start :]
        active = coef.nonzero()[0]
        scale, solved = last.solution.quadratic / self._df, last.solution.solved
        return Point(
            mu=mu,
            theta=last.theta,
            free_coef=self.working.coef[: self._n_free].copy(),
            columns=self.working.columns[active],
            coef=coef[active],
            scale=scale,
            llf=-0.5 * (self._df * (math.log(2 * math.pi * scale) + 1) + last.logdet),
            residual_df=last.residual_df,
            slope_noise=math.sqrt(solved.dot(solved)),
            converged=converged,
            collapsed=collapsed,
        )
