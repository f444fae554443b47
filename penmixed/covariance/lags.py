"""The lags between the rows of a series, and the parameter of their correlation."""

import math

import numpy as np

from penmixed.covariance.theta import Extra
from penmixed.design.data import TimeSeries

_LAG_DECIMALS = 10  # lags that differ only by the rounding of times are one kind
_START = 0.3  # correlation at the typical lag: off zero, where fractional lags have no slope
_FAINT = 0.01  # likewise: below it, the slopes of the longer lags have all but vanished
# Bounds on −log ρ at the typical lag and at the unit lag, which keep 1 − ρ² above rounding.
_LEAST_DECAY, _LEAST_UNIT_DECAY = 1e-6, 1e-15
# Stands for zero where the curvature is infinite there. The likelihoods differ by about as much.
_FLOOR = 1e-9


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
        self.powers, kinds = np.unique(
            np.round(lags / self.unit, _LAG_DECIMALS), return_inverse=True
        )
        self.kinds = np.full(len(order), len(self.powers))  # a series' first row has no lag
        self.kinds[later] = kinds[: len(later)]
        self.counts = np.bincount(self.kinds, minlength=len(self.powers) + 1)
        self.typical = typical = float(np.median(lags)) / self.unit
        high = math.atanh(math.exp(-max(_LEAST_DECAY / typical, _LEAST_UNIT_DECAY)))
        # With a power between one and two, ρ^power bends without bound as ρ nears zero.
        self.is_rough = bool(((self.powers > 1) & (self.powers < 2)).any())
        low = _FLOOR * self.is_rough if series.continuous else -high
        self.extra = Extra("autocorrelation", self._kappa(_START), low, high)

    def _kappa(self, typical_correlation: float) -> float:
        return math.atanh(typical_correlation ** (1 / self.typical))

    def other_starts(self, kappa: float) -> list[float]:
        """Where a better optimum may lie, which steps from `kappa` would not reach.

        Near zero only the shortest lags have a slope, and even lags cannot tell the sign of ρ.
        """
        if len(self.powers) == 1:
            return []
        if self.extra.low < 0:
            return [-math.copysign(max(abs(kappa), self.extra.start), kappa)]
        starts = [self.extra.low] if kappa > self.extra.low else []
        return starts + ([self._kappa(_FAINT), self.extra.start] if self._is_faint(kappa) else [])

    def escapes(self, kappa: float) -> list[float]:
        """Values to try once steps have ended near zero, where a few short lags can trap them."""
        if len(self.powers) == 1 or not self._is_faint(kappa):
            return []
        return [self._kappa(10 * _FAINT), self._kappa(_FAINT)]

    def _is_faint(self, kappa: float) -> bool:
        return self.typical * log_correlation(kappa) < math.log(_FAINT)

    def bend(self, kappa: float) -> float:
        """The typical size of the curvature that the average information leaves out near zero."""
        if not (self.is_rough and self._is_faint(kappa)):
            return 0.0
        powers, rho = self.powers, math.tanh(kappa)
        bends = powers * (powers - 1) * rho ** (powers - 2) / math.cosh(kappa) ** 4
        return math.sqrt(self.counts[:-1] @ bends**2)

    def inflation(self, kappa: float) -> float:
        """The residuals' variance over that of their innovation at the typical lag.

        H counts in innovations. Otherwise H⁻¹ would grow without bound with φ, and a path in μ
        would run away as it does with columns at a factor's level.
        """
        return -1 / math.expm1(2 * self.typical * log_correlation(kappa))

    def per_unit_of_time(self, kappa: float) -> float:
        """A negative value means that the sign alternates with each `unit` lag."""
        if self.is_rough and kappa <= _FLOOR:
            return 0.0
        return math.copysign(abs(math.tanh(kappa)) ** (1 / self.unit), kappa)


def log_correlation(kappa: float) -> float:
    size = max(abs(kappa), 1e-150)
    return math.log(math.tanh(size)) if size < 1 else math.log1p(-2 / (math.exp(2 * size) + 1))
