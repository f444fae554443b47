"""A likelihood with a baseline α in the intercept's place: thresholds, or the jumps of a hazard.

α maximises Laplace's likelihood, as β does. It follows from β and θ, so no step stores it. It moves
along a few directions, in which its information is VH⁻¹Vᵀ + R: V is the shift of η that mimics a
direction, and R comes from what no shift can mimic.
"""

import copy
import math
from abc import abstractmethod
from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from penmixed.covariance.marginal import Covariance
from penmixed.covariance.profiled import Profiled
from penmixed.covariance.space import CovarianceSpace
from penmixed.covariance.theta import Theta
from penmixed.design.step import Step
from penmixed.response.base import Conditional, Split
from penmixed.response.laplace import LONGEST_STEP, SURE_STEP, Laplace, Mode, Shift, Terms, learn
from penmixed.response.likelihood import SEPARATED, WORST_LOSS, Likelihood, runaway_variance

_MAX_STEPS = 200
_ROUGH = 1e-4  # in standard errors, where only the likelihood is wanted
_FAR = 1.0  # in standard errors: after a longer step the information is renewed


class Ascent(NamedTuple):
    gradient: np.ndarray  # of llf, along the directions
    rest: float  # how far α is from its optimum beside them, in standard errors


class Curvature(NamedTuple):
    shifts: np.ndarray  # V: directions × rows
    ridge: np.ndarray  # R


class Bounds(NamedTuple):
    """A row is fitted perfectly where α[lower] ≪ η ≪ α[upper]; -1 stands for no bound."""

    lower: np.ndarray
    upper: np.ndarray
    size: int  # the number of the α, which must increase


class Baselined(Likelihood):
    """Only a copy from `begun` or `following` has its `baseline`, and can be evaluated."""

    takes_labels = True
    baseline: np.ndarray
    n_directions: int
    null_gap: float  # the best llf, less that of a model without columns

    @abstractmethod
    def _set(self, baseline: np.ndarray) -> None: ...

    @abstractmethod
    def ascent(self, mode: Mode, by: np.ndarray | float = 1.0) -> Ascent:
        """Each row's baseline moves `by` times as far as the direction says."""

    @abstractmethod
    def curvature(self, mode: Mode, by: np.ndarray | float = 1.0) -> Curvature:
        """Each row counts `by` times in the ridge."""

    @property
    @abstractmethod
    def trend(self) -> np.ndarray:
        """The mix of directions that rises from the first level, or event, to the last."""

    @property
    @abstractmethod
    def bounds(self) -> Bounds: ...

    @property
    def has_run_away(self) -> bool:
        """Whether the baseline is so steep that further steps would only make it steeper."""
        return False

    def overrated(self, mode: Mode, shifts: np.ndarray, columns: np.ndarray) -> np.ndarray | float:
        """By how much `gram` is too large, where the directions do not span the baseline."""
        return 0.0

    def at(self, baseline: np.ndarray) -> Self:
        other = copy.copy(self)
        other._set(baseline)
        return other

    def start(self) -> np.ndarray:
        return self.offset

    def gram(self, mode: Mode, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The information of the directions and then the columns; and V."""
        shifts, ridge = self.curvature(mode)
        gram = mode.covariance.gram_of(np.concatenate([shifts, columns]))
        gram[: len(ridge), : len(ridge)] += ridge
        return gram, shifts

    def given(
        self,
        space: CovarianceSpace,
        fixed: np.ndarray,
        theta: Theta,
        near: Mode | None = None,
        tolerance: float = 1e-8,
    ) -> Mode:
        laplace, error = Laplace(self, space), math.inf
        mode = laplace.mode(fixed, theta, near, tolerance)
        gradient, rest = baseline_of(mode).ascent(mode)
        for _ in range(_MAX_STEPS if self.n_directions and math.isfinite(mode.llf) else 0):
            if error > _FAR:
                gram, shifts = baseline_of(mode).gram(mode, np.empty((0, len(fixed))))
                gram += (1e-13 * gram.diagonal().max() + 1e-300) * np.eye(len(gram))
            step = np.linalg.solve(gram, gradient)
            error = math.hypot(math.sqrt(abs(step.dot(gradient))), rest)
            if not error > tolerance + 1e-13 * math.sqrt(mode.terms.weights.sum()):
                break
            step *= LONGEST_STEP / np.abs(step.dot(shifts)).max(initial=LONGEST_STEP)
            for _ in range(25):
                shift = Shift(step, step.dot(shifts))
                trial = laplace.mode(fixed, theta, mode, min(error / 30, tolerance**0.5), shift)
                if error < SURE_STEP or trial.llf >= mode.llf - 1e-3 * error**2:
                    break
                step = step / 3
            else:
                break
            before, was_coarse, mode = gradient, 2 * rest < error, trial
            gradient, rest = baseline_of(mode).ascent(mode)
            if was_coarse:
                learn(gram, step, gram.dot(step), before - gradient)
        return mode

    def held_out_loss(self, split: Split) -> Callable[[Step], float]:
        """After Verweij and van Houwelingen: what the test rows add to the deviance of the others.

        The baseline is that of all rows, so that a level or a time may be new.
        """
        space, last = self.space(), list[Mode]()

        def loss(step: Step) -> float:
            fixed, near = split.fixed(step), last.pop() if last else None
            mode = self.given(space, fixed - fixed.mean(), space.theta_of(step), near, _ROUGH)
            if math.isfinite(mode.llf):
                last.append(mode)
            return float(np.fmin(2 * (step.llf - mode.llf), WORST_LOSS))

        return loss

    def is_separated(self, terms: Terms) -> bool:
        left = self.best_llf - self.constant - terms.value.sum()
        return self.has_run_away or bool(left < SEPARATED * self.null_gap)

    def variance_limit(self, null: Theta) -> float:
        return runaway_variance(null)


def baseline_of(mode: Mode) -> Baselined:
    assert isinstance(mode.rows, Baselined)
    return mode.rows


def profiled(given: Conditional, covariance: Covariance) -> Covariance:
    """What the columns have left of it, once any baseline is set free."""
    if not isinstance(given, Mode) or not isinstance(given.rows, Baselined):
        return covariance
    return Profiled(covariance, *given.rows.curvature(given))


def with_free_baseline(
    mode: Mode, covariance: Covariance, residual: np.ndarray
) -> tuple[Covariance, np.ndarray]:
    """`profiled`, and the residual that then gives the same score."""
    free = profiled(mode, covariance)
    return free, free.standing_for(residual) if isinstance(free, Profiled) else residual
