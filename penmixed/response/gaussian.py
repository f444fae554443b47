"""A continuous response with normal residuals."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from penmixed.covariance.factory import residual_space
from penmixed.covariance.marginal import Covariance, SerialCovariance, Solution
from penmixed.covariance.space import CovarianceSpace
from penmixed.covariance.theta import Theta
from penmixed.design.data import Design
from penmixed.design.step import Step
from penmixed.response.base import Response, Split, Wording
from penmixed.response.reading import Observed, Raw


class Exact(NamedTuple):
    covariance: Covariance
    solution: Solution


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
        return 1 + (self.design.polygenic is not None) + (self.design.series is not None)

    @property
    def penalty_scale(self) -> tuple[float, float]:
        return float(self.weights.sum()), float(self.target.std(ddof=1))

    def space(self) -> CovarianceSpace:
        return residual_space(self.design)

    def given(self, space: CovarianceSpace, fixed: np.ndarray, theta: Theta) -> Exact:
        covariance = space.covariance(theta)
        return Exact(covariance, covariance.solve(self.y - fixed))

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return eta

    def held_out_loss(self, split: Split) -> Callable[[Step], float]:
        """The weighted squared error. Unknown random effects do not move the mean."""
        return lambda step: float((split.test.y - split.predicted(step)) ** 2 @ split.test.weights)

    def simulate(
        self, etas: np.ndarray, step: Step, covariance: Covariance, rng: np.random.Generator
    ) -> np.ndarray:
        noise = np.sqrt(step.scale) * rng.standard_normal(etas.shape)
        if isinstance(covariance, SerialCovariance):
            return etas + np.array([covariance.whitening.undone(row) for row in noise])
        return etas + noise / np.sqrt(self.weights)

    def noise(self, eta: np.ndarray, random: float, step: Step) -> float:
        return step.noise * float(np.mean(1 / self.weights))

    def notes(self) -> list[str]:
        y = self.y
        if (y % 1).any() or y.min() < 0:
            return []
        if y.max() == 1:
            return ['The response is binary. Consider pm.glmm(..., family="binomial").']
        if y.min() <= 1 or y.mean() > np.median(y) + y.std() / 4:
            return ['The response looks like counts. Consider pm.glmm(..., family="poisson").']
        return []
