"""From a normal distribution for z to a value and its error, in the data's units."""

import math
from typing import NamedTuple

import numpy as np

from penmixed.imputation.scales import Scales
from penmixed.imputation.sums import blocks, dots, ratio

FLOORS = np.array([0.003, 0.03, 0.3, 3.0])  # as shares of the mean variance


class Finish(NamedTuple):
    """By column: a line that corrects the values, and a factor for their errors.

    Under a limit they apply to z, and otherwise to x.
    """

    limits: np.ndarray
    intercepts: np.ndarray
    slopes: np.ndarray
    factors: np.ndarray
    floors: np.ndarray  # an error that does not shrink with the value

    def apply(
        self, scales: Scales, columns: np.ndarray, mean: np.ndarray, variance: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        scales = scales.take(columns)
        limits, intercepts, slopes, factors, floors = (field[columns] for field in self)
        values, errors = scales.back(mean, variance)
        values, errors = intercepts + slopes * values, factors * np.hypot(errors, floors)
        bounded = scales.binary | (scales.side != 0)
        values = np.where(bounded, np.clip(values, scales.low, scales.high), values)
        at = np.flatnonzero(~np.isnan(limits) & (scales.spread > 0))
        mean, sd = intercepts[at] + slopes[at] * mean[at], factors[at] * np.sqrt(variance[at])
        values[at], errors[at] = below(scales.take(at), limits[at], mean, sd)
        return np.fmin(values, limits), errors


def _log_cdf(t: np.ndarray) -> np.ndarray:
    tails = np.frompyfunc(math.erfc, 1, 1)(-np.maximum(t, -35) / math.sqrt(2)).astype(float)
    far = np.minimum(t, -35)
    series = np.log((1 - far**-2 + 3 * far**-4) / (-far * math.sqrt(2 * math.pi))) - far**2 / 2
    return np.where(t < -35, series, np.log(tails / 2))


def _truncated(
    bound: np.ndarray, mean: np.ndarray, sd: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and variance of a normal variable, given that it is below `bound`."""
    t = np.maximum((bound - mean) / sd, -30)
    hazard = np.exp(-(t**2) / 2 - _log_cdf(t)) / math.sqrt(2 * math.pi)
    return bound - sd * (t + hazard), sd**2 * np.maximum(1 - hazard * (t + hazard), 0)


def _bounds(scales: Scales, limits: np.ndarray) -> np.ndarray:
    logged = scales.side != 0
    return (
        np.where(logged, np.log(np.where(logged, limits, 1)), limits) - scales.centre
    ) / scales.spread


def below(
    scales: Scales, limits: np.ndarray, mean: np.ndarray, sd: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and standard deviation of x under its limit, for a normal z."""
    bound = _bounds(scales, limits)
    centre, variance = _truncated(bound, mean, sd)
    values, errors = scales.centre + scales.spread * centre, scales.spread * np.sqrt(variance)
    at = np.flatnonzero(scales.side)
    t, s = np.maximum((bound - mean) / sd, -30)[at], (scales.spread * sd)[at]
    first, second = (_log_cdf(t - k * s) - _log_cdf(t) + k * s * (k * s / 2 - t) for k in (1, 2))
    values[at] = limits[at] * np.exp(first)
    errors[at] = limits[at] * np.sqrt(np.maximum(np.exp(second) - np.exp(2 * first), 0))
    return values, errors


def _tobit(z: np.ndarray, mean: np.ndarray, variance: np.ndarray, bound: np.ndarray) -> np.ndarray:
    """Regress z on `mean` by EM, with the gaps below `bound`. Observed cells alone mislead."""
    columns, rows = np.nonzero(np.isnan(z))
    n, centre = z.shape[1], mean.mean(1)
    z, mean = np.where(np.isnan(z), bound[:, None], z), mean - centre[:, None]
    doubt, size, usual = np.zeros(len(z)), dots(mean, mean), variance.mean(1)
    for _ in range(20):
        # A weak prior holds the slope near 1 if the means hardly vary.
        level, slope = z.mean(1), (dots(z, mean) + usual) / (size + usual)
        fitted = level[:, None] + slope[:, None] * mean
        square = ((z - fitted) ** 2).mean(1) + doubt + 1e-12
        z[columns, rows], left = _truncated(
            bound[columns], fitted[columns, rows], np.sqrt(square[columns])
        )
        doubt = np.bincount(columns, left, len(z)) / n
    return np.array([level - slope * centre, slope, np.sqrt(square / usual), np.zeros(len(z))])


def _line(x: np.ndarray, scales: Scales, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Logarithms are not quite normal, so the way back is checked against the observed cells."""
    values, errors = (part.T for part in scales.back(mean.T, variance.T))
    seen, unit = ~np.isnan(x), (scales.high - scales.low)[:, None]
    count = seen.sum(1)
    x = np.where(seen, x, 0)
    level, centre = x.sum(1) / count, dots(values, seen) / count
    x, values = (x - level[:, None]) * seen / unit, (values - centre[:, None]) * seen / unit
    # The slope is drawn to 1 by its sandwich variance, since a few large cells can set it.
    size, left = dots(values, values), x - values
    change, doubt = (
        ratio(dots(values, left), size),
        ratio(ratio(dots(values**2, left**2), size), size),
    )
    slope = np.maximum(1 + change * 0.25 / (0.25 + doubt), 0)
    left, errors = x - slope[:, None] * values, errors * seen / unit
    floors = FLOORS[:, None] * (dots(errors, errors) / count) + 1e-20
    variances = errors**2 + floors[:, :, None]
    factors = ((left**2 / variances).sum(2) + 1) / (count + 1)
    deviances = count * np.log(factors) + (np.log(variances) * seen).sum(2)
    best = deviances.argmin(0), np.arange(len(x))
    floor = np.sqrt(floors[best]) * unit[:, 0]
    return np.array([level - slope * centre, slope, np.sqrt(factors[best]), floor])


def learn_finish(
    x: np.ndarray, scales: Scales, limits: np.ndarray, mean: np.ndarray, variance: np.ndarray
) -> Finish:
    lines = np.repeat([[0.0], [1.0], [1.0], [0.0]], len(x), axis=1)
    limited = ~np.isnan(limits)
    skewed, censored = (
        np.flatnonzero(m & (scales.spread > 0)) for m in (~limited & (scales.side != 0), limited)
    )
    for block in blocks(len(skewed), x.shape[1]):
        at = skewed[block]
        lines[:, at] = _line(x[at], scales.take(at), mean[at], variance[at])
    for block in blocks(len(censored), x.shape[1]):
        at = censored[block]
        part = scales.take(at)
        lines[:, at] = _tobit(
            part.forward(x[at]), mean[at], variance[at], _bounds(part, limits[at])
        )
    return Finish(limits, *lines)
