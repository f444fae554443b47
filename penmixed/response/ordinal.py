"""Ordered levels by a cumulative link: P(y ≤ k) = F(αₖ − η).

A row's likelihood is F(a) − F(b), where a and b are its upper and lower threshold less η.
"""

import math
from abc import abstractmethod
from functools import cached_property
from numbers import Real
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import special

from penmixed.design.data import Design
from penmixed.design.step import Step
from penmixed.errors import InputError, listing
from penmixed.response.baseline import Ascent, Baselined, Bounds, Curvature
from penmixed.response.binomial import cloglog_success
from penmixed.response.laplace import Mode, Shift, Terms
from penmixed.response.likelihood import LEAST_WEIGHT
from penmixed.response.reading import Observed, Raw

MAX_LEVELS = 200  # the solver holds a vector of the rows for each threshold
_BEYOND = 1e4  # so far outside the thresholds, every F is zero or one
_LEAST_SHRINKAGE = 0.1  # of a gap between thresholds in one step, which keeps them in order
_SIGNS = np.array([[1.0], [-1.0]])


class Ends(NamedTuple):
    """ℓ, and then derivatives in a and in b: 2 × rows."""

    value: np.ndarray
    slopes: np.ndarray  # of ℓ
    weights: np.ndarray  # of ∂ℓ/∂η
    bends: np.ndarray  # of w


class Ordinal(Baselined):
    """y holds the levels themselves if they are rising numbers, and else counts them from one."""

    latent_variance: float

    @classmethod
    def read(cls, raw: Raw) -> Observed:
        if (levels := raw.levels) is None:
            if raw.values.shape[1] != 1:
                raise InputError(f"The response {raw.label!r} must be one column of levels.")
            y = raw.values[:, 0]
            need = "a score is a whole number. Write factor(y) if these are its levels, or use lmm."
            raw.refuse(y, y % 1 != 0, need)
        elif cls.are_scores(levels):
            y = np.array(levels, dtype=float)[raw.values]
        elif raw.is_ordered:
            y = raw.values + 1.0
        else:
            raise InputError(
                f"The levels {listing(levels)} of the response {raw.label!r} have no order. Give "
                'it from low to high, as in factor(y, levels=c("mild", "moderate", "severe")), '
                "or use pd.Categorical(y, [...], ordered=True)."
            )
        if (count := len(np.unique(y))) > MAX_LEVELS:
            raise InputError(
                f"The response {raw.label!r} has {count:,} levels, and an ordinal one can have "
                f"{MAX_LEVELS}. Merge neighbouring levels, or use lmm."
            )
        if count == 1 and levels:
            raise InputError(f"The response {raw.label!r} is constant: {levels[raw.values[0]]!r}.")
        return Observed(y, raw.weights)

    @staticmethod
    def are_scores(levels: list[Any]) -> bool:
        return all(isinstance(level, Real) for level in levels) and levels == sorted(levels)

    def _constant(self, design: Design) -> float:
        self.levels, self.codes = np.unique(self.y, return_inverse=True)
        self.n_directions = len(self.levels) - 1
        self._ends_at = np.stack([self.codes + 1, self.codes])  # among the padded thresholds
        self._shares = np.bincount(self.codes, self.weights) / self.weights.sum()
        self.null_gap = -float(self.weights.sum() * self._shares @ np.log(self._shares))
        return 0.0

    @abstractmethod
    def _ends(self, ends: np.ndarray) -> Ends:
        """For the rows a and b."""

    @abstractmethod
    def _cdf(self, z: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def _quantile(self, p: np.ndarray) -> np.ndarray: ...

    def _set(self, baseline: np.ndarray) -> None:
        self.baseline = baseline
        low, high = (baseline[0], baseline[-1]) if len(baseline) else (0.0, 0.0)
        padded = np.concatenate([[low - _BEYOND], baseline, [high + _BEYOND]])
        self._thresholds, self._gaps = padded.take(self._ends_at), padded[1:] - padded[:-1]

    def begun(self, fixed: np.ndarray) -> tuple[Self, np.ndarray]:
        """The thresholds of the noise alone, plus those of the fixed part alone."""
        ranked, ends = np.sort(fixed), np.bincount(self.codes).cumsum()[:-1]
        of_noise = self._quantile(self._shares.cumsum()[:-1])
        return self.at(of_noise + (ranked[ends - 1] + ranked[ends]) / 2), fixed

    def following(self, near: Mode, eta: np.ndarray, shift: Shift | None) -> Self:
        if shift is None or not self.n_directions:
            return self
        moved = self.baseline + shift.along
        moved[1:] = np.maximum(moved[1:] - moved[:-1], _LEAST_SHRINKAGE * self._gaps[1:-1])
        return self.at(moved.cumsum())

    def terms(self, eta: np.ndarray, extras: np.ndarray) -> Terms:
        (value, slopes, weights, bends), w = self._ends(self._thresholds - eta), self.weights
        total = np.maximum(w * (weights[0] + weights[1]), LEAST_WEIGHT)
        return Terms(w * value, -w * (slopes[0] + slopes[1]), total, -w * (bends[0] + bends[1]))

    def ascent(self, mode: Mode, by: np.ndarray | float = 1.0) -> Ascent:
        _, slopes, weights, bends = self._ends(self._thresholds - mode.eta)
        # How far η follows the mode and the log-determinant.
        follows = (mode.terms.slope - mode.score) / mode.terms.weights - mode.shift
        by_row = (slopes + weights * follows - bends * (mode.leverages / 2)) * (by * self.weights)
        return Ascent(np.bincount(self._ends_at.ravel(), by_row.ravel())[1:-1], 0.0)

    def curvature(self, mode: Mode, by: np.ndarray | float = 1.0) -> Curvature:
        _, slopes, weights, _ = self._ends(self._thresholds - mode.eta)
        count, weights = len(self.levels), np.maximum(weights, 0.0)
        upper = (weights[0] + 1e-300) / (weights[0] + weights[1] + 2e-300)
        upper[self.codes == 0], upper[self.codes == count - 1] = 1.0, 0.0
        shifts = np.zeros((count + 1, len(upper)))
        shifts[self._ends_at, np.arange(len(upper))] = -upper, upper - 1
        # Only the gap between a row's thresholds is beyond a shift of η.
        by_row = (upper * weights[1] - slopes[0] * slopes[1]) * (by * self.weights)
        gaps = np.diff(np.eye(count - 1), axis=0)
        return Curvature(shifts[1:-1], gaps.T * np.bincount(self.codes, by_row)[1:-1] @ gaps)

    @property
    def trend(self) -> np.ndarray:
        return self._shares.cumsum()[:-1] - 0.5

    @property
    def bounds(self) -> Bounds:
        upper = np.where(self.codes == self.n_directions, -1, self.codes)
        return Bounds(self.codes - 1, upper, self.n_directions)

    @property
    def n_parameters(self) -> int:
        return self.n_directions

    @cached_property
    def typical_weight(self) -> float:
        return max(float(1 - (self._shares**3).sum()) / 3, 1e-3) * float(self.weights.mean())

    def saturated(self) -> np.ndarray:
        return np.zeros(len(self.y))

    def probabilities(self, eta: np.ndarray) -> np.ndarray:
        """Rows × levels."""
        return np.diff(self._cdf(self.baseline - eta[:, None]), prepend=0.0, append=1.0)

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return self.probabilities(eta) @ self.levels

    def threshold_shares(self, eta: np.ndarray) -> np.ndarray:
        """Rows × thresholds: the part of the mean's slope in η that passes each."""
        apart = self.baseline - eta[:, None]
        parts = (self._cdf(apart + 1e-5) - self._cdf(apart - 1e-5)) * np.diff(self.levels) + 1e-300
        return parts / parts.sum(axis=1)[:, None]

    def variance(self, eta: np.ndarray, extras: np.ndarray) -> np.ndarray:
        chances = self.probabilities(eta)
        squares = np.square(self.levels - (chances @ self.levels)[:, None])
        return (chances * squares).sum(axis=1) / self.weights

    def cdf(self, eta: np.ndarray, extras: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        upto, below = self._cdf(self._thresholds - eta)
        return below, upto

    def draw(self, eta: np.ndarray, extras: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return self.levels[self.baseline.searchsorted(eta + self._quantile(rng.random(len(eta))))]

    def noise(self, eta: np.ndarray, random: float, step: Step) -> float:
        return self.latent_variance

    def fit_notes(self, step: Step, n_agq: int) -> list[str]:
        small = [f.name for f in self.design.factors if len(self.y) < 3 * f.n_levels]
        return [
            f"With under three rows per group of {name!r}, the variance is biased, and the "
            "coefficients less so (Laplace's approximation)."
            for name in small[:1]
        ]


class Logit(Ordinal):
    """F(a) − F(b) is F(a)·F(−b)·(1 − exp(b − a))."""

    ratio, latent_variance = "Odds ratio", math.pi**2 / 3

    def _cdf(self, z: np.ndarray) -> np.ndarray:
        return special.expit(z)

    def _quantile(self, p: np.ndarray) -> np.ndarray:
        return special.logit(p)

    def _set(self, baseline: np.ndarray) -> None:
        super()._set(baseline)
        share = -np.expm1(-self._gaps)
        self._log_share = np.log(share).take(self.codes)
        self._share_slope = (np.exp(-self._gaps) / share).take(self.codes)

    def _ends(self, ends: np.ndarray) -> Ends:
        inward = ends * _SIGNS
        odds = np.exp(-np.minimum(np.abs(inward), 600.0))
        larger = 1 / (1 + odds)
        smaller = odds * larger
        outside, logs = np.where(inward > 0, smaller, larger), np.minimum(inward, 0.0)
        logs += np.log(larger)
        density = larger * smaller
        slopes, bends = (outside + self._share_slope) * _SIGNS, density * (outside - 0.5)
        return Ends(logs[0] + logs[1] + self._log_share, slopes, density, bends * (2 * _SIGNS))


class Probit(Ordinal):
    latent_variance = 1.0

    def _cdf(self, z: np.ndarray) -> np.ndarray:
        return special.ndtr(z)

    def _quantile(self, p: np.ndarray) -> np.ndarray:
        return special.ndtri(p)

    def _ends(self, ends: np.ndarray) -> Ends:
        # By symmetry in the lower tail, where the difference keeps its digits.
        high, low = special.log_ndtr(np.minimum(ends, -ends[::-1]))
        value = high + np.log(-np.expm1(np.minimum(low - high, -1e-300)))
        slopes = np.exp(np.minimum(-(ends**2) / 2 - value, 100)) * (_SIGNS / math.sqrt(2 * math.pi))
        apart = slopes[0] + slopes[1] + ends
        weights = slopes * apart
        return Ends(value, slopes, weights, slopes * (1 - apart**2 - weights[0] - weights[1]))


class Cloglog(Ordinal):
    """A row passes b, and then stops with the hazard exp(a) − exp(b): two binary trials."""

    latent_variance = math.pi**2 / 6

    def _cdf(self, z: np.ndarray) -> np.ndarray:
        return -np.expm1(-np.exp(np.minimum(z, 6)))

    def _quantile(self, p: np.ndarray) -> np.ndarray:
        return np.log(-np.log1p(-p))

    def _ends(self, ends: np.ndarray) -> Ends:
        share = -np.expm1(-self._gaps).take(self.codes)
        value, *stopping = cloglog_success(ends[0] + np.log(share))
        hazard, parts = np.exp(ends[1].clip(-600, 100)), np.stack([1 / share, 1 - 1 / share])
        slopes, weights, bends = (parts * each for each in stopping)
        slopes[1] -= hazard
        weights[1] += hazard
        bends[1] += hazard
        return Ends(value - hazard, slopes, weights, bends)
