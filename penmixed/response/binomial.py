"""Successes out of trials. y is the proportion, and the weights count the trials."""

from abc import abstractmethod

import numpy as np
from scipy import special

from penmixed.design.data import Design
from penmixed.response.likelihood import LEAST_WEIGHT, Likelihood, Terms


class Binomial(Likelihood):
    def _constant(self, design: Design) -> float:
        self.trials = trials = np.ones(len(self.y)) if design.trials is None else design.trials
        self._wins, self._losses = self.weights * self.y, self.weights * (1 - self.y)
        ways = -special.betaln(trials * self.y + 1, trials * (1 - self.y) + 1) - np.log1p(trials)
        return float(ways @ (self.weights / trials))

    @abstractmethod
    def _link(self, mean: np.ndarray) -> np.ndarray: ...

    def start(self) -> np.ndarray:
        return self._link((self._wins + 0.5) / (self.weights + 1))

    def variance(self, mean: np.ndarray, extras: np.ndarray) -> np.ndarray:
        return mean * (1 - mean) / self.weights

    def saturated(self) -> np.ndarray:
        return special.xlogy(self._wins, self.y) + special.xlogy(self._losses, 1 - self.y)

    def cdf(self, mean: np.ndarray, extras: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        wins, trials = np.round(self.y * self.trials), self.trials.astype(np.int64)
        below = special.bdtr(np.maximum(wins - 1, 0), trials, mean) * (wins > 0)
        return below, special.bdtr(wins, trials, mean)

    def draw(self, mean: np.ndarray, extras: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return rng.binomial(self.trials.astype(np.int64), mean) / self.trials

    @property
    def sides(self) -> np.ndarray:
        return 1.0 * (self.y == 1) - (self.y == 0)

    @property
    def typical_weight(self) -> float:
        rate = (self._wins.sum() + 0.5) / (self.weights.sum() + 1)
        return float(rate * (1 - rate) * self.weights.mean())

    def _mixed(self, success: Terms, failure: Terms) -> Terms:
        terms = Terms(
            *(self._wins * a + self._losses * b for a, b in zip(success, failure, strict=True))
        )
        return terms._replace(weights=np.maximum(terms.weights, LEAST_WEIGHT))


class Logit(Binomial):
    ratio = "Odds ratio"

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
    ratio = "Hazard ratio"

    def _link(self, mean: np.ndarray) -> np.ndarray:
        return np.log(-np.log1p(-mean))

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return -np.expm1(-np.exp(np.minimum(eta, 6)))

    def terms(self, eta: np.ndarray, extras: np.ndarray) -> Terms:
        hazard, m = np.exp(np.minimum(eta, 100)), np.exp(eta.clip(-200, 6))
        slope = m / np.expm1(m)
        excess = np.where(m < 1e-4, m / 2 + m * m / 12, m + slope - 1)
        weights, value = slope * excess, np.log(-np.expm1(-m)) + np.minimum(eta + 200, 0)
        success = Terms(value, slope, weights, slope * (m - weights) - weights * excess)
        return self._mixed(success, Terms(-hazard, -hazard, hazard, hazard))
