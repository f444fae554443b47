"""Rows known by their contents: to deal them into folds, and to recognise them later."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from penmixed.imputation.scales import Scales
from penmixed.imputation.sums import blocks


def row_keys(x: np.ndarray, scales: Scales) -> np.ndarray:
    """An erratic angle for each row, whatever the columns' order, units and signs."""
    keys = np.zeros(x.shape[1])
    for block in blocks(*x.shape):
        size = np.nan_to_num(abs(scales.take(block).forward(x[block])), nan=-0.7)
        keys += (1.5 + np.cos(10 * size.mean(1))) @ size
    return 100 * keys / np.sqrt(len(x)) % (2 * np.pi)


def unit_ranks(keys: np.ndarray, units: np.ndarray) -> np.ndarray:
    """For each row, the rank of its unit's keys. Units with equal contents share one."""
    sums = np.bincount(units, keys) % 1
    order, ranks = np.argsort(sums), np.empty(len(sums), np.intp)
    ranks[order] = np.cumsum(np.diff(sums[order], prepend=-1) > 1e-10) - 1
    return ranks[units]


def _mix(bits: np.ndarray) -> np.ndarray:
    """SplitMix64's finaliser."""
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


def digests(x: np.ndarray, groups: Sequence[np.ndarray]) -> np.ndarray:
    """A hash of each row's values, gaps and groups."""
    total, salts = np.zeros(x.shape[1], np.uint64), _mix(np.arange(1, len(x) + 1, dtype=np.uint64))
    for block in blocks(*x.shape):
        # Zero and NaN have several bit patterns.
        bits = np.where(np.isnan(x[block]), np.inf, x[block] + 0.0).astype(float).view(np.uint64)
        total += _mix(bits ^ salts[block, None]).sum(0)
    for codes in groups:
        total = _mix(total + codes.astype(np.uint64))
    return total


class Memory(NamedTuple):
    """The training fills, which came from outside each row's fold and so cannot be recomputed."""

    digests: np.ndarray  # sorted
    starts: np.ndarray  # where each of those rows begins in `fills`
    fills: np.ndarray  # values, errors and values alone, for gaps in the order of rows

    def recall(self, found: np.ndarray, rows: np.ndarray, fills: np.ndarray) -> None:
        """Overwrite the `fills` of known rows. `rows` is sorted, with an entry for every gap."""
        if len(self.digests):
            place = np.minimum(np.searchsorted(self.digests, found), len(self.digests) - 1)
            at = np.flatnonzero((self.digests[place] == found)[rows])
            within = at - np.searchsorted(rows, rows[at])
            fills[:, at] = self.fills[:, self.starts[place[rows[at]]] + within]


def remember(found: np.ndarray, rows: np.ndarray, fills: np.ndarray) -> Memory:
    starts = np.flatnonzero(np.diff(rows, prepend=-1))
    distinct, first = np.unique(found[rows[starts]], return_index=True)
    return Memory(distinct, starts[first], fills)
