"""The path in μ = λσ², and where it ends.

λ itself cannot serve as the parameter: σ² falls as columns enter, so λ is not monotone. Where μ
is not monotone either, a `Bridge` supplies the steps that its grid would jump over.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import count
from operator import add, sub
from typing import Literal, NamedTuple, TypeVar

import numpy as np

from penmixed.covariance.theta import Theta
from penmixed.errors import InputError
from penmixed.path.bridge import Bridge
from penmixed.path.cut import Cut
from penmixed.path.entrance import Entrance
from penmixed.path.pool import FullPass, check_for
from penmixed.runtime.progress import Progress
from penmixed.solver.problem import Point, Problem

GRID_SPAN = 1e-4  # the last μ of the grid, relative to the first
_SMALLEST_MU = 1e-13  # likewise, where rounding takes over
_HOPELESS_SURPLUS = 100

Ending = Literal["complete", "cut", "hopeless", "exact"]
Outcome = TypeVar("Outcome")


class Path(NamedTuple):
    points: list[Point]
    ending: Ending
    beyond: Point | None = None  # the first point past the cut
    bridged: frozenset[float] = frozenset()  # the values of μ that are not on the grid


def _room_after(point: Point) -> int:
    return 2 * len(point.columns) + 150


class _Trend:
    """Extrapolates an evenly spaced sequence by as many backward differences as keep shrinking."""

    def __init__(self, first: np.ndarray) -> None:
        self._differences, self.forecast = [first.tolist()], first

    def extend(self, value: np.ndarray) -> None:
        # Lists, since for a few parameters NumPy's overhead would dominate.
        forecast = value.tolist()
        differences, bound = [forecast], 0.3 * math.hypot(*forecast)
        for earlier in self._differences[:5]:
            differences.append(change := list(map(sub, differences[-1], earlier)))
            if (size := math.hypot(*change)) >= bound:
                break
            forecast, bound = list(map(add, forecast, change)), size
        self._differences, self.forecast = differences, np.array(forecast)


class PathTracer:
    def __init__(self, check: FullPass, max_selected: int | None = None) -> None:
        self.problem = problem = check.problem
        self.cut, self.check, self._solver = Cut(problem, max_selected), check, Entrance(check)
        null = self._solver.null()
        enters = self._solver.largest_slope() > 1e-10 * null.slope_noise
        self.null = null._replace(mu=float(self._solver.scores.max()) if enters else 0.0)
        self.max_variance = problem.response.variance_limit(null.theta)  # unless a λ is asked for
        self._weights = problem.operator.weights[np.isfinite(problem.operator.weights)]

    def grid(self, n_steps: int) -> Iterator[float]:
        """Log-spaced values after the null model's; it goes on for as long as a caller asks."""
        for k in count(1):
            ratio = GRID_SPAN ** (k / (n_steps - 1))
            if ratio < _SMALLEST_MU or self.null.mu == 0:
                return
            yield self.null.mu * ratio

    def bridge(self, n_steps: int) -> Bridge:
        return Bridge(self.check, -math.log(GRID_SPAN) / (n_steps - 1))

    def walk(self, n_steps: int, max_variance: float = math.inf) -> Iterator[tuple[Point, bool]]:
        """The path after the null model, and whether each point is on the grid."""
        mus, bridge, last = self.grid(n_steps), self.bridge(n_steps), self.null
        follow = partial(self.follow, mus, patient=False, max_variance=max_variance)
        points = follow()
        while (point := next(points, None)) is not None:
            unfinished = not point.converged and len(point.columns) > _room_after(last)
            if not (unfinished or bridge.is_needed(last, point)):
                yield (last := point), True
                continue
            start = last
            for last in bridge.cross(start, point) if bridge.is_needed(start, point) else [point]:
                if last is point and unfinished:
                    last = self.solve_from(point, point.mu)
                yield last, last.mu == point.mu
            if last is not point:
                points = follow(self.solve_from(last, last.mu))

    def follow(
        self,
        mus: Iterable[float],
        start: Point | None = None,
        *,
        patient: bool = True,
        max_variance: float = math.inf,
    ) -> Iterator[Point]:
        """Points at falling μ. Extrapolation predicts θ and the columns about to enter.

        Unless `patient`, a point that runs away is left unfinished: a path may well end before it.
        """
        solver, space = self._solver, self.problem.space
        before = last = start or self.null
        earlier_scores, trend = solver.scores, _Trend(last.theta.values)
        for mu in mus:
            if mu >= self.null.mu:
                yield self.null._replace(mu=mu)
                continue
            stride = min((last.mu - mu) / (before.mu - last.mu), 1.0) if before.mu > last.mu else 0
            expected = (1 + stride) * solver.scores - stride * earlier_scores
            earlier_scores = solver.scores
            solver.working.dismiss(expected, 0.9 * mu)
            solver.admit_above(expected, 0.96 * mu)
            if not math.isclose(mu * before.mu, last.mu**2):
                trend = _Trend(last.theta.values)
            theta = space.centered(space.project(trend.forecast))
            limit = math.inf if patient else _room_after(last)
            before, last = last, self._solve(mu, theta, limit, max_variance)
            trend.extend(last.theta.values)
            yield last

    def _solve(self, mu: float, theta: Theta, limit: float, max_variance: float) -> Point:
        solve = partial(self._solver.solve, max_variance=max_variance)
        point = solve(mu, theta, limit=limit)
        # Under a concave penalty, two local optima of β can each send θ to where it gives way to
        # the other. Coming back from a smaller μ reaches a third.
        for detour in (0.9, 0.75) if self.problem.operator.is_concave else ():
            if not (point.converged or point.degeneracy or len(point.columns) > limit):
                point = solve(mu, solve(mu * detour, point.theta).theta)
        return point

    def solve_from(self, start: Point, mu: float) -> Point:
        self._solver.working.assign(start.columns, start.coef)
        return self._solver.solve(mu, start.theta)

    def trace(
        self,
        n_steps: int,
        criterion: Callable[[Point], float] | None,
        progress: Progress,
        *,
        down_to_lam: float | None = None,
        until_failure: bool = False,
    ) -> Path:
        """Given a criterion, and no `max_selected`, the path also ends once that is hopeless.

        In search of a λ it passes the cut for the groups, which `point_at` then allows for.
        """
        until_failure |= self.problem.response.has_wild_offset
        points, bridged, cut = [self.null], set[float](), self.cut
        is_past = cut.is_past if down_to_lam is None else cut.is_past_rows

        def ended(ending: Ending, beyond: Point | None = None) -> Path:
            return Path(points, ending, beyond, frozenset(bridged))

        for point, on_grid in self.walk(
            n_steps, self.max_variance if down_to_lam is None else math.inf
        ):
            if not on_grid:
                bridged.add(point.mu)
            if point.degeneracy or is_past(point):
                return ended("cut", point)
            points.append(point)
            progress.advance()
            if until_failure and not point.converged:
                return ended("cut")
            if down_to_lam is not None and point.lam > down_to_lam:
                continue
            if on_grid and len(points) - len(bridged) >= n_steps:
                # A very strong signal needs more than the grid: go on while a slope beats noise.
                if self._solver.largest_slope() < 0.5 * point.slope_noise:
                    return ended("complete")
                if cut.nears_rows(point):
                    return ended("cut")
            if criterion and cut.max_selected is None and self._is_hopeless(points, criterion):
                return ended("hopeless")
        return ended("exact" if points[-1].scale < 1e-18 * self.null.scale else "complete")

    def _is_hopeless(self, points: list[Point], criterion: Callable[[Point], float]) -> bool:
        """Far past the best model, with no more columns entering than noise would bring.

        A rising criterion is not enough: with many moderate effects it rises, then plunges.
        """
        last = points[-1]
        # Where the likelihood is bounded, from some size on no model can win.
        if (best_llf := self.problem.response.best_llf) < math.inf and criterion(
            last._replace(llf=best_llf)
        ) > min(map(criterion, points)):
            return True
        if len(last.columns) < _HOPELESS_SURPLUS or len(points) < 3:
            return False
        values = [criterion(point) for point in points]
        best = int(np.argmin(values))
        surplus = len(last.columns) - len(points[best].columns)
        rising = values[-3] < values[-2] < values[-1]
        if surplus < _HOPELESS_SURPLUS or not rising or values[-1] < values[best] + surplus:
            return False
        from scipy.special import erfc

        by_chance = erfc(last.mu * self._weights / (math.sqrt(2) * last.slope_noise)).sum()
        return bool(surplus <= 1.1 * by_chance)


def with_tracer(
    problem: Problem, work: Callable[[PathTracer], Outcome], max_selected: int | None = None
) -> Outcome:
    """The outcome of `work`, which is repeated until its points are optimal among all columns."""
    check = check_for(problem)
    while True:
        try:
            outcome = work(PathTracer(check, max_selected))
        except InputError:
            if check.confirm():
                raise
        else:
            if check.confirm():
                return outcome
