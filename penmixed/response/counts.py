"""Counts with a log link: Poisson, and negative binomial with the variance m + αm²."""

import numpy as np
from scipy import special

from penmixed.covariance.theta import Extra
from penmixed.design.data import Design
from penmixed.design.step import Step
from penmixed.response.laplace import Mode, OwnSlopes, Terms
from penmixed.response.likelihood import LEAST_WEIGHT, Likelihood
from penmixed.response.reading import Observed, Raw

# From this 1/α on, Stirling's series is more exact than a difference of two log Γ.
_STIRLING_FROM = 30


class Poisson(Likelihood):
    ratio = "Rate ratio"

    @classmethod
    def read(cls, raw: Raw) -> Observed:
        need = "counts are whole and not negative. For a rate, model the count with an offset."
        return Observed(raw.counts(need)[:, 0], raw.weights, allows_row_effects=True)

    def _constant(self, design: Design) -> float:
        """It holds the saturated value, so that `terms` stays small for huge counts."""
        self._log_y = np.log(np.maximum(self.y, 1))
        return float(self.weights @ (self.y * (self._log_y - 1) - special.gammaln(self.y + 1)))

    def start(self) -> np.ndarray:
        return np.log(self.y + 0.3)

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return np.exp(np.minimum(eta, 100))

    def variance(self, eta: np.ndarray, extras: np.ndarray) -> np.ndarray:
        mean = self.mean(eta)
        return mean * (1 + extras.sum() * mean) / self.weights

    def terms(self, eta: np.ndarray, extras: np.ndarray) -> Terms:
        mean = self.mean(eta)
        slope, weights = (
            self.weights * (self.y - mean),
            np.maximum(self.weights * mean, LEAST_WEIGHT),
        )
        value = self.weights * self.y * (np.minimum(eta, 100) - self._log_y) + slope
        return Terms(value, slope, weights, weights)

    def saturated(self) -> np.ndarray:
        return np.zeros(len(self.y))

    def cdf(self, eta: np.ndarray, extras: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean = self.mean(eta)

        def at_most(y: np.ndarray) -> np.ndarray:
            if (alpha := extras.sum()) < 1e-12:
                return special.pdtr(y, mean)
            return special.betainc(1 / alpha, y + 1, 1 / (1 + alpha * mean))

        return at_most(np.maximum(self.y - 1, 0)) * (self.y > 0), at_most(self.y)

    def draw(self, eta: np.ndarray, extras: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        mean = self.mean(eta)
        if (alpha := extras.sum()) > 0:
            mean = mean * rng.gamma(1 / alpha, alpha, len(mean))
        return rng.poisson(np.minimum(mean, 1e18))

    @property
    def sides(self) -> np.ndarray:
        return -1.0 * (self.y == 0)

    @property
    def typical_weight(self) -> float:
        return float(np.expm1(np.log1p(self.weights * self.y).mean())) + 1e-3

    def noise(self, eta: np.ndarray, random: float, step: Step) -> float:
        mean = np.exp(np.minimum(eta + random / 2, 300)).mean()
        return float(np.log1p(1 / max(mean, 1e-300) + step.extras.sum()))

    def dispersion(self, step: Step) -> float:
        return float(step.extras.sum())

    def overdispersion_remedy(self) -> str | None:
        return None if self.extras else 'family="negbinomial"'


class NegativeBinomial(Poisson):
    """Written in α, and without cancellation as α goes to zero, which is the Poisson limit."""

    extras = (Extra("dispersion", 0.3, high=1e4),)

    def _constant(self, design: Design) -> float:
        self._distinct, self._which = np.unique(self.y, return_inverse=True)
        self._rising: tuple[float, np.ndarray, np.ndarray] | None = None
        return super()._constant(design)

    def _log_rising(self, alpha: float) -> tuple[np.ndarray, np.ndarray]:
        """Σ log(1 + αj) over j < y, and its derivative."""
        if (known := self._rising) is None or known[0] != alpha:
            y, x = self._distinct, alpha * self._distinct
            if alpha * _STIRLING_FROM > 1:
                size = 1 / alpha
                value = special.gammaln(y + size) - special.gammaln(size) + y * np.log(alpha)
                slope = size * y - size**2 * (special.digamma(y + size) - special.digamma(size))
            else:
                value = (y - 0.5) * np.log1p(x) - y * x * _curve(x)
                slope = y * y * _curve(x) - 0.5 * y / (1 + x)
                for power, factor in ((1, 1 / 12), (3, -1 / 360), (5, 1 / 1260)):
                    value += factor * alpha**power * ((1 + x) ** -power - 1)
                    slope += factor * power * alpha ** (power - 1) * ((1 + x) ** (-power - 1) - 1)
            self._rising = known = alpha, value[self._which], slope[self._which]
        return known[1], known[2]

    def terms(self, eta: np.ndarray, extras: np.ndarray) -> Terms:
        alpha, y, mean = float(extras[0]), self.y, self.mean(eta)
        if alpha == 0:
            return super().terms(eta, extras)
        spread = 1 + alpha * mean
        value = self._log_rising(alpha)[0] + y * (np.minimum(eta, 100) - self._log_y + 1)
        value -= (y + 1 / alpha) * np.log1p(alpha * mean)
        weights = np.maximum(
            self.weights * (1 + alpha * y) * (mean / spread) / spread, LEAST_WEIGHT
        )
        slope = self.weights * (y - mean) / spread
        return Terms(self.weights * value, slope, weights, weights * (2 / spread - 1))

    def own_slopes(self, eta: np.ndarray, extras: np.ndarray) -> OwnSlopes:
        alpha, y, mean = float(extras[0]), self.y, self.mean(eta)
        damped = mean / (1 + alpha * mean)
        of_value = self._log_rising(alpha)[1] + (mean - y) * damped - mean**2 * _curve(alpha * mean)
        of_slope = (mean - y) * damped / (1 + alpha * mean)
        of_weights, weights = y / (1 + alpha * y) - 2 * damped, self.weights[None]
        return OwnSlopes(weights * of_value, weights * of_slope, of_weights[None])

    def own_information(self, own: OwnSlopes, mode: Mode) -> tuple[np.ndarray, np.ndarray]:
        """α adds to every row's working variance, so it counts as one more variance."""
        return mode.solution.solved[:, None], np.zeros((1, 1))

    def facts(self, step: Step) -> dict[str, str]:
        meaning = f"{step.extras[0]:.4g}, in variance = mean + dispersion * mean^2"
        return super().facts(step) | {"Dispersion": meaning}

    def fit_notes(self, step: Step, n_agq: int) -> list[str]:
        return [] if step.extras[0] else ["The dispersion is zero: this fit is the Poisson limit."]

    @property
    def typical_weight(self) -> float:
        return 1 / (1 / super().typical_weight + 0.3)


def _curve(x: np.ndarray) -> np.ndarray:
    """(x − log(1 + x)) / x²."""
    small, large = np.minimum(x, 1e-3), np.maximum(x, 1e-3)
    series = 1 / 2 - small * (1 / 3 - small * (1 / 4 - small * (1 / 5 - small / 6)))
    return np.where(x < 1e-3, series, (large - np.log1p(large)) / large**2)
