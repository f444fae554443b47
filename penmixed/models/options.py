"""From a formula, a table and a model's options to its specification."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from penmixed.assembly.build import Reading, build_design
from penmixed.assembly.penalty_factors import penalty_factors
from penmixed.description.specification import Specification
from penmixed.design.data import GAUSSIAN, INTERCEPT
from penmixed.errors import InputError
from penmixed.formula.expressions import caller_namespace
from penmixed.response.families import response_class
from penmixed.runtime.parallel import is_small, single_blas_thread

Names = str | Iterable[str]


class ModelOptions(NamedTuple):
    unpenalized: Names = ()
    penalize: Names = ()
    penalty_factor: Mapping[str, float] | None = None
    weights: Any = None
    standardize: bool = True
    missing: str = "drop"
    correlation: Any = None
    relmat: Mapping[str, Any] | None = None
    polygenic: bool = False
    candidates: Any = None
    exog_ones: tuple[int | None] | None = None
    family: str = GAUSSIAN


def specify(formula: str, data: Any, options: ModelOptions) -> Specification:
    kind = response_class(options.family)
    if not kind.has_scale and (
        options.correlation or options.relmat is not None or options.polygenic
    ):
        raise InputError(
            "`correlation`, `relmat` and `polygenic` need a Gaussian response: use lmm."
        )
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
    if not kind.has_intercept and INTERCEPT in design.names:  # factors keep their contrasts
        factors[position := design.names.index(INTERCEPT)] = np.inf
        reported = np.delete(np.arange(len(factors)), position)
    design = replace(design, penalty_factor=factors, standardize=bool(options.standardize))
    if options.polygenic:
        if not len(small := np.flatnonzero(design.is_penalized & (design.spread > 0))):
            raise InputError("polygenic=True needs penalised columns, and the model has none.")
        design = replace(design, polygenic=small)
    return Specification.of(design, recipe, reported)
