"""A rank test for columns whose gaps are low values."""

from statistics import NormalDist

import numpy as np

from penmixed.imputation.sums import blocks


def _ranks(ordered: np.ndarray, owners: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The mid-ranks of `values` in their rows of `ordered`, whose entries lie in [0, 1] or are NaN.

    They are interpolated between distinct entries, so that a 0/1 column has them too.
    """
    count, each = (~np.isnan(ordered)).sum(1), np.arange(len(ordered))
    # Laid end to end, all rows take one interpolation.
    line = (ordered + 2 * each[:, None])[~np.isnan(ordered)]
    starts = np.flatnonzero(np.diff(line, prepend=-1))
    middles = starts + np.diff(starts, append=len(line)) / 2
    inside = np.clip(values, 0, ordered[each, count - 1][owners])
    ranks = np.interp(inside + 2 * owners, line[starts], middles)
    return (ranks - (np.cumsum(count) - count)[owners]) / count[owners]


def _scores(seen: np.ndarray, owners: np.ndarray, fills: np.ndarray) -> np.ndarray:
    """About standard normal, or less spread, if the gaps are random."""
    ordered = np.sort(seen, axis=1)
    low, width = ordered[:, 0], np.fmax.reduce(ordered, axis=1) - ordered[:, 0]
    width[width == 0] = 1
    ordered = (ordered - low[:, None]) / width[:, None]
    ranks = _ranks(ordered, owners, (fills - low[owners]) / width[owners])
    centre = _ranks(ordered, np.arange(len(seen)), np.nanmean(ordered, axis=1))
    gaps = np.bincount(owners)
    mean = np.bincount(owners, ranks) / gaps
    # Drawn to Wilcoxon's variance, which is on the safe side: fills vary less than values do.
    variance = (np.bincount(owners, (ranks - mean[owners]) ** 2) + 5 / 12) / (gaps + 5) + 0.005
    # Random gaps rank like the mean if nothing predicts them, and like the median if all does.
    centre -= np.minimum(np.sqrt(12 * variance), 1) * np.maximum(centre - 0.5, 0)
    return (mean - centre) * np.sqrt(gaps * (1 - gaps / seen.shape[1]) / variance)


def low_columns(
    x: np.ndarray, columns: np.ndarray, rows: np.ndarray, fills: np.ndarray
) -> np.ndarray:
    """The columns whose `fills` rank low among their observed values, by Bonferroni's limit."""
    gaps, n = np.bincount(columns, minlength=len(x)), x.shape[1]
    is_tested = (gaps >= 3) & (n - gaps >= 10)
    tested, cells = np.flatnonzero(is_tested), np.flatnonzero(is_tested[columns])
    cells = cells[np.argsort(columns[cells], kind="stable")]
    owners, scores = np.repeat(np.arange(len(tested)), gaps[tested]), np.empty(len(tested))
    for block in blocks(len(tested), n):
        at = slice(*np.searchsorted(owners, [block.start, block.stop]))
        seen, within = x[tested[block]], owners[at] - block.start
        seen[within, rows[cells[at]]] = np.nan
        scores[block] = _scores(seen, within, fills[cells[at]])
    return tested[scores < NormalDist().inv_cdf(0.05 / max(len(tested), 1))]
