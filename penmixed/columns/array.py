"""Standardised columns in memory."""

from typing import Any

import numpy as np

from penmixed.columns.base import Columns
from penmixed.runtime.jit import kernel
from penmixed.runtime.parallel import in_threads, spans


class ArrayColumns(Columns):
    array: np.ndarray
    levels = np.empty(0, dtype=np.int8)

    def __init__(self, array: np.ndarray) -> None:
        self.array, self.shape = array, array.shape

    def __getitem__(self, which: Any) -> np.ndarray:
        return self.array[which]

    def dot(self, vectors: np.ndarray) -> np.ndarray:
        return self.array.dot(vectors)

    def combined(self, coef: np.ndarray) -> np.ndarray:
        return coef.dot(self.array)

    def outer_mean(self, which: np.ndarray) -> np.ndarray:
        n = self.shape[1]
        blocks = (self.array[which[span]] for span in spans(len(which), 8_000_000 // n))
        return sum((block.T @ block for block in blocks), np.zeros((n, n))) / len(which)

    def shifted(self, shifts: np.ndarray) -> Columns:
        return ArrayColumns(self.array + shifts[:, None])

    def sliced(self, rows: np.ndarray) -> "ArrayColumns":
        return ArrayColumns(self.array.take(rows, axis=1))

    def taken(self, rows: np.ndarray, center: np.ndarray, spread: np.ndarray) -> "ArrayColumns":
        part = self.sliced(rows)
        shift, factor = standardize(part.array)
        center += spread * shift
        spread *= factor
        return part

    def add_to(self, total: np.ndarray, which: np.ndarray, coef: np.ndarray) -> None:
        add_columns(self.array, which, coef, total)


def standardize(columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """In place. Returns the centres and the spreads."""
    center, spread = np.empty(len(columns)), np.empty(len(columns))
    blocks = spans(len(columns), 2_000_000 // columns.shape[1])
    list(in_threads(lambda s: _standardize_columns(columns[s], center[s], spread[s]), blocks))
    return center, spread


@kernel
def _standardize_columns(columns: np.ndarray, center: np.ndarray, spread: np.ndarray) -> None:
    """Centre and scale each row of `columns` in place; a non-finite value gives a NaN centre."""
    n = columns.shape[1]
    for j in range(len(columns)):
        # Sums about the first value keep their digits when the mean dwarfs the spread.
        origin, mean, squares = columns[j, 0], 0.0, 0.0
        for i in range(n):
            columns[j, i] -= origin
        for i in range(n):
            mean += columns[j, i]
        mean /= n
        for i in range(n):
            columns[j, i] -= mean
            squares += columns[j, i] * columns[j, i]
        deviation = np.sqrt(squares / max(n - 1, 1))
        center[j] = origin + mean if np.isfinite(deviation) else np.nan
        spread[j] = deviation if deviation > 2e-15 * abs(center[j]) else 0.0
        multiplier = 1.0 / deviation if spread[j] > 0.0 else 0.0
        for i in range(n):
            columns[j, i] *= multiplier


@kernel
def add_columns(columns: np.ndarray, which: np.ndarray, coef: np.ndarray, out: np.ndarray) -> None:
    """out += Σ coef[k] · columns[which[k]], without copying the columns."""
    for k in range(len(which)):
        j, multiplier = which[k], coef[k]
        if multiplier != 0.0:
            for i in range(len(out)):
                out[i] += multiplier * columns[j, i]
