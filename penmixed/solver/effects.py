"""The predicted random effects of a fitted step, and the fitted values that follow."""

from penmixed.covariance.space import CovarianceSpace
from penmixed.design.data import Design, contribution
from penmixed.design.step import Step
from penmixed.response.families import likelihood_of
from penmixed.solver.laplace import Laplace, Mode


class Effects:
    """`population` and `fitted` are linear predictors."""

    def __init__(self, design: Design, space: CovarianceSpace, step: Step) -> None:
        self.population, theta = (
            design.linear_predictor(step.columns, step.coef),
            space.theta_of(step),
        )
        self.mode: Mode | None = None
        if likelihood := likelihood_of(design):
            self.mode = Laplace(likelihood, space).mode(self.population, theta)
            self.covariance, self.solution = self.mode.covariance, self.mode.solution
        else:
            self.covariance = space.covariance(theta)
            self.solution = self.covariance.solve(design.y - self.population)
        self.by_factor = self.covariance.random_effects(self.solution)
        self.fitted = self.population + sum(
            contribution(effects, factor.codes, factor.values)
            for effects, factor in zip(self.by_factor, design.factors, strict=True)
        )
