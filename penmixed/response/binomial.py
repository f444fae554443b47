"""Successes out of trials. y is the proportion, and the weights count the trials."""

import math
from abc import abstractmethod
from functools import cached_property

import numpy as np
from scipy import special

from penmixed.covariance.theta import Theta
from penmixed.design.data import Design
from penmixed.design.step import Step
from penmixed.errors import InputError, listing
from penmixed.response.laplace import Terms
from penmixed.response.likelihood import LEAST_WEIGHT, SEPARATED, Likelihood, runaway_variance
from penmixed.response.reading import Observed, Raw

_ROUNDING = 0.0051  # proportions are often given to two or three digits


class Binomial(Likelihood):
    takes_labels = counts_trials = True
    latent_variance: float

    @classmethod
    def read(cls, raw: Raw) -> Observed:
        values, weights, levels = raw.values, raw.weights, raw.levels
        if levels is not None:
            if len(np.unique(values)) < 2 or len(levels) > 2:
                problem = f"is constant: {levels[values[0]]!r}"
                problem = f"has the levels {listing(levels)}" if len(levels) > 2 else problem
                raise InputError(
                    f"The response {raw.label!r} {problem}. A binary response has two levels."
                )
            return Observed(values.astype(float), weights, event=str(levels[1]))
        if values.shape[1] == 2:
            wins, losses = raw.counts("successes and failures are whole and not negative.").T
            total = wins + losses
            return Observed(wins / total, weights * total, total, allows_row_effects=True)
        y = values[:, 0]
        need = "a binomial response lies between 0 and 1. Write factor(y) for two labels, or "
        raw.refuse(y, (y < 0) | (y > 1), need + "cbind(successes, failures) for counts.")
        whole = np.abs(weights - np.round(weights)).max() < 1e-8
        if not (y % 1).any():
            trials = np.round(weights) if whole and weights.max() > 1 else None
            event = "True" if raw.is_condition else "1"
            return Observed(y, weights, trials, event, trials is not None)
        wins = np.round(y * weights)
        odd = (np.abs(y - wins / weights) > _ROUNDING) | (not whole and y % 1 > 0)
        raw.refuse(y, odd, "proportions need their numbers of trials as `weights`.")
        return Observed(wins / weights, weights, np.round(weights), allows_row_effects=True)

    def _constant(self, design: Design) -> float:
        self.trials = trials = np.ones(len(self.y)) if design.trials is None else design.trials
        self._wins, self._losses = self.weights * self.y, self.weights * (1 - self.y)
        ways = -special.betaln(trials * self.y + 1, trials * (1 - self.y) + 1) - np.log1p(trials)
        return float(ways @ (self.weights / trials))

    @abstractmethod
    def _link(self, mean: np.ndarray) -> np.ndarray: ...

    def start(self) -> np.ndarray:
        return self._link((self._wins + 0.5) / (self.weights + 1))

    def variance(self, eta: np.ndarray, extras: np.ndarray) -> np.ndarray:
        mean = self.mean(eta)
        return mean * (1 - mean) / self.weights

    def saturated(self) -> np.ndarray:
        return special.xlogy(self._wins, self.y) + special.xlogy(self._losses, 1 - self.y)

    def cdf(self, eta: np.ndarray, extras: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean = self.mean(eta)
        wins, trials = np.round(self.y * self.trials), self.trials.astype(np.int64)
        below = special.bdtr(np.maximum(wins - 1, 0), trials, mean) * (wins > 0)
        return below, special.bdtr(wins, trials, mean)

    def draw(self, eta: np.ndarray, extras: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return rng.binomial(self.trials.astype(np.int64), self.mean(eta)) / self.trials

    @property
    def sides(self) -> np.ndarray:
        return 1.0 * (self.y == 1) - (self.y == 0)

    @property
    def typical_weight(self) -> float:
        rate = (self._wins.sum() + 0.5) / (self.weights.sum() + 1)
        return float(rate * (1 - rate) * self.weights.mean())

    def noise(self, eta: np.ndarray, random: float, step: Step) -> float:
        return self.latent_variance

    @cached_property
    def _separated_value(self) -> float:
        rate = np.average(self.y, weights=self.weights).clip(1e-9, 1 - 1e-9)
        entropy = -rate * math.log(rate) - (1 - rate) * math.log(1 - rate)
        return -SEPARATED * entropy * self.weights.sum() if self.sides.all() else math.inf

    def is_separated(self, terms: Terms) -> bool:
        return bool(terms.value.sum() > self._separated_value)

    def variance_limit(self, null: Theta) -> float:
        return runaway_variance(null) if self.sides.all() else math.inf

    def overdispersion_remedy(self) -> str | None:
        return None if self.design.trials is None else "a random effect for each row"

    def fit_notes(self, step: Step, n_agq: int) -> list[str]:
        small = [f for f in self.design.factors if len(self.y) < 5 * f.n_levels]
        if self.design.trials is not None or not small or n_agq > 1:
            return []
        advice = "Check it with refit(n_agq=15)."
        if not self.design.is_ordinary:
            advice = "Do not report its share as a heritability."
        return [
            f"With under five binary rows per group of {small[0].name!r}, the variance is biased, "
            f"and the coefficients less so (Laplace's approximation). {advice}"
        ]

    def _mixed(self, success: Terms, failure: Terms) -> Terms:
        terms = Terms(
            *(self._wins * a + self._losses * b for a, b in zip(success, failure, strict=True))
        )
        return terms._replace(weights=np.maximum(terms.weights, LEAST_WEIGHT))


class Logit(Binomial):
    ratio, latent_variance = "Odds ratio", math.pi**2 / 3

    def _link(self, mean: np.ndarray) -> np.ndarray:
        return special.logit(mean)

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return special.expit(eta)

    def terms(self, eta: np.ndarray, extras: np.ndarray) -> Terms:
        odds = np.exp(-np.abs(eta))
        larger = 1 / (1 + odds)
        smaller, positive = odds * larger, eta > 0
        p, q = np.where(positive, larger, smaller), np.where(positive, smaller, larger)
        value = eta * np.where(positive, -self._losses, self._wins) - self.weights * np.log1p(odds)
        weights = np.maximum(self.weights * larger * smaller, LEAST_WEIGHT)
        return Terms(value, self._wins * q - self._losses * p, weights, weights * (q - p))


class Probit(Binomial):
    latent_variance = 1.0

    def _link(self, mean: np.ndarray) -> np.ndarray:
        return special.ndtri(mean)

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return special.ndtr(eta)

    def terms(self, eta: np.ndarray, extras: np.ndarray) -> Terms:
        value, slope, weights, bend = self._success(-eta)
        return self._mixed(self._success(eta), Terms(value, -slope, weights, -bend))

    def _success(self, eta: np.ndarray) -> Terms:
        mills = np.sqrt(2 / np.pi) / special.erfcx(-np.minimum(eta, 30) / np.sqrt(2))
        weights = mills * (eta + mills)
        return Terms(special.log_ndtr(eta), mills, weights, mills - weights * (eta + 2 * mills))


class Cloglog(Binomial):
    ratio, latent_variance = "Hazard ratio", math.pi**2 / 6

    def _link(self, mean: np.ndarray) -> np.ndarray:
        return np.log(-np.log1p(-mean))

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return -np.expm1(-np.exp(np.minimum(eta, 6)))

    def terms(self, eta: np.ndarray, extras: np.ndarray) -> Terms:
        hazard = np.exp(np.minimum(eta, 100))
        return self._mixed(cloglog_success(eta), Terms(-hazard, -hazard, hazard, hazard))


def cloglog_success(eta: np.ndarray) -> Terms:
    m = np.exp(eta.clip(-200, 6))
    slope = m / np.expm1(m)
    excess = np.where(m < 1e-4, m / 2 + m * m / 12, m + slope - 1)
    weights, value = slope * excess, np.log(-np.expm1(-m)) + np.minimum(eta + 200, 0)
    return Terms(value, slope, weights, slope * (m - weights) - weights * excess)
