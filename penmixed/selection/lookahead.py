"""Whether a far better model lies a few forward steps from the chosen one."""

from typing import NamedTuple

import numpy as np

from penmixed.covariance.theta import Theta
from penmixed.design.step import Step
from penmixed.path.cut import Cut
from penmixed.selection.criteria import Criteria
from penmixed.solver.prepared import Prepared
from penmixed.solver.problem import Point, Problem
from penmixed.subsets.fitter import SubsetFitter
from penmixed.subsets.shortlist import narrowed, shortlist

# In EBIC, between unpenalised fits. Noise seldom reaches it, and true misses far exceed it.
FAR_BETTER = 20.0
_GLANCE, _MAX_ADDED = 4, 10
_SHORTLIST, _MANY_COLUMNS = 100, 2_000
# In standard errors of θ; the log-likelihood is then right to half its square.
_ROUGH = 0.5


class Missed(NamedTuple):
    columns: list[int]
    gain: float


def look_ahead(
    prepared: Prepared, step: Step, criteria: Criteria, max_selected: int | None
) -> Missed | None:
    chosen = step.columns[len(step.columns) - step.n_selected :]
    # A column that the user has held back with a larger penalty is not missed.
    factors = prepared.design.penalty_factor
    wanted = factors <= 1.0
    if 2 * np.count_nonzero(wanted) < len(wanted):
        wanted = factors <= np.median(factors[prepared.design.is_penalized])
    wanted[chosen] = True
    problem = prepared.unshrunk(wanted)
    room = criteria.n_candidates if max_selected is None else max_selected
    if len(chosen) >= min(room, criteria.n_candidates) or not step.converged:
        return None
    theta, kept = problem.space.theta_of(step), np.arange(len(wanted))
    if len(wanted) > 4 * _SHORTLIST and (problem.is_costly or len(wanted) > _MANY_COLUMNS):
        kept = shortlist(problem, chosen, theta, _SHORTLIST)
        problem, chosen = narrowed(problem, kept), np.searchsorted(kept, chosen)
    search = _Forward(problem, criteria, max_selected)
    # Most fits have missed nothing, and a few steps at a fixed θ show that at little cost.
    llf, glance = search.extended(chosen, theta, min(_GLANCE, room - len(chosen)))
    at_most = criteria.value("ebic", llf, len(chosen), len(chosen)) - search.ebic(glance)
    # Columns at a factor's level gain more with each that enters, so a falling variance counts too.
    fall = problem.space.heights(theta) - problem.space.heights(glance.theta)
    promising = fall.max(initial=0) > 0.5 or not glance.converged
    if at_most < 0.75 * FAR_BETTER and not promising:
        return None
    if not (base := search.fit(chosen, theta)).converged:
        return None
    if search.ebic(base) - search.ebic(glance) < 0.75 * FAR_BETTER and not promising:
        return None
    best = search.pruned(search.best_ahead(base), base)
    gain = search.ebic(base) - search.ebic(best)
    added = kept[np.setdiff1d(best.columns, chosen)].tolist()
    return Missed(added, gain) if gain > FAR_BETTER else None


class _Forward:
    def __init__(self, problem: Problem, criteria: Criteria, max_selected: int | None) -> None:
        self._problem, self._criteria, self._max_selected = problem, criteria, max_selected
        self._fitter = SubsetFitter(problem)

    def fit(self, columns: np.ndarray, theta: Theta) -> Point:
        return self._fitter.solve(columns, theta, _ROUGH).point

    def ebic(self, point: Point) -> float:
        size = len(point.columns)
        return self._criteria.value("ebic", point.llf, size, size)

    def extended(self, start: np.ndarray, theta: Theta, count: int) -> tuple[float, Point]:
        """The log-likelihood of `start` at this θ, and the fit with `count` more columns."""
        whitened, columns, llf = self._fitter.whitened(start, theta), start.tolist(), -np.inf
        for k in range(count):
            if (remainder := whitened.given(columns)) is None:
                break
            llf, gains = llf if k else whitened.llf(remainder.rss), whitened.gains(remainder)
            if gains.max() > 0 and remainder.rss > 1e-9 * whitened.total:
                columns.append(int(gains.argmax()))
        return llf, self.fit(np.array(columns, dtype=np.int64), theta)

    def best_ahead(self, base: Point) -> Point:
        cut, best, last = Cut(self._problem, self._max_selected), base, base
        for _ in range(_MAX_ADDED):
            last = self.extended(last.columns, last.theta, 1)[1]
            if not last.converged or cut.is_past(last):
                break
            best = min(best, last, key=self.ebic)
            if len(last.columns) - len(best.columns) >= _GLANCE:
                break
        return best

    def pruned(self, best: Point, base: Point) -> Point:
        """Without the added columns that do little, which are probably noise."""
        for j in np.setdiff1d(best.columns, base.columns):
            smaller = self.fit(best.columns[best.columns != j], best.theta)
            if self.ebic(smaller) < self.ebic(best) + FAR_BETTER / 4:
                best = smaller
        return best
