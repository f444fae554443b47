"""From a design and settings to fitted steps and the choice among them."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from penmixed.covariance.family import CovarianceFamily
from penmixed.design import Design
from penmixed.errors import InputError, require_choice, require_count
from penmixed.parallel import check_n_jobs, is_small, single_blas_thread
from penmixed.prepare import Prepared, Step
from penmixed.progress import Progress
from penmixed.selection.criteria import CRITERIA, Criteria, first_minimum
from penmixed.selection.cross_validation import CV, Scores, cross_validate
from penmixed.solver.crossing import point_at
from penmixed.solver.path import PathTracer
from penmixed.solver.penalties import Lasso, Penalty, as_penalty
from penmixed.solver.problem import Point

# From this many crossed effects on, their dense block gains from BLAS threads.
_THREADED_CROSSED_EFFECTS = 500


@dataclass(frozen=True)
class Settings:
    lams: np.ndarray | None = None
    penalty: Penalty = field(default_factory=Lasso)
    criterion: str | CV = "bic"
    adaptive: bool = False
    max_selected: int | None = None
    n_steps: int = 100
    reml: bool = False
    n_jobs: int | None = None
    progress: bool = False

    @classmethod
    def checked(cls, *, lam: Any, penalty: Any, criterion: Any, **others: Any) -> "Settings":
        if not isinstance(criterion, CV):
            require_choice("criterion", criterion, CRITERIA)
        criterion = CV() if criterion == "cv" else criterion
        settings = cls(_checked_lams(lam), as_penalty(penalty), criterion, **others)
        require_count("n_steps", settings.n_steps, 2)
        check_n_jobs(settings.n_jobs)
        if settings.max_selected is not None:
            require_count("max_selected", settings.max_selected, 0)
        if settings.reml and not settings.unpenalized:
            raise InputError(
                "reml=True needs lam=0, since a penalised fit is by maximum likelihood. For REML "
                "estimates of the selected model, call results.refit()."
            )
        if settings.adaptive and settings.unpenalized:
            raise InputError("adaptive=True reweights the penalty, and lam=0 has none. Drop one.")
        return settings

    @property
    def unpenalized(self) -> bool:
        return self.lams is not None and self.lams.tolist() == [0]


def _checked_lams(lam: Any) -> np.ndarray | None:
    if lam is None:
        return None
    try:
        lams = np.atleast_1d(np.array(lam))
    except ValueError:  # ragged
        lams = np.empty(0)
    valid = lams.dtype.kind in "iuf" and lams.ndim == 1 and len(lams) > 0
    if not valid or not (np.isfinite(lams) & (lams >= 0)).all():
        raise InputError(
            f"lam={lam!r} cannot be used. Give a finite number that is not negative or NaN, a "
            "sequence of such, or None to trace the path."
        )
    return lams.astype(float)


@dataclass(frozen=True)
class Fit:
    kind: str  # "path", "given" (values of λ), "unpenalized" or "refit"
    steps: list[Step]
    chosen: int = 0
    penalty: str = "none"
    criterion: str = "bic"
    cv: Scores | None = None
    ending: str = "complete"  # as the solver's, or "falling": cut while the criterion fell
    reml: bool = False
    aliased: list[int] = field(default_factory=list)
    first_stage: "Fit | None" = None


def fit_design(design: Design, settings: Settings, family: CovarianceFamily | None = None) -> Fit:
    family = family or CovarianceFamily(design.factors, design.weights)
    n_crossed = family.n_effects - family.layout.n_sparse
    small = is_small(design.x) and n_crossed < _THREADED_CROSSED_EFFECTS
    with single_blas_thread(small):
        if settings.unpenalized or (settings.lams is None and not design.is_penalized.any()):
            return _fit_unpenalized(design, family, settings.reml)
        prepared, criteria = Prepared(design, settings.penalty, family=family), Criteria(design)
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
        second = _fit_stage(prepared.adapted(start), settings, criteria)
        return _with_cv(replace(second, first_stage=first), design, settings)


def _fit_unpenalized(design: Design, family: CovarianceFamily, reml: bool) -> Fit:
    columns = np.flatnonzero(np.isfinite(design.penalty_factor))
    if len(columns) >= design.n_rows:
        raise InputError(
            f"lam=0 needs more rows than columns, but there are {len(columns):,} columns and "
            f"{design.n_rows:,} rows. Leave `lam` out to select columns, then call refit()."
        )
    prepared = Prepared(design.restricted_to(columns), Lasso(), reml=reml, family=family)
    step = prepared.step(PathTracer(prepared.problem).null)
    step = step._replace(n_selected=int(design.is_penalized[step.columns].sum()))
    return Fit("unpenalized", [step], reml=reml, aliased=prepared.aliased.tolist())


def _fit_stage(prepared: Prepared, settings: Settings, criteria: Criteria) -> Fit:
    """With cross-validation, the choice is left to `_with_cv`."""
    name = "cv" if isinstance(settings.criterion, CV) else settings.criterion
    lams, n_free = settings.lams, len(prepared.free)

    def score(point: Point) -> float:
        return criteria.value(name, point.llf, n_free + len(point.columns), len(point.columns))

    tracer = PathTracer(prepared.problem, settings.max_selected)
    with Progress("Path", settings.n_steps, settings.progress) as progress:
        path = tracer.trace(
            settings.n_steps,
            # Cross-validation favours denser models, so it gets the whole path.
            None if name == "cv" else score,
            progress,
            down_to_lam=math.inf if lams is None else lams[lams > 0].min(initial=math.inf),
        )
    if lams is None:
        steps = [prepared.step(point) for point in path.points]
    else:
        steps = [
            prepared.step(point_at(tracer, path, lam))._replace(lam=lam)
            if lam
            else _fit_unpenalized(prepared.design, prepared.problem.family, False).steps[0]
            for lam in lams.tolist()
        ]
    values = [criteria.of_step(name, step) for step in steps]
    chosen = first_minimum(np.array(values), 1e-7)
    ending: str = path.ending if lams is None else "complete"
    if ending == "cut" and name != "cv":
        beyond, ends_on_best = path.beyond, 0 < chosen == len(steps) - 1
        if beyond and score(beyond) < values[chosen] - 1e-7:
            ending = "falling"
        elif ends_on_best and beyond and not beyond.collapsed and settings.max_selected is None:
            # The default cut is not a hard limit, and this step shows that the criterion rises.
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
        aliased=prepared.aliased.tolist(),
    )


def _with_cv(fit: Fit, design: Design, settings: Settings) -> Fit:
    if not isinstance(settings.criterion, CV):
        return fit
    stages = [fit.steps]
    if fit.first_stage is not None:
        stages.insert(0, fit.first_stage.steps[: fit.first_stage.chosen + 1])
    scores = cross_validate(
        design,
        settings.penalty,
        [np.array([step.mu for step in steps]) for steps in stages],
        settings.criterion,
        n_jobs=settings.n_jobs,
        progress=settings.progress,
    )
    falling = fit.ending == "cut" and 0 < scores.chosen == len(fit.steps) - 1
    return replace(
        fit, cv=scores, chosen=scores.chosen, ending="falling" if falling else fit.ending
    )
