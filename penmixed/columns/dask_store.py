"""Dask arrays, with dense or sparse chunks."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from penmixed.columns import stores
from penmixed.columns.block_sums import as_floats
from penmixed.columns.stores import BlockFunction, Store
from penmixed.errors import InputError


class DaskStore(Store):
    """Passes run where the array is, and only their outcomes come back."""

    def __init__(self, array: Any) -> None:
        if np.isnan(array.shape).any():
            raise InputError("The Dask array's shape is unknown. Call compute_chunk_sizes() on it.")
        if array.numblocks[0] > 1:
            array = array.map_blocks(_usable, meta=np.empty((0, 0), array.dtype))
            array = array.rechunk((-1, max(stores.BLOCK_CELLS // array.shape[0], 16)))
        self._array, self.shape = array, array.shape
        self._ends = np.cumsum([0, *array.chunks[1]]).tolist()

    def read(self, columns: slice | np.ndarray) -> np.ndarray:
        """Chunk by chunk, because Dask's own indexing fails on sparse ones."""
        import dask

        columns, blocks = np.arange(self.shape[1])[columns], self._array.to_delayed()[0]
        owners = np.searchsorted(self._ends, columns, side="right") - 1
        tasks = {
            k: dask.delayed(_taken)(blocks[k], columns[owners == k] - self._ends[k])
            for k in np.unique(owners).tolist()
        }
        values = np.empty((self.shape[0], len(columns)), order="F")
        for k, part in zip(tasks, dask.compute(*tasks.values()), strict=True):
            values[:, owners == k] = part
        return values

    def row(self, i: int) -> np.ndarray:
        if self._array.dtype.itemsize <= 2:
            return super().row(i)
        return np.concatenate(list(self.mapped(partial(_origin, i))))

    def _tasks(self, function: BlockFunction) -> list[Any]:
        import dask

        shared = dask.delayed([function], traverse=False)
        return [
            dask.delayed(_call)(shared, block, *self._ends[k : k + 2])
            for k, block in enumerate(self._array.to_delayed()[0])
            if self._ends[k] < self._ends[k + 1]
        ]

    def mapped(self, function: BlockFunction) -> Iterator[np.ndarray]:
        import dask

        return iter(dask.compute(*self._tasks(function)))

    def summed(self, function: BlockFunction) -> np.ndarray:
        import dask

        tasks = self._tasks(function)
        while len(tasks) > 1:
            tasks = [dask.delayed(sum)(tasks[k : k + 4]) for k in range(0, len(tasks), 4)]
        return tasks[0].compute()


def _usable(chunk: Any) -> Any:
    """A sparse chunk of any format and type, as a `SparseStore` holds it."""
    if not hasattr(chunk, "tocsc"):
        return chunk
    from scipy.sparse import csc_matrix  # Dask can join the matrices, but not always the arrays

    chunk = csc_matrix(chunk.tocsc(), dtype=float, copy=True)
    chunk.sum_duplicates()
    return chunk


def _call(shared: list[BlockFunction], block: Any, start: int, stop: int) -> np.ndarray:
    return shared[0](_usable(block), slice(start, stop))


def _taken(block: Any, columns: np.ndarray) -> np.ndarray:
    return as_floats(_usable(block)[:, columns], None)


def _origin(i: int, block: Any, span: slice) -> np.ndarray:
    """Sums over a sparse block are always about zero."""
    return np.zeros(block.shape[1]) if hasattr(block, "tocsc") else as_floats(block[i], None)
