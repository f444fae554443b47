"""A continuous response with normal residuals."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from penmixed.covariance.factory import residual_space
from penmixed.covariance.marginal import Covariance, SerialCovariance, Solution
from penmixed.covariance.space import CovarianceSpace
from penmixed.covariance.theta import Latent, Theta
from penmixed.design.data import GAUSSIAN, Design
from penmixed.design.step import Step
from penmixed.response.base import Response, Split, Wording
from penmixed.response.reading import Observed, Raw


class Exact(NamedTuple):
    covariance: Covariance
    solution: Solution
    residual: np.ndarray  # the one that was solved for


class Gaussian(Response):
    has_scale, degeneracy = True, "collapsed"
    wording = Wording(
        "μ = λσ²",
        "mean squared error",
        "fit",
        "The random effects leave no residual variance: use fewer of them.",
    )
    target: np.ndarray

    def __init__(self, design: Design) -> None:
        super().__init__(design)
        self.target = design.y - design.offset

    @classmethod
    def read(cls, raw: Raw) -> Observed:
        return Observed(raw.values[:, 0], raw.weights)

    @property
    def n_parameters(self) -> int:
        design = self.design
        n_terms = len(design.variance.names) if design.variance else 0
        return 1 + (design.polygenic is not None) + (design.series is not None) + n_terms

    @property
    def penalty_scale(self) -> tuple[float, float]:
        return float(self.weights.sum()), float(self.target.std(ddof=1))

    def space(self) -> CovarianceSpace:
        return residual_space(self.design)

    def given(self, space: CovarianceSpace, fixed: np.ndarray, theta: Theta) -> Exact:
        covariance, residual = space.covariance(theta), self.y - fixed
        return Exact(covariance, covariance.solve(residual), residual)

    def noise_ratio(self, step: Step) -> float:
        """The solver's σ² is that at the centre of the variance's terms, and this is at zero."""
        if (terms := self.design.variance) is None:
            return step.inflation
        return math.exp(min(-step.extras @ (terms.center / terms.spread), 700))

    def precisions(self, step: Step) -> np.ndarray:
        """By row, the step's `noise` over the row's own."""
        weights = self.weights if step.certainty is None else self.weights * step.certainty
        terms = self.design.variance
        return weights * np.exp(-step.extras @ terms.values) if terms else weights

    def as_normal(self, step: Step) -> tuple[Design, Step]:
        estimated = [each for each in (step.row_weights, step.certainty) if each is not None]
        weights = np.prod([self.weights, *estimated], axis=0)
        design = replace(self.design, weights=weights, family=GAUSSIAN, gaps=None)
        return design, step._replace(row_weights=None, nu=None, certainty=None)

    def first_weights(self, residual: np.ndarray) -> Latent | None:
        """Where the residuals have latent weights, those to start from."""
        return None

    def unit_noise(
        self, step: Step, shape: tuple[int, ...], rng: np.random.Generator
    ) -> np.ndarray:
        return rng.standard_normal(shape)

    def normal_noise(
        self, step: Step, noise: np.ndarray, other: np.ndarray, level: float
    ) -> np.ndarray:
        """Variances that would give the same intervals if normal, beside `other` normal ones."""
        return noise

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return eta

    def held_out_loss(self, split: Split) -> Callable[[Step], float]:
        """The weighted squared error. Unknown random effects do not move the mean."""
        return lambda step: float((split.test.y - split.predicted(step)) ** 2 @ split.test.weights)

    def simulate(
        self, etas: np.ndarray, step: Step, covariance: Covariance, rng: np.random.Generator
    ) -> np.ndarray:
        noise = np.sqrt(step.scale) * self.unit_noise(step, etas.shape, rng)
        if isinstance(covariance, SerialCovariance):
            return etas + np.array([covariance.whitening.undone(row) for row in noise])
        return etas + noise / np.sqrt(self.precisions(step))

    def noise(self, eta: np.ndarray, random: float, step: Step) -> float:
        return step.noise * float(np.mean(1 / self.precisions(step)))

    def notes(self) -> list[str]:
        y = self.y
        if (y % 1).any() or y.min() < 0:
            return []
        if y.max() == 1:
            return ['The response is binary. Consider pm.glmm(..., family="binomial").']
        if y.min() <= 1 or y.mean() > np.median(y) + y.std() / 4:
            return ['The response looks like counts. Consider pm.glmm(..., family="poisson").']
        return []
