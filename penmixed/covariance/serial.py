"""Residuals with the correlation ρ^lag within a series. Each is whitened with the one before."""

import math
from typing import TYPE_CHECKING

import numpy as np

from penmixed.covariance import serial_kernels as kernels
from penmixed.covariance.marginal import Covariance, Derivatives, Solution
from penmixed.covariance.theta import Extra, Theta
from penmixed.design.data import TimeSeries

if TYPE_CHECKING:
    from penmixed.covariance.space import CovarianceSpace

_DIFFERENCE = 1e-5


class Lags:
    """The parameter is κ = atanh ρ, for ρ at a `unit` lag that scales with the times."""

    def __init__(self, series: TimeSeries, weights: np.ndarray) -> None:
        self.roots, self.ones = np.sqrt(weights), np.ones(len(weights))
        self.logdet_weights = float(np.log(weights).sum())
        self.order = order = np.lexsort([series.times, series.codes])
        follows = np.flatnonzero(np.diff(series.codes[order]) == 0)
        later, earlier = order[follows + 1], order[follows]
        self.previous = np.arange(len(order))
        self.previous[later] = earlier
        lags = series.times[later] - series.times[earlier]
        lags = lags if len(lags) else np.ones(1)
        self.unit = float(lags.min() if series.continuous else np.gcd.reduce(lags.astype(np.int64)))
        self.powers, kinds = np.unique(np.round(lags / self.unit, 10), return_inverse=True)
        self.kinds = np.full(len(order), len(self.powers))  # a series' first row has no lag
        self.kinds[later] = kinds[: len(later)]
        self.counts = np.bincount(self.kinds, minlength=len(self.powers) + 1)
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
    """T with TRTᵀ = I for the residuals' covariance R. Each row loses some of the last."""

    def __init__(self, lags: Lags, kappa: float) -> None:
        self._lags, self.ones = lags, lags.ones
        self._bands = np.empty((4, len(lags.order)))
        self.logdet, self.logdet_slope = kernels.fill_bands(
            lags.powers,
            lags.kinds,
            lags.counts,
            lags.previous,
            lags.roots,
            kappa,
            _log_rho(kappa),
            lags.typical,
            np.empty((len(lags.counts), 4)),
            self._bands,
        )
        self.logdet -= lags.logdet_weights

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """Along the last axis."""
        out, rows = np.empty(x.shape), (-1, x.shape[-1])
        x = np.ascontiguousarray(x).reshape(rows)
        kernels.apply(self._bands, self._lags.previous, x, out.reshape(rows))
        return out

    def down(self, z: np.ndarray, *, derivative: bool = False) -> np.ndarray:
        """T, or its derivative in κ, along the first axis."""
        out = np.empty(z.shape)
        kernels.apply_down(self._bands[2 * derivative :], self._lags.previous, z, out)
        return out

    def transposed(self, x: np.ndarray) -> np.ndarray:
        out = np.zeros(len(x))
        kernels.add_transposed(self._bands, self._lags.previous, x, out)
        return out

    def undone(self, x: np.ndarray) -> np.ndarray:
        """T⁻¹x."""
        out = np.zeros(len(x))
        kernels.undo(self._bands, self._lags.order, self._lags.previous, x, out)
        return out

    def direction(self, solved: np.ndarray) -> np.ndarray:
        """T(∂R/∂κ)Tᵀ times a whitened H⁻¹r."""
        out, lags = np.zeros(len(solved)), self._lags
        kernels.direction(self._bands, lags.order, lags.previous, solved, self.undone(solved), out)
        return out


class SerialCovariance(Covariance):
    """H = T⁻¹ (the covariance of the whitened rows) T⁻ᵀ."""

    def __init__(self, space: "CovarianceSpace", theta: Theta) -> None:
        self.space, self.theta, self.weights = space, theta, space.weights
        self.whitening, self._inner = self._at(theta.values[-1])
        self.logdet = self._inner.logdet + self.whitening.logdet

    def _at(self, kappa: float) -> tuple[Whitening, Covariance]:
        assert self.space.lags is not None
        whitening = Whitening(self.space.lags, kappa)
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
            change = 2 * self._inner.leverages(self.whitening.down(space.z, derivative=True)).sum()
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

    def derivatives(self, x: np.ndarray) -> Derivatives:
        solution, traces = self.solve(x), self.traces()
        assert solution.inner is not None
        v = self._whitened_directions(solution)
        slopes, information = v.dot(solution.inner.solved), self._inner.gram_of(v)
        return Derivatives(solution.solved, solution.quadratic, traces, slopes, information)

    def random_effects(self, solution: Solution) -> list[np.ndarray]:
        return self._inner.random_effects(solution)

    def conditional_variances(self) -> list[np.ndarray]:
        return self._inner.conditional_variances()
