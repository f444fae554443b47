"""The best subset of each size: searches at a fixed θ propose, and full fits decide."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from penmixed.path.cut import Cut
from penmixed.runtime.progress import Progress
from penmixed.solver.problem import Point, Problem
from penmixed.subsets.beam import Beam, Subset, Units
from penmixed.subsets.fitter import SubsetFitter

WIDTH = 16  # of the beam, up to `_WIDE_SIZES` beyond the best size
_NARROW = 3
_WIDE_SIZES = 2
# Sizes past the best that the path goes on for, and the size that it always reaches.
_PATIENCE, _LEAST_SIZES = 5, 15
_BRIEF = 5, 1, 15  # the least size, the patience, and the largest size
# A fall of the criterion that overfitting does not bring, so that the default cut gives way.
_DECISIVE = 10.0
# In −2 llf at a fixed θ: subsets this close to the best may overtake it at their own θ.
_CLOSE, _RIVALS = 6.0, 6
_ROUGH = 0.01
_PERFECT = 1e-3  # this close to the likelihood's bound, no column can add anything


class Subsets(NamedTuple):
    points: list[Point]  # by size
    ending: str  # as in `Fit`


class SubsetSearch:
    def __init__(
        self,
        problem: Problem,
        units: Units,
        score: Callable[[Point], float],
        cost: float,
        max_selected: int | None,
    ) -> None:
        """`score` is the criterion, and `cost` what it charges a column within one size."""
        self._problem, self._units, self._score, self._cost = problem, units, score, cost
        self._fitter, self._cut = SubsetFitter(problem), Cut(problem, max_selected, unshrunk=True)
        self._hard_cut = Cut(problem, max_selected)
        self._best: list[tuple[Subset, Point]] = [((), self._fitter.null())]
        self._max_variance = problem.response.variance_limit(self._best[0][1].theta)
        self._fitted: set[Subset] = {()}
        self._beams: list[tuple[Point, Beam]] = []

    def run(self, progress: Progress, least_sizes: int = _LEAST_SIZES) -> Subsets:
        ending = self._grow(progress, least_sizes)
        searched: list[Subset] = []
        while (chosen := self._best[self._chosen()][0]) not in searched and len(searched) < 3:
            searched.append(chosen)
            point = self._best[len(chosen)][1]
            self._search_widely(point, len(chosen))
            # Estimated weights favour the model that they come from, right or wrong.
            for known in [point] + [self._best[0][1]] * (len(searched) == 1):
                if lenient := known.theta.lenient():
                    self._search_widely(known._replace(theta=lenient), len(chosen))
            ending = self._grow(progress, least_sizes)
        for size in [*range(len(self._best) - 1, 0, -1), *range(2, len(self._best))]:
            self._polish(size)
        ending = self._grow(progress, least_sizes)
        count = next((k for k in range(len(self._best)) if self._is_past(k)), len(self._best))
        if self._chosen() == count - 1 and count < len(self._best):
            falls = self._score(self._best[count][1]) < self._score(self._best[count - 1][1])
            if falls or self._cut.max_selected is not None:
                ending = "falling" if falls else ending
            elif not self._best[count][1].degeneracy:
                count += 1  # shows that the criterion rises
        points = [point for _, point in self._best[:count]]
        points[1:] = [self._fitter.solve(p.columns, p.theta).point for p in points[1:]]
        # A rough fit can stop short of a collapse.
        lost = [k for k, point in enumerate(points) if k and point.degeneracy == "collapsed"]
        return Subsets(points[: lost[0]], "cut") if lost else Subsets(points, ending)

    def run_briefly(self) -> Subsets:
        """Small sizes alone, with rough fits and one wide search."""
        grow = partial(self._grow, Progress("", 0, False), *_BRIEF)
        grow()
        self._search_widely(self._best[self._chosen()][1], self._chosen())
        ending = grow()
        return Subsets([point for _, point in self._best[: self._chosen() + 1]], ending)

    def _search_widely(self, point: Point, chosen_size: int) -> None:
        beam, top = self._beam(point), len(self._best) + 1
        wide = min(max(chosen_size, self._affordable()) + _WIDE_SIZES, top)
        width = max(round(WIDTH * min(12 / wide, 1) ** 2), 1)  # its cost grows with the cube
        beam.search([subset for subset, _ in self._best], range(wide + 1), width)
        for size in range(1, len(self._best)):
            self._try_best_of(beam, size)

    def _affordable(self) -> int:
        """Correlated columns can hide a small true model behind poor smaller ones."""
        return min(len(self._best) - 1, 5)

    def _is_past(self, size: int) -> bool:
        point = self._best[size][1]
        if not size or not (point.degeneracy or self._cut.is_past(point)):
            return False
        if self._hard_cut.is_past(point) or point.degeneracy == "collapsed":
            return True
        if point.degeneracy:  # its likelihood is a lower bound
            least = min(self._score(smaller) for _, smaller in self._best[:size])
            return not self._score(point) < least - _DECISIVE
        return self._score(point) > self._score(self._best[size - 1][1]) - _DECISIVE

    def _chosen(self) -> int:
        count = next((k for k in range(len(self._best)) if self._is_past(k)), len(self._best))
        return int(np.argmin([self._score(point) for _, point in self._best[:count]]))

    def _grow(
        self,
        progress: Progress,
        least_sizes: int,
        patience: int = _PATIENCE,
        most: float = math.inf,
    ) -> str:
        """Add sizes, up to one past the cut."""
        while (size := len(self._best)) <= self._units.count:
            subset, point = self._best[-1]
            if point.scale < 1e-13 * self._best[0][1].scale:
                return "exact"
            if point.llf > self._problem.response.best_llf - _PERFECT:
                return "complete"
            if any(self._is_past(k) for k in range(size)):
                return "cut"
            hopeless = size > min(max(self._chosen() + patience, least_sizes), most)
            if hopeless and self._cut.max_selected is None:
                return "hopeless"
            beam = self._beam(point)
            beam.search([subset], range(size - 1, size), _NARROW)
            self._try_best_of(beam, size)
            if len(self._best) == size:
                break
            progress.advance()
        return "complete"

    def _polish(self, size: int) -> None:
        """Swaps at the size's own θ, and steps from the sizes beside it."""
        for _ in range(5):
            subset, point = self._best[size]
            beam, starts = self._beam(point), self._best[size - 1 : size + 2]
            beam.search([near for near, _ in starts], range(size - 1, size + 2), _NARROW)
            self._try_best_of(beam, size)
            if self._best[size][0] == subset:
                return

    def _beam(self, point: Point) -> Beam:
        for known, beam in self._beams:
            close = self._problem.space.is_near(known.theta, point.theta)
            if known is point or (close and self._problem.response.has_scale):
                return beam
        whitened = self._fitter.whitened(point.columns, point.theta, self._max_variance)
        beam = Beam(whitened, self._units, self._cost)
        self._beams = [(point, beam), *self._beams[:5]]
        return beam

    def _try_best_of(self, beam: Beam, size: int) -> None:
        def merit(point: Point) -> float:
            counts = point.converged or point.degeneracy == "separated"
            return self._cost * len(point.columns) - 2 * point.llf if counts else math.inf

        ranked = beam.best(size, _RIVALS)
        for subset, score in ranked:
            if subset in self._fitted or score > ranked[0][1] + _CLOSE:
                continue
            self._fitted.add(subset)
            smaller = [point for _, point in self._best[size::-1]]
            near = next((point for point in smaller if not point.degeneracy), smaller[0])
            point = self._fitter.solve(
                self._units.columns(subset), near.theta, _ROUGH, self._max_variance
            ).point
            if size == len(self._best):
                self._best.append((subset, point))
            elif merit(point) < merit(self._best[size][1]) - _ROUGH**2:
                self._best[size] = subset, point
