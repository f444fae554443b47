"""From a design and settings to fitted steps and the choice among them."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from penmixed.covariance.rows import RowSpace
from penmixed.covariance.space import CovarianceSpace
from penmixed.design.data import Design
from penmixed.errors import InputError
from penmixed.path.crossing import point_at
from penmixed.path.tracer import PathTracer, with_tracer
from penmixed.response.families import response_class, space_of
from penmixed.runtime.parallel import is_small, single_blas_thread
from penmixed.runtime.progress import Progress, wanting
from penmixed.selection.boundary import decisive_rival, without_polygenic
from penmixed.selection.criteria import Criteria, first_minimum
from penmixed.selection.cross_validation import CV, cross_validate
from penmixed.selection.fit import Fit
from penmixed.selection.fold_paths import fold_steps, stages_of
from penmixed.selection.holding import fit_holding, is_long
from penmixed.selection.lookahead import look_ahead
from penmixed.selection.settings import Settings
from penmixed.selection.subset_fitting import fit_subsets
from penmixed.solver.prepared import Prepared
from penmixed.solver.problem import Point
from penmixed.solver.quadrature import Quadrature
from penmixed.solver.separation import separating_columns
from penmixed.solver.unpenalized import unpenalized_step

# From this many crossed effects on, their dense block gains from BLAS threads.
_THREADED_CROSSED_EFFECTS = 500


def fit_design(design: Design, settings: Settings, space: CovarianceSpace | None = None) -> Fit:
    space = space or space_of(design)
    n_crossed = space.n_effects - space.layout.n_sparse
    small = is_small(design.x) and n_crossed < _THREADED_CROSSED_EFFECTS
    is_exact = response_class(design.family).has_scale
    if is_exact and settings.n_agq > 1:
        raise InputError("A Gaussian likelihood is exact, and needs no n_agq. Leave it out.")
    if not is_exact and settings.reml:
        raise InputError("REML is for Gaussian responses only. Leave `reml` out.")
    with single_blas_thread(small), wanting(settings.workers.progress):
        fit = replace(_fit(design, settings, space), options=settings.to_repeat())
        return replace(fit, separating=separating_columns(design, space, fit.steps[fit.chosen]))


def _fit(design: Design, settings: Settings, space: CovarianceSpace) -> Fit:
    if settings.unpenalized or (settings.lams is None and not design.is_penalized.any()):
        return _fit_unpenalized(design, space, settings.reml, settings.n_agq)
    if isinstance(space, RowSpace) and is_long(design):
        return fit_holding(design, space, settings, fit_design)
    if settings.selector == "best_subset":
        return fit_subsets(design, settings, space)
    prepared, criteria = (
        Prepared(design, settings.penalty, space=space, is_rough=settings.is_rough),
        Criteria(design),
    )
    fit = _fit_penalized(prepared, settings, criteria)
    if settings.tries_boundary and design.polygenic is not None:
        plain = Prepared(without_polygenic(design), settings.penalty, is_rough=settings.is_rough)
        sparse = _fit_stage(plain, replace(settings, criterion="bic"), Criteria(plain.design))
        if rival := decisive_rival(design, fit, sparse):
            return replace(rival, missed=_looked_ahead(plain, sparse, settings).missed)
    return _looked_ahead(prepared, fit, settings)


def _looked_ahead(prepared: Prepared, fit: Fit, settings: Settings) -> Fit:
    design = prepared.design
    if not settings.look_ahead or fit.kind != "path" or fit.ending == "exact":
        return fit
    if fit.noise_held:
        prepared = Prepared(design, settings.penalty, space=prepared.space.holding_noise())
    missed = look_ahead(prepared, fit.steps[fit.chosen], Criteria(design), settings.max_selected)
    return replace(fit, missed=missed)


def _fit_penalized(prepared: Prepared, settings: Settings, criteria: Criteria) -> Fit:
    design = prepared.design
    if not settings.adaptive:
        return _with_cv(_fit_stage(prepared, settings, criteria), design, settings)
    first = _fit_stage(prepared, replace(settings, lams=None), criteria)
    first = _with_cv(first, design, settings)
    start = first.steps[first.chosen]
    if not start.n_selected and settings.lams is None:
        cv = first.cv and first.cv._replace(
            mean=first.cv.mean[[first.chosen]], se=first.cv.se[[first.chosen]], chosen=0
        )
        return replace(first, steps=[start], chosen=0, cv=cv, first_stage=first)
    if first.noise_held:
        prepared = Prepared(design, settings.penalty, space=prepared.space.holding_noise())
    second = _fit_stage(prepared.adapted(start), settings, criteria)
    return _with_cv(replace(second, first_stage=first), design, settings)


def _fit_unpenalized(design: Design, space: CovarianceSpace, reml: bool, n_agq: int = 1) -> Fit:
    columns = np.flatnonzero(np.isfinite(design.penalty_factor))
    if len(columns) >= design.n_rows:
        raise InputError(
            f"lam=0 needs more rows than columns, but there are {len(columns):,} columns and "
            f"{design.n_rows:,} rows. Leave `lam` out to select columns, then call refit()."
        )
    step = unpenalized_step(design, columns, space, reml=reml)
    if n_agq > 1:
        step = Quadrature(design, step.columns, n_agq).improved(step)
    aliased = np.setdiff1d(columns, step.columns).tolist()
    return Fit("unpenalized", [step], reml=reml, aliased=aliased, n_agq=n_agq)


def _fit_stage(prepared: Prepared, settings: Settings, criteria: Criteria) -> Fit:
    work = partial(_traced, prepared, settings, criteria)
    return with_tracer(prepared.problem, work, settings.max_selected)


def _traced(prepared: Prepared, settings: Settings, criteria: Criteria, tracer: PathTracer) -> Fit:
    """With cross-validation, the choice is left to `_with_cv`."""
    name = "cv" if isinstance(settings.criterion, CV) else settings.criterion
    lams, n_free = settings.lams, len(prepared.scaling.free)

    def score(point: Point) -> float:
        return criteria.value(name, point.llf, n_free + len(point.columns), len(point.columns))

    # With no more rows than random effects, σ² may head for zero, and μ = λσ² with it.
    space = prepared.space
    may_slide = lams is None and not space.ridges.exist and space.rank_bound() >= len(space.z)
    may_slide = may_slide and prepared.design.is_ordinary and not space.extras
    may_slide = may_slide and prepared.problem.response.degeneracy == "collapsed"
    with Progress("Path", settings.n_steps, settings.workers.progress) as progress:
        path = tracer.trace(
            settings.n_steps,
            # Cross-validation favours denser models, so it gets the whole path.
            None if name == "cv" else score,
            progress,
            down_to_lam=None if lams is None else lams[lams > 0].min(initial=math.inf),
            until_failure=may_slide or settings.is_rough,
        )
    if may_slide and not all(point.converged for point in path.points):
        held = Prepared(prepared.design, prepared.penalty, space=space.holding_noise())
        return _fit_stage(held, settings, criteria)
    if lams is None:
        steps = [prepared.step(point) for point in path.points]
    else:
        steps = [
            prepared.step(point_at(tracer, path, lam))._replace(lam=lam)
            if lam
            else _fit_unpenalized(prepared.design, space, False).steps[0]
            for lam in lams.tolist()
        ]
    values = [criteria.of_step(name, step) for step in steps]
    chosen = first_minimum(np.array(values), 1e-7)
    ending: str = path.ending if lams is None else "complete"
    if ending == "cut" and name != "cv":
        beyond, ends_on_best = path.beyond, 0 < chosen == len(steps) - 1
        if beyond and beyond.degeneracy == "separated":
            separates = prepared.problem.response.nearly_separates(steps[0].llf, steps[-1].llf)
            ending = "cut" if not ends_on_best else "exact" if separates else "falling"
        elif beyond and score(beyond) < values[chosen] - 1e-7:
            ending = "falling"
        elif ends_on_best and beyond and not beyond.degeneracy and settings.max_selected is None:
            # The default cut is not a hard limit, and this step shows that the criterion rises.
            if not tracer.cut.nears_groups(beyond.columns):
                steps.append(prepared.step(beyond))
        elif ends_on_best:
            ending = "falling"
    return Fit(
        kind="path" if lams is None else "given",
        steps=steps,
        chosen=chosen,
        penalty=str(settings.penalty),
        criterion=name,
        ending=ending,
        aliased=prepared.scaling.aliased.tolist(),
        bridged=bool(path.bridged),
        noise_held=prepared.problem.space.noise_held,
    )


def _with_cv(fit: Fit, design: Design, settings: Settings) -> Fit:
    if not isinstance(settings.criterion, CV):
        return fit
    stages = stages_of(design, fit, settings.n_steps)
    steps_of = partial(fold_steps, settings.penalty, stages, design.weights.sum())
    sparsity = -stages[-1].norms if fit.bridged else stages[-1].mus
    scores = cross_validate(design, steps_of, sparsity, settings.criterion, settings.workers)
    falling = fit.ending == "cut" and 0 < scores.chosen == len(fit.steps) - 1
    return replace(
        fit, cv=scores, chosen=scores.chosen, ending="falling" if falling else fit.ending
    )
