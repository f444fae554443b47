"""Stored columns as the solver sees them between passes, after BASIL (Qian et al., 2020).

A whole path is traced on the few columns in memory. One pass then checks all its steps at once. If
a column outside should have entered, the pool grows and the path is traced again.
"""

import math
from typing import Any

import numpy as np

from penmixed.columns.stored import StoredColumns
from penmixed.penalties.operators import Operator

_GROWTH, _GROWTH_CELLS = 2_500, 5_000_000
_SCORES_PER_PASS = 16_000_000


def largest(values: np.ndarray, count: int) -> np.ndarray:
    """Their positions, with any that tie with the last: duplicates must be seen together."""
    count = min(count, len(values))
    least = max(np.partition(values, -count)[-count] * (1 - 1e-9), 1e-300)
    return np.flatnonzero(values >= least)[: 4 * count]


class Pool:
    def __init__(self, columns: StoredColumns, operator: Operator) -> None:
        self._columns, self._operator, self.shape = columns, operator, columns.shape
        self._growth = max(min(_GROWTH, _GROWTH_CELLS // self.shape[1]), 100)
        self._places = np.full(len(columns), -1)
        self._members, self._values = np.empty(0, dtype=np.int64), np.empty((0, self.shape[1]))
        self._promises: list[tuple[float, np.ndarray]] = []
        candidates = np.flatnonzero(np.isfinite(operator.weights))
        self._is_whole = self._is_seeded = len(candidates) <= self._growth
        self._add(candidates if self._is_whole else candidates[candidates < columns.n_head])

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, which: Any) -> np.ndarray:
        places = self._places[which]
        return self._values[places] if (places >= 0).all() else self._columns[which]

    def _add(self, columns: np.ndarray) -> None:
        columns = columns[self._places[columns] < 0]
        self._places[columns] = len(self._members) + np.arange(len(columns))
        self._members = np.concatenate([self._members, columns])
        self._values = np.concatenate([self._values, self._columns[columns]])

    def dot(self, vector: np.ndarray) -> np.ndarray:
        """Zero outside the pool. The first product is the null model's, and fills the pool."""
        if not self._is_seeded:
            self._is_seeded = True
            self._add(largest(self._operator.scores(self._columns.dot(vector)), self._growth))
        slopes = np.zeros(len(self))
        slopes[self._members] = self._values.dot(vector)
        return slopes

    def promise(self, mu: float, vector: np.ndarray) -> None:
        if mu < math.inf and not self._is_whole:
            self._promises.append((mu, vector))

    def confirm(self) -> bool:
        """Whether every promise holds for the columns outside too. If not, the pool grows."""
        promises, self._promises = self._promises, []
        worst, count = np.zeros(len(self)), max(_SCORES_PER_PASS // len(self), 8)
        for first in range(0, len(promises), count):
            mus, vectors = zip(*promises[first : first + count], strict=True)
            for mu, slopes in zip(mus, self._columns.dot(np.transpose(vectors)).T, strict=True):
                np.maximum(worst, self._operator.scores(slopes) / mu, out=worst)
        worst[self._members] = 0.0
        if worst.max() <= 1 + 1e-9:
            return True
        self._add(largest(worst, self._growth))
        return False
