"""Matrices that are read in blocks of columns, and never converted whole."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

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
    fetched_cells = BLOCK_CELLS  # at a time, when chosen columns are read

    @abstractmethod
    def read(self, columns: slice | np.ndarray) -> Any:
        """In its own type."""

    def spans(self) -> list[slice]:
        return spans(self.shape[1], max(BLOCK_CELLS // self.shape[0], 16))

    def mapped(self, function: BlockFunction) -> Iterator[np.ndarray]:
        blocks = self.spans()
        with Progress("Pass over the candidates", len(blocks)) as bar:
            for outcome in in_threads(lambda span: function(self.read(span), span), blocks):
                yield outcome
                bar.advance()

    def summed(self, function: BlockFunction) -> np.ndarray:
        return sum(self.mapped(function))  # type: ignore[return-value]

    def dense(self, columns: np.ndarray) -> np.ndarray:
        return as_floats(self.read(columns), self.missing_code)

    def row(self, i: int) -> np.ndarray:
        """Values near each column's mean, about which sums keep their digits."""
        return np.zeros(self.shape[1])


def as_floats(block: Any, missing_code: int | None) -> np.ndarray:
    """A copy, with NaN where it is missing."""
    if np.ma.isMaskedArray(block):
        block = np.ma.filled(block.astype(float), np.nan)
    elif hasattr(block, "toarray"):
        block = block.toarray()
    values = np.array(block, float)
    if missing_code is not None:
        values[block == missing_code] = np.nan
    return values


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


class SparseStore(Store):
    """One copy, by column and in double precision."""

    is_quick, fetched_cells = True, 100_000

    def __init__(self, matrix: Any) -> None:
        matrix, self.shape = matrix.tocsc(), matrix.shape
        width = max(500_000 * self.shape[1] // max(matrix.nnz, 1), 1)
        self._spans, self._width = spans(self.shape[1], width), width
        self._blocks = [matrix[:, span].astype(float) for span in self._spans]
        for block in self._blocks:
            block.sum_duplicates()
            block.is_complete = not np.isnan(block.data.sum())

    def spans(self) -> list[slice]:
        return self._spans

    def read(self, columns: slice | np.ndarray) -> Any:
        if isinstance(columns, slice):
            return self._blocks[columns.start // self._width]
        values = np.zeros((self.shape[0], len(columns)), order="F")
        for k, j in enumerate(columns.tolist()):
            block, own = self._blocks[j // self._width], j % self._width
            entries = slice(*block.indptr[own : own + 2])
            values[block.indices[entries], k] = block.data[entries]
        return values
