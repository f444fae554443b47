"""What the solver, the searches and the results ask of a response."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar, Literal, NamedTuple, Protocol

import numpy as np

from penmixed.covariance.marginal import Covariance, Solution
from penmixed.covariance.space import CovarianceSpace
from penmixed.covariance.theta import Theta
from penmixed.design.data import Design
from penmixed.design.step import Step
from penmixed.response.reading import Observed, Raw

# "collapsed": σ² heads for zero, and the likelihood grows without bound, so it means nothing.
# "separated": β or a variance runs away, and the likelihood nears its bound from below.
Degeneracy = Literal["collapsed", "separated"]


class Wording(NamedTuple):
    penalty: str  # the path's parameter
    loss: str
    fits_exactly: str  # a verb
    degeneracy: str  # its likely cause


class Conditional(Protocol):
    """The random effects given the fixed part, as a Gaussian problem."""

    @property
    def covariance(self) -> Covariance: ...

    @property
    def solution(self) -> Solution: ...


class Split(Protocol):
    """A design's rows, divided into those of a fit and those that test it."""

    test: Design

    def fixed(self, step: Step) -> np.ndarray:
        """For all the rows, the offset plus the fixed effects."""

    def predicted(self, step: Step) -> np.ndarray:
        """For the test rows, with the random effects of whatever the fit has seen."""


class Response(ABC):
    """Bound to a design. Its own parameters, the `extras`, are estimated along with Ψ."""

    # Least squares is then exact, σ² is estimated, and REML and t-tests exist.
    has_scale: ClassVar[bool]
    takes_labels: ClassVar[bool] = False  # or two columns, in place of one of numbers
    counts_trials: ClassVar[bool] = False  # a row may then have none, and is left out
    degeneracy: ClassVar[Degeneracy]
    wording: ClassVar[Wording]
    target: np.ndarray | None = None  # for least squares
    tamed: np.ndarray | None = None  # the same with outliers drawn in, if the fit discounts them
    exact_share = 1.0  # of the rows: a model that can fit so many exactly has no best fit
    best_llf = math.inf
    has_wild_offset = False  # too wide for the link, so that a fit is not worth much patience

    def __init__(self, design: Design) -> None:
        self.design, self.y = design, design.y
        self.weights, self.offset = design.weights, design.offset

    @classmethod
    @abstractmethod
    def read(cls, raw: Raw) -> Observed:
        """Check the values that a formula gives."""

    @property
    @abstractmethod
    def n_parameters(self) -> int:
        """Those beside β and Ψ."""

    @property
    @abstractmethod
    def penalty_scale(self) -> tuple[float, float]:
        """The rows' total weight and the response's spread, which a penalty's constants go by."""

    def noise_ratio(self, step: Step) -> float:
        """The σ² that is reported, over the step's `scale`."""
        return step.inflation

    def excess_noise(self, step: Step, covariance: Covariance) -> float:
        """The share by which the residuals vary a score more than its information says."""
        return 0.0

    def as_normal(self, step: Step) -> tuple[Design, Step]:
        """With any weights that the step has estimated taken as known."""
        return self.design, step

    @abstractmethod
    def space(self) -> CovarianceSpace: ...

    @abstractmethod
    def given(self, space: CovarianceSpace, fixed: np.ndarray, theta: Theta) -> Conditional: ...

    @abstractmethod
    def mean(self, eta: np.ndarray) -> np.ndarray: ...

    def residual(self, eta: np.ndarray) -> np.ndarray:
        return self.y - self.mean(eta)

    @abstractmethod
    def held_out_loss(self, split: Split) -> Callable[[Step], float]:
        """Scores a fit of the other rows on the test rows, by a proper rule. Less is better."""

    @abstractmethod
    def simulate(
        self, etas: np.ndarray, step: Step, covariance: Covariance, rng: np.random.Generator
    ) -> np.ndarray:
        """Responses about each row of linear predictors."""

    @abstractmethod
    def noise(self, eta: np.ndarray, random: float, step: Step) -> float:
        """The residual variance for R², given the fixed part and the random effects' variance."""

    def nearly_separates(self, null: float, llf: float) -> bool:
        """Whether the columns are to blame for a path that degenerates after this `llf`."""
        return llf > 0.1 * null

    def variance_limit(self, null: Theta) -> float:
        """The variance past which a search among columns gives a fit up as degenerate."""
        return math.inf

    def facts(self, step: Step) -> dict[str, str]:
        """Lines for the summary."""
        return {}

    def notes(self) -> list[str]:
        """Doubts about the choice of family."""
        return []
