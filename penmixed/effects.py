"""The predicted random effects of a fitted step, and the fitted values that follow."""

import numpy as np

from penmixed.covariance.family import CovarianceFamily
from penmixed.covariance.marginal import Covariance
from penmixed.design import Design
from penmixed.prepare import Step


def fitted_covariance(family: CovarianceFamily, step: Step) -> Covariance:
    return Covariance(family, family.from_root(step.root))


class Effects:
    def __init__(self, design: Design, family: CovarianceFamily, step: Step) -> None:
        self.covariance = fitted_covariance(family, step)
        self.population = design.linear_predictor(step.columns, step.coef)
        solution = self.covariance.solve(design.y - self.population)
        self.by_factor = self.covariance.random_effects(solution)
        self.fitted = self.population + sum(
            contribution(effects, factor.codes, factor.values)
            for effects, factor in zip(self.by_factor, design.factors, strict=True)
        )


def contribution(effects: np.ndarray, levels: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Zb for one factor; a level of -1 is new, and adds nothing."""
    return np.einsum("ij,ij->i", effects[levels], values) * (levels >= 0)
