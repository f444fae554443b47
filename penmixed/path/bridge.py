"""The stationary points between two that a grid in μ jumps between.

A column that is constant within groups competes with the random intercept. As it enters, the
variance falls, H⁻¹ gives all such columns more weight, and more of them enter. The stationary
points then run towards larger μ for a while, and are saddles for a solver that holds μ fixed.
Holding the variance instead, and solving for μ, finds them.
"""

import math
from collections.abc import Iterator
from functools import cache

import numpy as np

from penmixed.path.entrance import Entrance
from penmixed.path.pool import FullPass
from penmixed.solver.point import Tether
from penmixed.solver.problem import Point

# Relative to the information: enough to outweigh a saddle's negative curvature.
_STIFFNESS = 20
_SLACK = 2.0  # what may be left of the tether's force, over the problem's tolerance
_MAX_FAILURES = 4


class Bridge:
    def __init__(self, check: FullPass, spacing: float) -> None:
        """`spacing` is the grid's step in log μ."""
        self._check, self._problem, self._reach = check, check.problem, check.problem.space.reach
        self._spacing, self._jump = min(spacing, 0.5), min(max(2.5 * spacing, 0.2), 1.0)
        self._solver: Entrance | None = None

    def _heights(self, point: Point) -> np.ndarray:
        return self._problem.space.heights(point.theta)

    def is_needed(self, start: Point, end: Point) -> bool:
        if end.degeneracy or len(end.columns) == len(start.columns) or not len(self._reach):
            return False
        change = self._heights(end) - self._heights(start)
        if len(end.columns) < len(start.columns):
            # Variances rise along any path, since σ² falls; a jump also expels columns.
            return bool(change.max() > 2 * self._jump)
        several = len(end.columns) > len(start.columns) + self._problem.operator.is_concave
        return several and bool(change.min() < -self._jump)

    def cross(self, start: Point, end: Point) -> Iterator[Point]:
        """The points after `start`. The last is at the μ of `end`, and is `end` if convex."""
        last = start
        if self._problem.operator.is_concave:
            for last in self._column_by_column(start, end.mu):
                yield last
            if last.mu == end.mu:
                return
        if last is start:
            for last in self._along_a_variance(start, end, depth=2):
                yield last
        # Past its last turn, the path falls in μ again, from higher up than it left off.
        count = round(math.log(last.mu / end.mu) / self._spacing)
        for mu in np.geomspace(last.mu, end.mu, max(count, 1) + 1)[1:-1].tolist():
            last = self._from(last).solve(mu, last.theta)
            if last.converged:
                yield last
        yield end

    def _from(self, point: Point) -> Entrance:
        self._solver = self._solver or Entrance(self._check)
        self._solver.working.restrict(point.columns)
        self._solver.working.assign(point.columns, point.coef)
        return self._solver

    def _along_a_variance(self, start: Point, end: Point, depth: int) -> Iterator[Point]:
        first, final = self._heights(start), self._heights(end)
        falls = len(end.columns) > len(start.columns)
        k = int(np.argmax(first - final if falls else final - first))
        count = math.ceil(abs(final[k] - first[k]) / self._spacing)
        last, drift, failures = start, 0.0, 0
        for height in np.linspace(first[k], final[k], count + 1)[1:-1].tolist():
            point = self._at_height(last, k, height, drift, falls)
            if point is None:
                if (failures := failures + 1) == _MAX_FAILURES:
                    return
                continue
            if depth and not failures and self.is_needed(last, point):
                yield from self._along_a_variance(last, point, depth - 1)
            drift, last, failures = math.log(point.mu / last.mu), point, 0
            yield point

    def _at_height(
        self, near: Point, k: int, height: float, drift: float, falls: bool
    ) -> Point | None:
        """Tether parameter k there, and find the μ at which the tether goes slack."""
        from scipy.optimize import brentq

        solver, space, reach = self._from(near), self._problem.space, float(self._reach[k])
        # Each group gives half a unit of information on the height.
        information = space.n_groups[k] / 2 * (reach / math.exp(height)) ** 2
        tether = Tether(k, math.expm1(height) / reach, _STIFFNESS * information)
        values = near.theta.values.copy()
        values[k] = tether.target
        latest, tolerance = near._replace(theta=space.project(values)), self._problem.tolerance

        @cache
        def pull(log_mu: float) -> float:
            """Positive if the parameter is drawn onward, which a larger μ checks."""
            nonlocal latest
            latest = solver.solve(
                math.exp(log_mu), latest.theta, tether=tether, tolerance=tolerance / 10
            )
            force = tether.stiffness * tether.stretch(latest.theta) / math.sqrt(information)
            return 0.0 if abs(force) < _SLACK * tolerance else -force if falls else force

        here, stride = math.log(near.mu) + drift, 0.02
        while pull(here):
            there = here + math.copysign(stride, pull(here))
            if pull(there) * pull(here) <= 0:
                here = brentq(pull, here, there, xtol=1e-13, maxiter=30, disp=False)
                break
            if (stride := 2 * stride) > 2 or not latest.converged:
                return None
            here = there
        return latest if not pull(here) and latest.converged else None

    def _column_by_column(self, start: Point, final_mu: float) -> Iterator[Point]:
        """A concave penalty lets a column in at its full size, and holds it under a larger μ.

        So admit the strongest column alone, then raise μ until no other wants to follow.
        """
        last, width, seen = start, 1, {frozenset(start.columns.tolist())}
        for _ in range(len(self._problem.target)):
            solver = self._from(last)
            solver.solve_closed(last.mu, last.theta)
            scores = solver.scores.copy()
            scores[last.columns] = 0.0
            newcomers = np.argsort(-scores, kind="stable")[:width]
            mu = max(0.99 * min(scores[newcomers[-1]], last.mu), final_mu)
            solver.working.admit(np.sort(newcomers[scores[newcomers] > 0]))
            point = self._held_back(solver, mu, last)
            if point is None or (frozenset(point.columns.tolist()) in seen and point.mu >= last.mu):
                if (width := 2 * width) > 8:
                    return
                continue
            if frozenset(point.columns.tolist()) not in seen or point.mu == final_mu:
                yield point
            if point.mu == final_mu:
                return
            seen.add(frozenset(point.columns.tolist()))
            last, width = point, 1

    def _held_back(self, solver: Entrance, mu: float, near: Point) -> Point | None:
        for _ in range(10):
            near, strongest = solver.solve_closed(mu, near.theta)
            if strongest <= mu or not near.converged:
                return near if near.converged else None
            mu = 1.01 * strongest
        return None
