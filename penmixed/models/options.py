"""From a formula, a table and a model's options to its specification."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from penmixed.design.data import GAUSSIAN
from penmixed.formula.build import build_design
from penmixed.formula.expressions import caller_namespace
from penmixed.formula.penalty_factors import penalty_factors
from penmixed.results.specification import Specification
from penmixed.runtime.parallel import is_small, single_blas_thread

Names = str | Iterable[str]


class ModelOptions(NamedTuple):
    unpenalized: Names = ()
    penalize: Names = ()
    penalty_factor: Mapping[str, float] | None = None
    weights: Any = None
    standardize: bool = True
    missing: str = "drop"
    family: str = GAUSSIAN


def specify(formula: str, data: Any, options: ModelOptions) -> Specification:
    design, recipe = build_design(
        formula,
        data,
        weights=options.weights,
        missing=options.missing,
        namespace=caller_namespace(),
        family=options.family,
    )
    with single_blas_thread(is_small(design.x)):
        factors = penalty_factors(
            design,
            recipe.term_labels,
            options.unpenalized,
            options.penalize,
            options.penalty_factor,
        )
    design = replace(design, penalty_factor=factors, standardize=bool(options.standardize))
    return Specification.of(design, recipe)
