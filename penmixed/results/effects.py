"""The predicted random effects of a fitted step, and the fitted values that follow."""

from penmixed.covariance.marginal import Covariance
from penmixed.covariance.space import CovarianceSpace
from penmixed.design.data import Design, contribution
from penmixed.design.step import Step


class Effects:
    def __init__(self, design: Design, space: CovarianceSpace, step: Step) -> None:
        self.covariance = Covariance.from_root(space, step.root)
        self.population = design.linear_predictor(step.columns, step.coef)
        solution = self.covariance.solve(design.y - self.population)
        self.by_factor = self.covariance.random_effects(solution)
        self.fitted = self.population + sum(
            contribution(effects, factor.codes, factor.values)
            for effects, factor in zip(self.by_factor, design.factors, strict=True)
        )
