"""A response whose rows are independent given the random effects, which Laplace integrates out."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Self

import numpy as np

from penmixed.covariance.factory import latent_space
from penmixed.covariance.marginal import Covariance
from penmixed.covariance.space import CovarianceSpace
from penmixed.covariance.theta import Extra, Theta
from penmixed.design.data import Design
from penmixed.design.step import Step
from penmixed.response.base import Response, Split, Wording
from penmixed.response.laplace import Laplace, Mode, OwnSlopes, Shift, Terms

# Keeps 1/w finite in rows that are fitted perfectly.
LEAST_WEIGHT = 1e-16
_WILD_OFFSET = 30.0  # a factor of 10¹³ between two rows
# For a prediction that overflows. Its square is still finite.
WORST_LOSS = 1e100
SEPARATED = 0.01  # the share of the null deviance left
# A variance that is both this large and so many times the null model's comes from separation.
_SEPARATED_VARIANCE, _SEPARATED_GROWTH = 100.0, 10.0


def runaway_variance(null: Theta) -> float:
    """Searched columns soon separate discrete rows within each group. The variance then runs
    away, to maxima of Laplace's approximation that are slow to find and would win the search.
    """
    return max(_SEPARATED_GROWTH * null.variances.max(initial=0.0), _SEPARATED_VARIANCE)


class Likelihood(Response):
    has_scale, degeneracy = False, "separated"
    wording = Wording(
        "λ",
        "deviance",
        "separate",
        "A variance grows without bound. Is the response constant within groups, or do the "
        "columns separate it there?",
    )
    extras: Sequence[Extra] = ()
    latent_variance = np.pi**2 / 6  # of one event's noise, on the scale of the link
    ratio: str | None = None  # what exp(β) is called

    def __init__(self, design: Design) -> None:
        super().__init__(design)
        self.constant = self._constant(design)
        self.has_wild_offset = bool(np.ptp(self.offset) > _WILD_OFFSET)

    @abstractmethod
    def _constant(self, design: Design) -> float: ...

    @abstractmethod
    def terms(self, eta: np.ndarray, extras: np.ndarray) -> Terms: ...

    @abstractmethod
    def start(self) -> np.ndarray:
        """A linear predictor close to the data."""

    @abstractmethod
    def variance(self, eta: np.ndarray, extras: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def saturated(self) -> np.ndarray:
        """By row, the largest value that `terms` can give."""

    @abstractmethod
    def cdf(self, eta: np.ndarray, extras: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The probabilities of less than, and of at most, each row's response."""

    @abstractmethod
    def draw(self, eta: np.ndarray, extras: np.ndarray, rng: np.random.Generator) -> np.ndarray: ...

    @property
    def sides(self) -> np.ndarray:
        """+1 or −1 for a row that is fitted best as η goes to that infinity, and else 0."""
        return np.zeros(len(self.y))

    @property
    @abstractmethod
    def typical_weight(self) -> float:
        """The mean of w in a model with only an intercept, roughly."""

    def begun(self, fixed: np.ndarray) -> tuple[Self, np.ndarray]:
        """With any baseline set to suit the fixed part; and a first linear predictor."""
        return self, self.start()

    def following(self, near: Mode, eta: np.ndarray, shift: Shift | None) -> Self:
        """With any baseline moved on from a mode `near` by, for the predictor `eta`."""
        return self

    def own_slopes(self, eta: np.ndarray, extras: np.ndarray) -> OwnSlopes:
        """Needed by a family with `extras`."""
        raise NotImplementedError

    def own_information(self, own: OwnSlopes, mode: Mode) -> tuple[np.ndarray, np.ndarray]:
        """V and R for the information ½VᵀH⁻¹V + R. It guides the steps, and need not be exact."""
        raise NotImplementedError

    def is_separated(self, terms: Terms) -> bool:
        """Whether a path has as good as separated the rows."""
        return False

    @property
    def n_parameters(self) -> int:
        return len(self.extras)

    @property
    def penalty_scale(self) -> tuple[float, float]:
        return len(self.y) * self.typical_weight, 1.0

    @cached_property
    def best_llf(self) -> float:  # type: ignore[override]
        return self.constant + float(self.saturated().sum())

    def space(self) -> CovarianceSpace:
        return latent_space(self.design, self.extras, self.typical_weight, self.latent_variance)

    def given(self, space: CovarianceSpace, fixed: np.ndarray, theta: Theta) -> Mode:
        return Laplace(self, space).mode(fixed, theta)

    def held_out_loss(self, split: Split) -> Callable[[Step], float]:
        """The deviance of p(test rows | other rows), the random effects integrated out.

        An effect of zero for a new group would reward whichever model has the widest dispersion.
        """
        space, best = self.space(), type(self)(split.test).best_llf

        def loss(step: Step) -> float:
            joint = self.given(space, split.fixed(step), space.theta_of(step)).llf
            return float(np.fmin(2 * (best - joint + step.llf), WORST_LOSS))

        return loss

    def simulate(
        self, etas: np.ndarray, step: Step, covariance: Covariance, rng: np.random.Generator
    ) -> np.ndarray:
        return np.array([self.draw(eta, step.extras, rng) for eta in etas])

    def facts(self, step: Step) -> dict[str, str]:
        return {"Family": "{}, {} link".format(*self.design.family.split("/"))}

    def dispersion(self, step: Step) -> float | None:
        return None

    def overdispersion_remedy(self) -> str | None:
        """None if the family has a dispersion of its own, or its rows cannot show any."""
        return None

    def fit_notes(self, step: Step, n_agq: int) -> list[str]:
        return []
