"""From a formula, a table and a model's options to its specification."""

import inspect
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import wraps
from typing import Any, NamedTuple, ParamSpec, TypeVar

import numpy as np

from penmixed.assembly.build import Reading, build_design
from penmixed.assembly.impute import Impute
from penmixed.assembly.penalty_factors import penalty_factors
from penmixed.description.specification import Specification
from penmixed.design.data import GAUSSIAN, INTERCEPT, STUDENT
from penmixed.errors import InputError, require_choice, suggestion
from penmixed.formula.expressions import caller_namespace
from penmixed.response.families import response_class
from penmixed.runtime.parallel import is_small, single_blas_thread

Names = str | Iterable[str]
P = ParamSpec("P")
T = TypeVar("T")

# Keywords that statsmodels and lme4 take at this place.
_ADVICE = {
    "offset": 'An offset is a term of the formula of lmm or glmm: "y ~ x + offset(o) + (1 | g)".',
    "exposure": 'Its log is a term of the formula of glmm: "y ~ x + offset(log(t)) + (1 | g)".',
    "groups": 'Groups go into the formula: "y ~ x + (1 | g)".',
    "re_formula": 'Random slopes go into the formula: "y ~ x + (1 + x | g)".',
    "family": "For a response that is not continuous, use glmm or PenalizedGLMM.",
} | dict.fromkeys(
    ["lam", "penalty", "criterion", "reml", "n_jobs", "progress"], "Pass it to fit()."
)


class _UnknownKeyword(InputError, TypeError):
    """Also the error that Python itself would raise."""


def explaining_keywords(function: Callable[P, T]) -> Callable[P, T]:
    """An unknown keyword gets advice."""
    known = inspect.signature(function).parameters.keys() - {"self", "cls"}
    if "options" in known:  # these go on to `ModelOptions`
        known = (known - {"options"}) | (set(ModelOptions._fields) - {"exog_ones"})
    label = function.__qualname__.removesuffix(".__init__")

    @wraps(function)
    def wrapper(*arguments: P.args, **options: P.kwargs) -> T:
        for name in sorted(options.keys() - known):
            advice = _ADVICE.get(name) or suggestion(name, known)
            raise _UnknownKeyword(f"{label} takes no keyword {name!r}. {advice}")
        return function(*arguments, **options)

    return wrapper


class ModelOptions(NamedTuple):
    unpenalized: Names = ()
    penalize: Names = ()
    penalty_factor: Mapping[str, float] | None = None
    weights: Any = None
    standardize: bool = True
    missing: str | Impute = "drop"
    correlation: Any = None
    relmat: Mapping[str, Any] | None = None
    polygenic: bool = False
    candidates: Any = None
    exog_ones: tuple[int | None] | None = None
    family: str = GAUSSIAN
    residuals: str = "normal"
    variance: str | None = None


def specify(formula: str, data: Any, options: ModelOptions) -> Specification:
    require_choice("residuals", options.residuals, ["normal", "student"])
    if options.residuals == "student":
        options = options._replace(family=STUDENT)
    kind = response_class(options.family)
    _refuse_mixed_covariances(options)
    if not kind.has_scale and (options.correlation or options.polygenic):
        raise InputError("`correlation` and `polygenic` need a Gaussian response: use lmm.")
    reading = Reading(*(getattr(options, name) for name in Reading._fields))
    design, recipe = build_design(formula, data, reading, caller_namespace())
    with single_blas_thread(is_small(design.x)):
        factors = penalty_factors(
            design,
            recipe.term_labels,
            options.unpenalized,
            options.penalize,
            options.penalty_factor,
        )
    reported = None
    if design.has_baseline and INTERCEPT in design.names:  # factors keep their contrasts
        factors[position := design.names.index(INTERCEPT)] = np.inf
        reported = np.delete(np.arange(len(factors)), position)
    design = replace(design, penalty_factor=factors, standardize=bool(options.standardize))
    if options.polygenic:
        if not len(small := np.flatnonzero(design.is_penalized & (design.spread > 0))):
            raise InputError("polygenic=True needs penalised columns, and the model has none.")
        design = replace(design, polygenic=small)
    return Specification.of(design, recipe, reported)


def _refuse_mixed_covariances(options: ModelOptions) -> None:
    """Series and known matrices are decomposed once, at fixed weights."""
    fixed = [name for name in ("correlation", "relmat") if getattr(options, name) is not None]
    fixed += ["polygenic"] * bool(options.polygenic)
    if fixed and (options.residuals == "student" or options.variance is not None):
        own = 'residuals="student"' if options.residuals == "student" else "`variance`"
        raise InputError(
            f"{own} cannot be combined with `{fixed[0]}`. Drop one of them, or fit without "
            f"`{fixed[0]}` first and give the rows' precisions from that fit as `weights`."
        )
