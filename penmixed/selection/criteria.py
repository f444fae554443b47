"""Information criteria."""

import math

import numpy as np

from penmixed.covariance.structures import make_structure
from penmixed.design.data import Design
from penmixed.design.step import Step
from penmixed.response.families import response_of

CRITERIA = ("bic", "aic", "ebic", "mbic", "cv")


class Criteria:
    """Degrees of freedom are the non-zero coefficients, the parameters in θ, and any σ²."""

    def __init__(self, design: Design) -> None:
        self.log_n = math.log(max(design.n_observations, 2))
        self.n_candidates = int(np.count_nonzero(design.is_penalized))
        terms = [term for factor in design.factors for term in factor.terms]
        self._n_variances = sum(make_structure(*term).n_parameters for term in terms)
        self._n_variances += response_of(design).n_parameters

    def of_step(self, name: str, step: Step) -> float:
        return self.value(name, step.llf, len(step.columns), step.n_selected)

    def value(self, name: str, llf: float, n_coef: int, n_selected: int) -> float:
        value = -2 * llf + (2 if name == "aic" else self.log_n) * (n_coef + self._n_variances)
        if name == "ebic":
            p, k = self.n_candidates, n_selected
            value += 2 * (math.lgamma(p + 1) - math.lgamma(k + 1) - math.lgamma(p - k + 1))
        if name == "mbic":
            value += 2 * n_selected * math.log(max(self.n_candidates, 1))
        return value


def first_minimum(values: np.ndarray, tolerance: float) -> int:
    """Concave penalties give the same fit over many steps; rounding must not pick among them."""
    return int(np.argmax(values <= values.min() + tolerance))
