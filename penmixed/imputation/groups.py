"""What a group's other rows say about a cell."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from penmixed.imputation.sums import blocks, dots, group_sums, pooled, ratio

Reader = Callable[[slice], np.ndarray]  # some columns of z, which is never held whole


class Effects(NamedTuple):
    """One factor's part. Tables are columns by levels, with a last level for new groups."""

    counts: np.ndarray
    shifts: np.ndarray
    correlations: np.ndarray  # of the errors within a group
    slopes: np.ndarray  # the change, within groups, in the slope on the earlier mean
    gains: np.ndarray  # the share of the variance that a fully known group removes
    caps: np.ndarray  # variance beyond this comes from the row's other gaps, and stays

    def apply(
        self, columns: np.ndarray, codes: np.ndarray, mean: np.ndarray, variance: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The new means and variances of some gaps."""
        count = self.counts[columns, codes]
        trust = count * _weights(count, self.correlations[columns])
        mean = mean + self.shifts[columns, codes] + trust * self.slopes[columns] * mean
        removable = np.minimum(variance, self.caps[columns])
        return mean, variance - trust * self.gains[columns] * removable


def _weights(count: np.ndarray, correlation: np.ndarray) -> np.ndarray:
    """That of each of `count` other rows in the best linear predictor."""
    return correlation / (1 + np.maximum(count - 1.0, 0) * correlation)


def _correlations(read: Reader, mean: np.ndarray, codes: np.ndarray, levels: int) -> np.ndarray:
    estimates, precisions = np.zeros((2, len(mean)))
    for block in blocks(*mean.shape):
        errors = read(block) - mean[block]
        seen = ~np.isnan(errors)
        errors[~seen] = 0
        counts, sums = group_sums(seen, codes, levels), group_sums(errors, codes, levels)
        squares = group_sums(errors**2, codes, levels)
        several = counts > 1
        pairs = ((sums**2 - squares) / np.maximum(counts - 1, 1)).sum(1)
        estimates[block] = rho = np.clip(ratio(pairs, dots(squares, several)), -1, 1)
        rho = np.clip(rho, 0, 0.99)[:, None]
        information = counts * (counts - 1) / (2 * ((1 - rho) * (1 + (counts - 1) * rho)) ** 2)
        precisions[block] = information.sum(1) * (squares.sum(1) > 1e-12)
    return np.clip(pooled(estimates, precisions, 0.05), 0, 0.999)


def learn_effects(
    read: Reader, mean: np.ndarray, variance: np.ndarray, codes: np.ndarray
) -> Effects:
    """Also updates `mean` and `variance` in place, each cell by its group's other rows alone."""
    levels = codes.max() + 2
    counts, shifts = np.zeros((2, len(mean), levels), mean.dtype)
    slopes, gains, caps = np.zeros((3, len(mean)))
    correlations = _correlations(read, mean, codes, levels)
    for block in blocks(*mean.shape):
        errors, rho = read(block) - mean[block], correlations[block, None]
        seen = ~np.isnan(errors)
        errors[~seen] = 0
        count, sums, totals = (
            group_sums(v, codes, levels) for v in (seen, errors, mean[block] * seen)
        )
        total = count[:, codes]
        weights = _weights(total - seen, rho)
        trust, shift = weights * (total - seen), weights * (sums[:, codes] - errors)
        within = weights * (total * mean[block] - totals[:, codes])
        left = (errors - shift) * seen
        # A prior with sd 0.2 on the slope.
        prior = 25 * dots(left, left) / seen.sum(1)
        slope = ratio(dots(within, left), dots(within * seen, within) + prior)
        within *= slope[:, None]
        left -= within * seen
        gain = ratio(dots(errors, errors) - dots(left, left), dots(errors**2, trust))
        counts[block], slopes[block], gains[block] = count, slope, np.clip(gain, 0, 0.999)
        shifts[block] = _weights(count, rho) * (sums - slope[:, None] * totals)
        mean[block] += shift + within
        caps[block] = 1.25 * dots(variance[block], seen) / seen.sum(1)
        removable = np.minimum(variance[block], caps[block, None])
        variance[block] -= trust * gains[block, None] * removable
    return Effects(counts, shifts, correlations, slopes, gains, caps)


class Constants(NamedTuple):
    """The columns that are constant within one factor's groups. Tables are as in `Effects`."""

    columns: np.ndarray
    values: np.ndarray
    errors: np.ndarray

    def _locate(self, columns: np.ndarray, codes: np.ndarray) -> tuple[np.ndarray, tuple]:
        at = np.flatnonzero(np.isin(columns, self.columns))
        return at, (np.searchsorted(self.columns, columns[at]), codes[at])

    def complete(
        self, columns: np.ndarray, codes: np.ndarray, values: np.ndarray, errors: np.ndarray
    ) -> None:
        """Give a group without a value the mean of its rows' fills, or what one is known to be."""
        at, place = self._locate(columns, codes)
        bins, size = np.ravel_multi_index(place, self.values.shape), self.values.size
        weights = np.where(np.isin(bins, bins[errors[at] == 0]), errors[at] == 0, 1.0)
        total = np.bincount(bins, weights, size)
        empty = np.isnan(self.values).ravel() & (total > 0)
        for table, cells in (self.values, values), (self.errors, errors):
            table.flat[empty] = np.bincount(bins, weights * cells[at], size)[empty] / total[empty]

    def apply(
        self, columns: np.ndarray, codes: np.ndarray, values: np.ndarray, errors: np.ndarray
    ) -> None:
        """Put the groups' values into some gaps, unless another factor has settled them."""
        at, place = self._locate(columns, codes)
        known = ~np.isnan(self.values[place]) & ((errors[at] > 0) | (self.errors[place] == 0))
        values[at[known]], errors[at[known]] = self.values[place][known], self.errors[place][known]


def find_constants(x: np.ndarray, codes: np.ndarray) -> Constants:
    """A column counts only if some group has it twice."""
    order = np.argsort(codes, kind="stable")
    levels, starts = np.unique(codes[order], return_index=True)
    # Most columns already differ within a few pairs of rows.
    pairs = np.flatnonzero(np.diff(codes[order]) == 0)[:8]
    possible = np.flatnonzero(~(abs(x[:, order[pairs]] - x[:, order[pairs + 1]]) > 0).any(1))
    columns, values = [possible[:0]], [np.empty((0, len(levels)))]
    for block in blocks(len(possible), len(codes)):
        part = x[possible[block]][:, order]
        low, high = np.fmin.reduceat(part, starts, 1), np.fmax.reduceat(part, starts, 1)
        repeated = np.isnan(part).sum(1) - np.isnan(low).sum(1) < len(codes) - len(levels)
        constant = repeated & ~(low < high).any(1)
        columns.append(possible[block][constant])
        values.append(low[constant])
    table = np.full((sum(map(len, columns)), levels[-1] + 2), np.nan)
    table[:, levels] = np.concatenate(values)
    return Constants(np.concatenate(columns), table, np.zeros_like(table))
