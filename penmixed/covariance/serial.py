"""Residuals with the correlation ρ^lag within a series. Each is whitened with the one before."""

import math
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy.linalg import lapack

from penmixed.covariance.marginal import Covariance, Solution
from penmixed.covariance.theta import Extra, Theta
from penmixed.design.data import TimeSeries

if TYPE_CHECKING:
    from penmixed.covariance.space import CovarianceSpace

_DIFFERENCE = 1e-5


class Lags:
    """The parameter is κ = atanh ρ, for ρ at a `unit` lag that scales with the times."""

    def __init__(self, series: TimeSeries) -> None:
        self.order = order = np.lexsort([series.times, series.codes])
        follows = np.flatnonzero(np.diff(series.codes[order]) == 0)
        later, earlier = order[follows + 1], order[follows]
        self.previous, self.following = np.arange(len(order)), np.arange(len(order))
        self.previous[later], self.following[earlier] = earlier, later
        self.has_following = 1.0 * (self.following != np.arange(len(order)))
        lags = series.times[later] - series.times[earlier]
        lags = lags if len(lags) else np.ones(1)
        self.unit = float(lags.min() if series.continuous else np.gcd.reduce(lags.astype(np.int64)))
        self.powers, kinds = np.unique(np.round(lags / self.unit, 10), return_inverse=True)
        self.kinds = np.full(len(order), len(self.powers))  # a series' first row has no lag
        self.kinds[later] = kinds[: len(later)]
        self.typical = typical = float(np.median(lags)) / self.unit
        high = math.atanh(math.exp(-max(1e-6 / typical, 1e-15)))
        signed = not series.continuous and self.unit % 2 == 1
        self.extra = Extra(
            "autocorrelation", math.atanh(0.3 ** (1 / typical)), -high * signed, high
        )

    def inflation(self, kappa: float) -> float:
        """The residuals' variance over that of their innovation at the typical lag.

        H counts in innovations. Otherwise H⁻¹ would grow without bound with φ, and a path in μ
        would run away as it does with columns at a factor's level.
        """
        return -1 / math.expm1(2 * self.typical * _log_rho(kappa))

    def per_unit_of_time(self, kappa: float) -> float:
        return math.copysign(abs(math.tanh(kappa)) ** (1 / self.unit), kappa)


def _log_rho(kappa: float) -> float:
    size = max(abs(kappa), 1e-150)
    return math.log(math.tanh(size)) if size < 1 else math.log1p(-2 / (math.exp(2 * size) + 1))


class Whitening:
    """T with TRTᵀ = I for the residuals' covariance R: (Tx)ᵢ = aᵢxᵢ − bᵢx₍ᵢ₋₁₎."""

    def __init__(self, lags: Lags, weights: np.ndarray, kappa: float) -> None:
        self._lags, self.ones = lags, np.ones(len(weights))
        size, powers = max(abs(kappa), 1e-150), lags.powers
        log_rho = _log_rho(kappa)
        signs = (-1.0) ** powers if kappa < 0 else np.ones(len(powers))
        rho = np.append(signs * np.exp(powers * log_rho), 0.0)
        rise = signs * powers * np.exp((powers - 1) * log_rho) / math.cosh(size) ** 2
        rise = np.append(-rise if kappa < 0 else rise, 0.0)
        gain = np.append((-np.expm1(2 * powers * log_rho)) ** -0.5, 1.0)
        inflation, typical = lags.inflation(kappa), lags.typical
        roots = np.sqrt(weights / inflation)
        by_row = np.array([gain, rho * gain, rho * rise * gain**3, rise * gain**3]).take(
            lags.kinds, 1
        )
        self._a, self._da = by_row[::2] * roots
        self._b, self._db = by_row[1::2] * roots.take(lags.previous)
        damping = typical * math.exp((2 * typical - 1) * log_rho) / math.cosh(size) ** 2 * inflation
        self._da -= math.copysign(damping, kappa) * self._a
        self._db -= math.copysign(damping, kappa) * self._b
        self.logdet = -2 * float(np.log(self._a).sum())

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """Along the last axis."""
        return self._a * x - self._b * x.take(self._lags.previous, axis=-1)

    def derivative(self, x: np.ndarray) -> np.ndarray:
        return self._da * x - self._db * x.take(self._lags.previous, axis=-1)

    @property
    def logdet_slope(self) -> float:
        return -2 * float((self._da / self._a).sum())

    def transposed(self, x: np.ndarray, *, derivative: bool = False) -> np.ndarray:
        a, b = (self._da, self._db) if derivative else (self._a, self._b)
        return a * x - (b * x).take(self._lags.following) * self._lags.has_following

    @cached_property
    def _band(self) -> np.ndarray:
        order, band = self._lags.order, np.zeros((2, len(self._a)), order="F")
        band[0], band[1, :-1] = self._a.take(order), -self._b.take(order[1:])
        return band

    def undone(self, x: np.ndarray, trans: str = "N") -> np.ndarray:
        """T⁻¹x, or T⁻ᵀx."""
        order, out = self._lags.order, np.empty(len(x))
        out[order] = lapack.dtbtrs(self._band, x.take(order), uplo="L", trans=trans)[0]
        return out

    def direction(self, solved: np.ndarray) -> np.ndarray:
        """T(∂R/∂κ)Tᵀ times a whitened H⁻¹r."""
        upper = self.undone(self.transposed(solved, derivative=True), "T")
        return -upper - self.derivative(self.undone(solved))


class SerialCovariance(Covariance):
    """H = T⁻¹ (the covariance of the whitened rows) T⁻ᵀ."""

    def __init__(self, space: "CovarianceSpace", theta: Theta) -> None:
        self.space, self.theta, self.weights = space, theta, space.weights
        self.whitening, self._inner = self._at(theta.values[-1])
        self.logdet = self._inner.logdet + self.whitening.logdet

    def _at(self, kappa: float) -> tuple[Whitening, Covariance]:
        assert self.space.lags is not None
        whitening = Whitening(self.space.lags, self.weights, kappa)
        return whitening, self.space.whitened(whitening).covariance(self.theta)

    def gram_of(self, columns: np.ndarray) -> np.ndarray:
        return self._inner.gram_of(self.whitening(columns))

    def _block_squares(self, block: np.ndarray) -> np.ndarray:
        return self._inner._block_squares(self.whitening(block))

    def solve(self, x: np.ndarray) -> Solution:
        inner = self._inner.solve(self.whitening(x))
        return inner._replace(solved=self.whitening.transposed(inner.solved), inner=inner)

    def traces(self) -> np.ndarray:
        traces, space = self._inner.traces(), self.space
        if type(self._inner) is Covariance:
            change = 2 * self._inner.leverages(self.whitening.derivative(space.z.T).T).sum()
        else:
            high = self.theta.values[-1] + _DIFFERENCE
            low = max(high - 2 * _DIFFERENCE, space.extras[-1].low)
            change = (self._at(high)[1].logdet - self._at(low)[1].logdet) / (high - low)
        traces[-1] = self.whitening.logdet_slope + change
        return traces

    def _whitened_directions(self, solution: Solution) -> np.ndarray:
        assert solution.inner is not None
        v = np.ascontiguousarray(self._inner.directions(solution.inner).T)
        v[-1] = self.whitening.direction(solution.inner.solved)
        return v

    def directions(self, solution: Solution) -> np.ndarray:
        return np.column_stack(
            [self.whitening.undone(v) for v in self._whitened_directions(solution)]
        )

    def sensitivity(self, solution: Solution) -> tuple[np.ndarray, np.ndarray]:
        assert solution.inner is not None
        v = self._whitened_directions(solution)
        return v.dot(solution.inner.solved), self._inner.gram_of(v)

    def random_effects(self, solution: Solution) -> list[np.ndarray]:
        return self._inner.random_effects(solution)

    def conditional_variances(self) -> list[np.ndarray]:
        return self._inner.conditional_variances()
