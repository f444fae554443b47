"""What the solver and the results need to know about a family."""

from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

import numpy as np

from penmixed.design.data import Design

# Keeps 1/w finite in rows that are fitted perfectly.
LEAST_WEIGHT = 1e-16


class Terms(NamedTuple):
    """By row, the log-likelihood ℓ(η) without its constant, and derivatives in η."""

    value: np.ndarray
    slope: np.ndarray  # ℓ'
    weights: np.ndarray  # w = −ℓ''
    bend: np.ndarray  # w'


class Likelihood(ABC):
    """Bound to a design's response. `extras` holds the family's own parameters, if it has any."""

    has_dispersion: ClassVar[bool] = False
    ratio: str | None = None  # what exp(β) is called

    def __init__(self, design: Design) -> None:
        self.y, self.weights, self.offset = design.y, design.weights, design.offset
        self.constant = self._constant(design)

    @abstractmethod
    def _constant(self, design: Design) -> float: ...

    @abstractmethod
    def terms(self, eta: np.ndarray, extras: np.ndarray) -> Terms: ...

    @abstractmethod
    def start(self) -> np.ndarray:
        """A linear predictor close to the data."""

    @abstractmethod
    def mean(self, eta: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def variance(self, mean: np.ndarray, extras: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def saturated(self) -> np.ndarray:
        """By row, the largest value that `terms` can give."""

    @abstractmethod
    def cdf(self, mean: np.ndarray, extras: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The probabilities of less than, and of at most, each row's response."""

    @abstractmethod
    def draw(
        self, mean: np.ndarray, extras: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray: ...

    @property
    @abstractmethod
    def sides(self) -> np.ndarray:
        """+1 or −1 for a row that is fitted best as η goes to that infinity, and else 0."""

    def dispersion_slopes(
        self, eta: np.ndarray, extras: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The derivatives of ℓ, ℓ' and log w in the dispersion."""
        raise NotImplementedError

    def deviances(self, eta: np.ndarray, extras: np.ndarray) -> np.ndarray:
        return 2 * (self.saturated() - self.terms(eta, extras).value)

    @property
    @abstractmethod
    def typical_weight(self) -> float:
        """The mean of w in a model with only an intercept, roughly."""
