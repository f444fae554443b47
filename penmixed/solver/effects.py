"""The predicted random effects of a fitted step, and the fitted values that follow."""

import numpy as np

from penmixed.covariance.space import CovarianceSpace
from penmixed.design.data import Design, contribution
from penmixed.design.step import Step
from penmixed.response.families import likelihood_of
from penmixed.response.laplace import Laplace, Mode


class Effects:
    """`population` and `fitted` are linear predictors."""

    def __init__(self, design: Design, space: CovarianceSpace, step: Step) -> None:
        self.population, theta = (
            design.linear_predictor(step.columns, step.coef),
            space.theta_of(step),
        )
        self.fixed = self.population  # without any polygenic part
        self.mode: Mode | None = None
        if likelihood := likelihood_of(design):
            self.mode = Laplace(likelihood, space).mode(self.population, theta)
            self.covariance, self.solution = self.mode.covariance, self.mode.solution
        else:
            self.covariance = space.covariance(theta)
            self.solution = self.covariance.solve(design.y - self.population)
        self.by_factor = self.covariance.random_effects(self.solution)
        self.polygenic: np.ndarray | None = None  # in the data's units, on centred columns
        if design.polygenic is not None:
            self.polygenic, small = np.zeros(len(design.names)), design.polygenic
            slopes = design.x.T.dot(self.solution.solved)[small] * step.extras[0] / len(small)
            self.polygenic[small] = (
                slopes / np.where(design.spread > 0, design.spread, np.inf)[small]
            )
        self._center, self._step = design.center, step
        self.population = self.population + self.small_effects(design)
        self.fitted = self.population + sum(
            contribution(effects, factor.effect_rows, factor.values)
            for effects, factor in zip(self.by_factor, design.factors, strict=True)
        )

    def small_effects(self, rows: Design) -> np.ndarray | float:
        """The polygenic part of these rows, which may be standardised otherwise."""
        if self.polygenic is None:
            return 0.0
        return (
            rows.x.dot(self.polygenic * rows.spread) + (rows.center - self._center) @ self.polygenic
        )

    def all_coefficients(self) -> tuple[np.ndarray, np.ndarray, float]:
        """The columns and coefficients that predict, polygenic ones included, and a constant."""
        step, small = self._step, self.polygenic
        if small is None:
            return step.columns, step.coef, 0.0
        coef = small + np.bincount(step.columns, step.coef, len(small))
        return np.arange(len(coef)), coef, -float(self._center @ small)
