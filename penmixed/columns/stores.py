"""Matrices that are read in blocks of columns, and never converted whole."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from penmixed.columns import block_sums
from penmixed.columns.block_sums import as_floats
from penmixed.errors import InputError, listing
from penmixed.runtime.parallel import in_threads, spans
from penmixed.runtime.progress import Progress

BLOCK_CELLS = 8_000_000
# Gets a block, rows × columns, and the span of its columns.
BlockFunction = Callable[[Any, slice], np.ndarray]


class Store(ABC):
    """Rows × columns. NaN is missing, and so is the `missing_code`."""

    shape: tuple[int, int]
    names: list[str] | None = None
    missing_code: int | None = None
    left_out: tuple[int, ...] = ()  # columns that a fit must not use
    is_quick = False  # a pass costs little more than a step of the path

    @abstractmethod
    def read(self, columns: slice | np.ndarray) -> Any:
        """In its own type."""

    def spans(self) -> list[slice]:
        return spans(self.shape[1], max(BLOCK_CELLS // self.shape[0], 16))

    def mapped(self, function: BlockFunction) -> Iterator[np.ndarray]:
        return passed_over(self.spans(), lambda span: function(self.read(span), span))

    def summed(self, function: BlockFunction) -> np.ndarray:
        return sum(self.mapped(function))  # type: ignore[return-value]

    def moments(self, vectors: np.ndarray, origin: np.ndarray) -> Iterator[np.ndarray]:
        """`block_sums.moments`, for one stretch of columns after another."""
        return self.mapped(partial(block_sums.moments, vectors, origin, self.missing_code))

    def products(
        self, vectors: np.ndarray, origin: np.ndarray, fill: np.ndarray
    ) -> Iterator[np.ndarray]:
        """`block_sums.products`, likewise."""
        return self.mapped(partial(block_sums.products, vectors, origin, fill, self.missing_code))

    def standardize_into(
        self, out: np.ndarray, columns: np.ndarray, rows: np.ndarray, *scaling: np.ndarray
    ) -> None:
        """One column per row of `out`. Each has a fill, a centre and a multiplier."""
        for span in spans(len(columns), BLOCK_CELLS // self.shape[0]):
            fill, center, multiplier = (each[span, None] for each in scaling)
            values = self.dense(columns[span]).T.take(rows, axis=1)
            np.copyto(values, fill, where=np.isnan(values))
            values -= center
            np.multiply(values, multiplier, out=out[span])

    def dense(self, columns: np.ndarray) -> np.ndarray:
        return as_floats(self.read(columns), self.missing_code)

    def row(self, i: int) -> np.ndarray:
        """Values near each column's mean, about which sums keep their digits."""
        return np.zeros(self.shape[1])


def passed_over(blocks: list[slice], work: Callable[[slice], np.ndarray]) -> Iterator[np.ndarray]:
    with Progress("Pass over the candidates", len(blocks)) as bar:
        for outcome in in_threads(work, blocks):
            yield outcome
            bar.advance()


class ArrayStore(Store):
    def __init__(self, array: np.ndarray) -> None:
        self._array, self.shape = array, array.shape

    def read(self, columns: slice | np.ndarray) -> np.ndarray:
        return self._array[:, columns]

    def row(self, i: int) -> np.ndarray:
        return (
            super().row(i) if self._array.dtype.itemsize <= 2 else as_floats(self._array[i], None)
        )


class FrameStore(Store):
    def __init__(self, frame: pd.DataFrame) -> None:
        self._frame, self.shape, self.names = frame, frame.shape, list(map(str, frame.columns))
        self.index = frame.index
        if odd := [
            n for n, d in zip(self.names, frame.dtypes, strict=True) if d.kind not in "biuf"
        ]:
            raise InputError(f"The candidates must be numbers, but {listing(odd)} are not.")

    def read(self, columns: slice | np.ndarray) -> np.ndarray:
        return self._frame.iloc[:, columns].to_numpy(dtype=float, na_value=np.nan)

    def row(self, i: int) -> np.ndarray:
        return self._frame.iloc[[i]].to_numpy(dtype=float, na_value=np.nan)[0]
