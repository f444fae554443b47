"""The scale on which each column is about normal, and the way back to its units."""

from typing import NamedTuple

import numpy as np

from penmixed.imputation.sums import blocks, dots

SKEWED = 1.0


class Scales(NamedTuple):
    """z = (t − centre)/spread, where t is x, or log(side · (x − origin)) if side is not zero."""

    side: np.ndarray
    origin: np.ndarray
    centre: np.ndarray
    spread: np.ndarray  # zero for a constant column
    low: np.ndarray
    high: np.ndarray
    binary: np.ndarray

    def take(self, columns: slice | np.ndarray) -> "Scales":
        return Scales(*(field[columns] for field in self))

    def forward(self, x: np.ndarray) -> np.ndarray:
        z = np.array(x, dtype=float, order="C")
        at = np.flatnonzero(self.side)
        side, origin = self.side[at, None], self.origin[at, None]
        edge = np.where(side > 0, self.low[at, None], self.high[at, None])
        # A new row may lie beyond the origin.
        z[at] = np.log(np.maximum(side * (z[at] - origin), side * (edge - origin) / 2))
        z -= self.centre[:, None]
        z /= np.where(self.spread > 0, self.spread, np.inf)[:, None]
        return z

    def back(self, mean: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and standard deviation of x for a normal z. The last axis is that of self."""
        value, error = self.centre + self.spread * mean, self.spread * np.sqrt(variance)
        at = np.flatnonzero(self.side)
        side, origin, square = self.side[at], self.origin[at], np.minimum(error[..., at] ** 2, 9)
        far = np.where(side > 0, self.high[at] - origin, origin - self.low[at])
        size = np.exp(np.minimum(value[..., at] + square / 2, np.log(far)))
        value[..., at] = origin + side * size
        error[..., at] = np.minimum(size * np.sqrt(np.expm1(square)), far / 2)
        return value, error


def _moments(t: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Mean, standard deviation and skewness, without the gaps."""
    seen = ~np.isnan(t)
    count = seen.sum(1)
    t = np.where(seen, t, 0)
    mean = t.sum(1) / count
    t = (t - mean[:, None]) * seen
    sd = np.sqrt(dots(t, t) / count)
    t /= np.where(sd > 0, sd, 1)[:, None]
    return mean, sd, dots(t * t, t) / count


def _origins(x: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """For columns skewed to the right, the origin at which the logarithm's tails are symmetric."""
    ordered, last = np.sort(x, axis=1), (~np.isnan(x)).sum(1) - 1
    tail, each = last // 20, np.arange(len(x))
    least, low, high = ordered[:, 0], ordered[each, tail], ordered[each, last - tail]
    median = (ordered[each, last // 2] + ordered[each, (last + 1) // 2]) / 2
    below, above = median - low, high - median
    bend = np.maximum(above - below, 0.01 * (mean - least))
    # A margin keeps a floor of tied values, such as zero counts, from becoming a far tail.
    return np.minimum(median - below * above / bend, least - 0.15 * (mean - least))


def _learn_block(x: np.ndarray, limits: np.ndarray) -> Scales:
    low, high = np.fmin.reduce(x, axis=1), np.fmax.reduce(x, axis=1)
    binary = ~((x > low[:, None]) & (x < high[:, None])).any(1)
    centre, spread, skew = _moments(x)
    side = np.sign(skew) * (abs(skew) > SKEWED + 1e-9) * ~binary
    limited = ~np.isnan(limits)
    positive = limited & (np.fmin(low, limits) > 0) & (skew > 0) & ~binary
    # Values under a limit need room below it, which only a natural zero can bound.
    side = np.where(limited, positive, side)
    origin, at = np.zeros(len(x)), np.flatnonzero(side)
    found = side[at] * _origins(side[at, None] * x[at], side[at] * centre[at])
    origin[at] = np.where(positive[at], 0, found)
    centre[at], spread[at], _ = _moments(np.log(side[at, None] * (x[at] - origin[at, None])))
    varies = high > low
    return Scales(side, origin, np.where(varies, centre, low), spread * varies, low, high, binary)


def learn_scales(x: np.ndarray, limits: np.ndarray) -> Scales:
    parts = [_learn_block(x[block], limits[block]) for block in blocks(*x.shape)]
    return Scales(*map(np.concatenate, zip(*parts, strict=True)))
