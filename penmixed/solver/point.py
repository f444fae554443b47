"""One stationary point: alternate the β-step at fixed μ with a Newton step in θ."""

import math
from typing import NamedTuple

import numpy as np

from penmixed.covariance.step import VarianceStep
from penmixed.covariance.theta import Theta
from penmixed.errors import InputError
from penmixed.path.pool import Pool
from penmixed.solver.gaussian import GaussianProfile
from penmixed.solver.generalized import LaplaceProfile
from penmixed.solver.problem import Iterate, Point, Problem
from penmixed.solver.working_set import WorkingSet

# KKT residuals, in standard errors of the parameters. They do not depend on any unit.
THETA_TOLERANCE = 1e-6
MAX_ITERATIONS = 500
# The most by which rounding may keep θ from its tolerance, when no step improves on it.
_STALL_TOLERANCE = 1e-4
_ARMIJO = 1e-4
# A β-step that has to iterate is this much more accurate than θ is at the time.
_LEAD, _FIRST_ACCURACY = 0.003, 1e-3


class Tether(NamedTuple):
    """A spring that pulls one variance parameter to a target."""

    parameter: int
    target: float
    stiffness: float

    def stretch(self, theta: Theta) -> float:
        return float(theta.values[self.parameter]) - self.target


class PointSolver:
    """Keeps the working set and β between calls, so that each call starts warm."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.working = WorkingSet(problem)
        kind = LaplaceProfile if problem.likelihood else GaussianProfile
        self.profile: LaplaceProfile | GaussianProfile = kind(problem, self.working)
        self.scores = np.zeros(len(problem.columns))  # entry scores at the last point
        self._step = VarianceStep(problem.space)
        self._candidates = self.working.outside.copy()
        self._has_candidates = bool(self._candidates.any())
        self._slopes = np.zeros(len(problem.columns))
        self._tether: Tether | None = None

    def solve(
        self,
        mu: float,
        theta: Theta,
        *,
        tether: Tether | None = None,
        closed: bool = False,
        tolerance: float = THETA_TOLERANCE,
        limit: float = math.inf,
    ) -> Point:
        """With `closed`, no column outside the working set is looked at.

        Once more than `limit` columns are selected, the point is returned as it stands.
        """
        self._tether, self._accuracy = tether, _FIRST_ACCURACY
        current, converged, collapsed = self._evaluate(mu, theta), False, False
        failures = 0
        for _ in range(MAX_ITERATIONS):
            step, residual = self._step.direction(
                current.theta, current.gradient, current.information, tolerance
            )
            was_final = self._accuracy <= tolerance / 2
            self._accuracy = min(max(_LEAD * residual, tolerance / 2), _FIRST_ACCURACY)
            if step is not None:
                collapsed = self.profile.is_degenerate(mu, current)
                # A β-step that fails twice running is slow, and will not recover.
                failures = failures + 1 if current.beta_error == math.inf else 0
                moved = None if collapsed or failures > 1 else self._search(mu, current, step)
                if moved is not None:
                    current = moved
                    continue
            if not (collapsed or was_final) and tolerance < current.beta_error < math.inf:
                self._accuracy = tolerance / 2
            elif (
                len(self.working.columns) > limit
                and np.count_nonzero(self.working.coef) > limit + self.working.start
            ):
                return self._point(mu, current, False, collapsed)
            elif collapsed or closed or not self.admit_violators(mu, current.solved):
                worst = max(residual, current.beta_error)
                converged = worst <= max(_STALL_TOLERANCE, tolerance) and not collapsed
                break
            current = self._evaluate(mu, current.theta)
        if not converged or self.problem.likelihood:
            collapsed = self.profile.is_degenerate(mu, current, stalled=True)
        self.solved = current.solved
        return self._point(mu, current, converged and not collapsed, collapsed)

    def solve_null(self) -> Point:
        """The fit of the unpenalised columns alone."""
        space = self.problem.space
        null = self.solve(math.inf, space.start())
        if space.ridges.noise is not None and not null.collapsed:
            null = self.solve(math.inf, space.centered(null.theta))
        if null.collapsed and null.residual_df > 0.5 and not self.problem.likelihood:
            raise InputError(
                "The random effects and unpenalised columns fit the response exactly, so there "
                "is no residual variance. Is the response constant within groups? Then aggregate "
                "to one row per group and drop the random term. Otherwise use fewer random effects."
            )
        return null

    def admit_violators(self, mu: float, solved: np.ndarray) -> bool:
        """Check the columns outside the working set, with one product XᵀH⁻¹r."""
        if not self._has_candidates:
            return False
        admitted = self.admit_above(self.rescore(solved), mu * (1 + 1e-10))
        if not admitted:
            self.vouch_for(mu, solved)
        return admitted

    def vouch_for(self, mu: float, solved: np.ndarray) -> None:
        """No score exceeds μ here. A pool has seen only some columns, and checks the rest later."""
        if isinstance(self.problem.columns, Pool):
            self.problem.columns.promise(mu, solved)

    def rescore(self, solved: np.ndarray) -> np.ndarray:
        self._slopes = self.problem.columns.dot(solved)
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

    def _evaluate(self, mu: float, theta: Theta) -> Iterate:
        iterate = self.profile.evaluate(mu, theta, self._accuracy)
        if (ridges := self.problem.space.ridges).exist:
            ridges.hold(theta.values, iterate.traces, iterate.gradient, iterate.information)
        if tether := self._tether:
            iterate.gradient[tether.parameter] += tether.stiffness * tether.stretch(theta)
            iterate.information[tether.parameter, tether.parameter] += tether.stiffness
        return iterate

    def _search(self, mu: float, current: Iterate, step: np.ndarray) -> Iterate | None:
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
            if telling and self._rise(current, trial) <= _ARMIJO * before - 1e-12 * space.n_rows:
                return trial
            self.working.coef[:] = coef
            self.profile.return_to(current)
            length *= 0.3
        return None

    def _rise(self, current: Iterate, trial: Iterate) -> float:
        rise = self.profile.rise(current, trial)
        if tether := self._tether:
            before, after = tether.stretch(current.theta), tether.stretch(trial.theta)
            rise += tether.stiffness * (after**2 - before**2) / 2
        return rise

    def _point(self, mu: float, last: Iterate, converged: bool, collapsed: bool) -> Point:
        coef = self.working.coef[self.working.start :]
        active = coef.nonzero()[0]
        return Point(
            mu=mu,
            theta=last.theta,
            free_coef=self.working.coef[: self.working.start - 1].copy(),
            columns=self.working.columns[active],
            coef=coef[active],
            scale=last.scale,
            llf=last.llf,
            residual_df=last.residual_df,
            slope_noise=math.sqrt(last.solved.dot(last.solved)),
            converged=converged,
            collapsed=collapsed,
        )
