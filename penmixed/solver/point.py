"""One stationary point: alternate the β-step at fixed μ with a Newton step in θ."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from penmixed.covariance.lags import Lags
from penmixed.covariance.step import VarianceStep
from penmixed.covariance.theta import Theta
from penmixed.errors import InputError
from penmixed.solver.filling import Filling
from penmixed.solver.gaussian import GaussianProfile
from penmixed.solver.generalized import LaplaceProfile
from penmixed.solver.problem import THETA_TOLERANCE, Iterate, Point, Problem
from penmixed.solver.working_set import WorkingSet

MAX_ITERATIONS = 500
_IMPATIENT_ITERATIONS = 30
# The most by which rounding may keep θ from its tolerance, when no step improves on it.
_STALL_TOLERANCE = 1e-4
# A β-step that has to iterate is this much more accurate than θ is at the time.
_LEAD, _FIRST_ACCURACY = 0.003, 1e-3
# The line search: Armijo's share of the promised gain, and how a step shrinks to below rounding.
_ARMIJO, _SHRINKAGE, _MAX_ATTEMPTS = 1e-4, 0.3, 30
_MAX_GROWTH = 10  # of θ in one step, over which the information can still be trusted
# A short step passes on its slopes, if it overshoots by less than this and costs no more than that.
_OVERSHOOT, _HARMLESS_RISE = 0.9, 0.01
# With more degrees of freedom left, a σ² of zero comes from the data, and not from their number.
_SPARE_DF = 0.5
_TIE = 1e-7  # in llf

# Gets μ and H⁻¹r, and says whether it has added columns to the working set.
Admit = Callable[[float, np.ndarray], bool]


class Tether(NamedTuple):
    """A spring that pulls one variance parameter to a target."""

    parameter: int
    target: float
    stiffness: float

    def stretch(self, theta: Theta) -> float:
        return float(theta.values[self.parameter]) - self.target


class Solved(NamedTuple):
    point: Point
    last: Iterate  # has vectors by row, which are too long to keep for a whole path


class _Goal(NamedTuple):
    mu: float
    tether: Tether | None
    accuracy: float  # of the β-step


def _profile_of(problem: Problem, working: WorkingSet) -> GaussianProfile | LaplaceProfile:
    if not problem.response.has_scale:
        return LaplaceProfile(problem, working)
    if problem.response.tamed is None:
        return GaussianProfile(problem, working)
    from penmixed.solver.student import StudentProfile  # it needs SciPy's special functions

    return StudentProfile(problem, working)


class PointSolver:
    """Each call starts warm, from the columns and the β in the working set."""

    def __init__(self, problem: Problem, working: WorkingSet | None = None) -> None:
        self.problem, self.working = problem, working or WorkingSet(problem)
        self._profile = _profile_of(problem, self.working)
        self._step = VarianceStep(problem.space)
        self._filling = Filling(problem, self.working) if problem.fill_variances else None

    def solve(
        self,
        mu: float,
        theta: Theta,
        admit: Admit | None = None,
        *,
        tether: Tether | None = None,
        tolerance: float | None = None,
        limit: float = math.inf,
        max_variance: float = math.inf,
    ) -> Solved:
        """Without `admit`, no column outside the working set is looked at.

        Once more than `limit` columns are selected, the point is returned as it stands. Past
        `max_variance`, it is degenerate.
        """

        def is_degenerate(stalled: bool) -> bool:
            is_past = max_variance < math.inf and (current.theta.variances >= max_variance).any()
            return bool(is_past) or self._profile.is_degenerate(mu, current, stalled=stalled)

        tolerance = tolerance or self.problem.tolerance
        goal, working = _Goal(mu, tether, _FIRST_ACCURACY), self.working
        current, converged, degenerate, failures = self._evaluate(goal, theta), False, False, 0
        may_escape = tether is None
        if filling := self._filling:
            filling.start()
        impatient = self.problem.response.has_wild_offset
        for _ in range(_IMPATIENT_ITERATIONS if impatient else MAX_ITERATIONS):
            step, residual = self._step.direction(
                current.theta, current.gradient, current.information, tolerance
            )
            was_final = goal.accuracy <= tolerance / 2
            goal = _Goal(mu, tether, min(max(_LEAD * residual, tolerance / 2), _FIRST_ACCURACY))
            renewed = filling and filling.renewed(current, residual, tolerance)
            if renewed and not is_degenerate(False):
                current = self._evaluate(goal, renewed)
                continue
            if step is not None:
                degenerate = is_degenerate(False)
                # A β-step that fails twice running is slow, and will not recover.
                failures = failures + 1 if current.beta_error == math.inf else 0
                moved = None if degenerate or failures > 1 else self._search(goal, current, step)
                if moved is not None:
                    current = moved
                    continue
            if not (degenerate or was_final) and tolerance < current.beta_error < math.inf:
                goal = _Goal(mu, tether, tolerance / 2)
            elif (
                len(working.columns) > limit
                and np.count_nonzero(working.coef) > limit + working.start
            ):
                return self._solved(mu, current, False, degenerate)
            elif degenerate or admit is None or not admit(mu, current.solved):
                if may_escape and not degenerate and (moved := self._escape(goal, current)):
                    current, may_escape = moved, False
                    continue
                worst = max(residual, current.beta_error)
                converged = worst <= max(_STALL_TOLERANCE, tolerance) and not degenerate
                break
            current = self._evaluate(goal, current.theta)
        degenerate = is_degenerate(not converged)
        return self._solved(mu, current, converged and not degenerate, degenerate)

    def solve_null(
        self,
        start: Theta | None = None,
        tolerance: float = THETA_TOLERANCE,
        max_variance: float = math.inf,
    ) -> Solved:
        """The fit of the unpenalised columns alone."""
        space = self.problem.space
        null = self.solve(
            math.inf, start or space.start(), tolerance=tolerance, max_variance=max_variance
        )
        if space.ridges.noise is not None and not null.point.degeneracy:
            null = self.solve(math.inf, space.centered(null.point.theta))
        if space.lags and not null.point.degeneracy:
            null = self._best_autocorrelation(null, space.lags)
        if null.point.degeneracy == "collapsed" and null.point.residual_df > _SPARE_DF:
            raise InputError(
                "The random effects and unpenalised columns fit the response exactly, so there "
                "is no residual variance. Is the response constant within groups? Then aggregate "
                "to one row per group and drop the random term. Otherwise use fewer random effects."
            )
        return null

    def _best_autocorrelation(self, best: Solved, lags: Lags) -> Solved:
        """With unequal lags, the likelihood can have several maxima."""
        values, coef = best.point.theta.values, self.working.coef.copy()
        for kappa in lags.other_starts(values[-1]):
            other = self.solve(math.inf, self.problem.space.project(np.append(values[:-1], kappa)))
            gain = other.point.llf - best.point.llf
            if other.point.converged and gain > (_TIE if best.point.converged else -_TIE):
                best, coef = other, self.working.coef.copy()
        self.working.coef[:] = coef
        return best

    def _escape(self, goal: _Goal, current: Iterate) -> Iterate | None:
        """An autocorrelation can show only once columns have taken their part of the response."""
        space, values, coef = self.problem.space, current.theta.values, self.working.coef.copy()
        for kappa in space.lags.escapes(values[-1]) if space.lags else ():
            trial = self._evaluate(goal, space.project(np.append(values[:-1], kappa)))
            if self._profile.rise(current, trial) < -_TIE:
                self._step.forget()
                return trial
            self.working.coef[:] = coef
            self._profile.return_to(current)
        return None

    def _evaluate(self, goal: _Goal, theta: Theta) -> Iterate:
        theta = self._filling.attached(theta) if self._filling else theta
        iterate = self._profile.evaluate(goal.mu, theta, goal.accuracy)
        if (ridges := self.problem.space.ridges).exist:
            ridges.hold(theta.values, iterate.traces, iterate.gradient, iterate.information)
        if lags := self.problem.space.lags:
            iterate.information[-1, -1] += lags.bend(theta.values[-1])
        if tether := goal.tether:
            iterate.gradient[tether.parameter] += tether.stiffness * tether.stretch(theta)
            iterate.information[tether.parameter, tether.parameter] += tether.stiffness
        return iterate

    def _search(self, goal: _Goal, current: Iterate, step: np.ndarray) -> Iterate | None:
        """Backtrack along the projected step; None if nothing is gained."""
        space, coef, origin = self.problem.space, self.working.coef.copy(), current.theta.values
        length, rounding = 1.0, 1e-12 * space.n_rows
        if (reach := math.hypot(*step.tolist())) > 1:
            length = min(1.0, _MAX_GROWTH * (1 + math.hypot(*origin.tolist())) / reach)
        for attempt in range(_MAX_ATTEMPTS):
            trial = self._evaluate(goal, space.project(origin + length * step))
            move, rise = trial.theta.values - origin, self._profile.rise(current, trial)
            if tether := goal.tether:
                stretches = tether.stretch(trial.theta) ** 2 - tether.stretch(current.theta) ** 2
                rise += tether.stiffness * stretches / 2
            before, after = current.gradient.dot(move), trial.gradient.dot(move)
            # On a short step the two slopes show the gain better than rounded function values.
            if -1 < before < 0 and after < -_OVERSHOOT * before and rise < _HARMLESS_RISE:
                self._step.learn(move, trial.gradient - current.gradient, trial.information)
                return trial
            self._step.forget()
            # With a penalty the merit shifts between iterations, and its small gains can cycle.
            telling = before <= -1 or (before < 0 and (attempt > 3 or not trial.penalty))
            if telling and rise <= _ARMIJO * before - rounding:
                return trial
            self.working.coef[:] = coef
            self._profile.return_to(current)
            if attempt > 1 and current.beta_error == trial.beta_error == math.inf:
                break  # the step leads back to where β could not be found
            length *= _SHRINKAGE
        return None

    def _solved(self, mu: float, last: Iterate, converged: bool, degenerate: bool) -> Solved:
        coef = self.working.coef[self.working.start :]
        active = coef.nonzero()[0]
        point = Point(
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
            degeneracy=self.problem.response.degeneracy if degenerate else None,
        )
        return Solved(point, last)
