"""From a design to its best subsets, and the choice among them."""

from dataclasses import replace
from functools import partial

import numpy as np

from penmixed.covariance.space import CovarianceSpace
from penmixed.design.data import Design
from penmixed.design.step import Step
from penmixed.penalties.kinds import Lasso
from penmixed.runtime.parallel import Workers
from penmixed.runtime.progress import Progress
from penmixed.selection.criteria import Criteria, first_minimum
from penmixed.selection.cross_validation import CV, cross_validate
from penmixed.selection.fit import Fit
from penmixed.selection.settings import Settings
from penmixed.solver.prepared import Prepared
from penmixed.solver.problem import Point, Problem
from penmixed.subsets.beam import Units
from penmixed.subsets.fitter import SubsetFitter
from penmixed.subsets.search import Subsets, SubsetSearch
from penmixed.subsets.shortlist import narrowed, shortlist

_SHORTLIST, _MAX_ROUNDS = 500, 6


def fit_subsets(design: Design, settings: Settings, space: CovarianceSpace) -> Fit:
    fit = _search(design, settings, space)
    if not isinstance(settings.criterion, CV):
        return fit
    quiet = replace(settings, workers=Workers(), max_selected=fit.steps[-1].n_selected)
    steps_of = partial(_steps_of_a_fold, quiet, len(fit.steps))
    sparsity = -np.arange(len(fit.steps))
    scores = cross_validate(design, steps_of, sparsity, settings.criterion, settings.workers)
    falling = fit.ending != "complete" and 0 < scores.chosen == len(fit.steps) - 1
    ending = "falling" if falling else fit.ending.replace("falling", "cut")
    return replace(fit, cv=scores, chosen=scores.chosen, ending=ending)


def _search(design: Design, settings: Settings, space: CovarianceSpace) -> Fit:
    prepared, criteria = Prepared(design, Lasso(), space=space), Criteria(design)
    name = "cv" if isinstance(settings.criterion, CV) else settings.criterion
    n_free = len(prepared.scaling.free)

    def score(point: Point) -> float:
        return criteria.value(name, point.llf, n_free + len(point.columns), len(point.columns))

    cost, problem = 2.0 if name == "aic" else criteria.log_n, prepared.problem

    def search(problem: Problem, kept: np.ndarray) -> Subsets:
        terms = design.term_of_column[kept] if settings.units == "terms" else None
        units = Units(np.flatnonzero(design.is_penalized[kept]), terms)
        with Progress("Subsets", 15, settings.workers.progress) as progress:
            search = SubsetSearch(problem, units, score, cost, settings.max_selected)
            found = search.run_briefly() if settings.is_rough else search.run(progress)
        return found._replace(points=[p._replace(columns=kept[p.columns]) for p in found.points])

    if problem.columns.array is not None:
        points, ending = search(problem, np.arange(len(design.names)))
    else:
        # Stored columns are searched on a shortlist, which grows with each new choice.
        kept, choices = np.arange(problem.columns.n_head), list[set[int]]()
        best, count = (
            SubsetFitter(problem).null(),
            max(min(_SHORTLIST, 5_000_000 // design.n_rows), 30),
        )
        while set(best.columns.tolist()) not in choices and len(choices) < _MAX_ROUNDS:
            choices.append(set(best.columns.tolist()))
            kept = np.union1d(kept, shortlist(problem, best.columns, best.theta, count, alike=True))
            points, ending = search(narrowed(problem, kept), kept)
            best = min(points, key=score)
    return Fit(
        kind="subset",
        steps=[prepared.step(point) for point in points],
        chosen=first_minimum(np.array([score(point) for point in points]), 1e-7),
        criterion=name,
        ending=ending,
        aliased=prepared.scaling.aliased.tolist(),
    )


def _steps_of_a_fold(
    settings: Settings, count: int, train: Design, space: CovarianceSpace
) -> list[Step]:
    steps = _search(train, settings, space).steps
    return [steps[min(size, len(steps) - 1)] for size in range(count)]
