"""The predicted random effects of a fitted step, and the fitted values that follow."""

from functools import cached_property
from typing import cast

import numpy as np

from penmixed.covariance.space import CovarianceSpace
from penmixed.design.data import Design, contribution
from penmixed.design.step import Step
from penmixed.response.base import Response
from penmixed.response.families import response_of
from penmixed.response.laplace import Mode


class Effects:
    """`fixed`, `population` and `fitted` are linear predictors; the first has no polygenic part."""

    def __init__(self, design: Design, space: CovarianceSpace, step: Step) -> None:
        self._design, self._step, self.response = design, step, response_of(design)
        self.population = self.fixed = design.linear_predictor(step.columns, step.coef)
        if step.bulk_fit is not None:
            self.fixed += step.bulk_fit
        self.given = self.response.given(space, self.fixed, space.theta_of(step))
        if isinstance(self.given, Mode):  # with its baseline, if it has one
            self.response = cast(Response, self.given.rows)
        self.covariance, self.solution = self.given.covariance, self.given.solution
        self.by_factor = self.covariance.random_effects(self.solution)
        if design.polygenic is not None:
            direction = self.covariance.directions(self.solution)[:, space.n_variances]
            self.population = self.fixed + step.extras[0] * direction
        self.fitted = self.population + sum(
            contribution(effects, factor.effect_rows, factor.values)
            for effects, factor in zip(self.by_factor, design.factors, strict=True)
        )

    @cached_property
    def polygenic(self) -> np.ndarray | None:
        """For all columns: in the data's units, on centred columns."""
        design, step, small = self._design, self._step, self._design.polygenic
        if small is None or step.polygenic is not None:
            return step.polygenic
        if len(small) < design.n_rows:  # a pickle holds these columns, and perhaps no others
            return self.polygenic_in(small)
        return polygenic_effects(design, step, design.x.dot(self.solution.solved))

    def polygenic_in(self, which: np.ndarray) -> np.ndarray:
        """Zero for all but these columns, which are the only ones to be read."""
        design, slopes = self._design, np.zeros(len(self._design.names))
        if design.polygenic is None:
            return slopes
        slopes[which] = design.x[which] @ self.solution.solved
        return polygenic_effects(design, self._step, slopes)

    def small_effects(self, rows: Design) -> np.ndarray | float:
        """The polygenic part of these rows, which may be standardised otherwise."""
        if self.polygenic is None:
            return 0.0
        shift = (rows.center - self._design.center) @ self.polygenic
        return rows.x.combined(self.polygenic * rows.spread) + shift

    def all_coefficients(self) -> tuple[np.ndarray, np.ndarray, float]:
        """The columns and coefficients that predict, polygenic ones included, and a constant."""
        step, small = self._step, self.polygenic
        if step.bulk_coef is not None:
            coef = step.bulk_coef + step.all_coef(len(step.bulk_coef))
            return np.flatnonzero(coef), coef[coef != 0], 0.0
        if small is None:
            return step.columns, step.coef, 0.0
        coef = small + np.bincount(step.columns, step.coef, len(small))
        return np.arange(len(coef)), coef, -float(self._design.center @ small)


def polygenic_effects(design: Design, step: Step, slopes: np.ndarray) -> np.ndarray:
    """From XᵀH⁻¹r."""
    effects, small = np.zeros(len(design.names)), design.polygenic
    assert small is not None
    spread = np.where(design.spread > 0, design.spread, np.inf)
    effects[small] = (slopes / spread)[small] * step.extras[0] / len(small)
    return effects
