"""From a design to its best subsets, and the choice among them."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from penmixed.covariance.space import CovarianceSpace
from penmixed.design.data import Design
from penmixed.design.step import Step
from penmixed.runtime.parallel import Workers
from penmixed.runtime.progress import Progress
from penmixed.selection.beam import Units
from penmixed.selection.criteria import Criteria, first_minimum
from penmixed.selection.cross_validation import CV, cross_validate
from penmixed.selection.fit import Fit
from penmixed.selection.settings import Settings
from penmixed.selection.subsets import SubsetSearch
from penmixed.solver.penalties import Lasso
from penmixed.solver.prepared import Prepared
from penmixed.solver.problem import Point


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

    terms = design.term_of_column if settings.units == "terms" else None
    units = Units(np.flatnonzero(design.is_penalized), terms)
    cost = 2.0 if name == "aic" else math.log(design.n_rows)
    search = SubsetSearch(prepared.problem, units, score, cost, settings.max_selected)
    with Progress("Subsets", 15, settings.workers.progress) as progress:
        points, ending = search.run(progress)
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
