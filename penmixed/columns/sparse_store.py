"""SciPy's sparse matrices."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from penmixed.columns.stores import Store
from penmixed.runtime.jit import kernel
from penmixed.runtime.parallel import spans

_BLOCK_ENTRIES = 500_000
_LANES = 4


class SparseStore(Store):
    """One copy, by column and in double precision."""

    is_quick = True

    def __init__(self, matrix: Any) -> None:
        matrix, self.shape = matrix.tocsc(), matrix.shape
        width = max(_BLOCK_ENTRIES * self.shape[1] // max(matrix.nnz, 1), 1)
        self._spans, self._width = spans(self.shape[1], width), width
        self._blocks = [_block_of(matrix, span) for span in self._spans]
        self.n_entries = sum(block.nnz for block in self._blocks)

    def spans(self) -> list[slice]:
        return self._spans

    def _entries(self, j: int) -> tuple[np.ndarray, np.ndarray]:
        block, own = self._blocks[j // self._width], j % self._width
        entries = slice(*block.indptr[own : own + 2])
        return block.indices[entries], block.data[entries]

    def read(self, columns: slice | np.ndarray) -> Any:
        if isinstance(columns, slice):
            return self._blocks[columns.start // self._width]
        values = np.zeros((self.shape[0], len(columns)), order="F")
        for k, j in enumerate(columns.tolist()):
            rows, data = self._entries(j)
            values[rows, k] = data
        return values

    def standardize_into(
        self, out: np.ndarray, columns: np.ndarray, rows: np.ndarray, *scaling: np.ndarray
    ) -> None:
        is_whole = np.array_equal(rows, np.arange(self.shape[0]))
        spare = np.empty(self.shape[0])
        for row, j, fill, center, multiplier in zip(out, columns.tolist(), *scaling, strict=True):
            (places, data), values = self._entries(j), row if is_whole else spare
            data = np.where(np.isnan(data) | (data == (self.missing_code or np.nan)), fill, data)
            values.fill(-center * multiplier)
            values[places] = (data - center) * multiplier
            if not is_whole:
                values.take(rows, out=row)

    def products(
        self, vectors: np.ndarray, origin: np.ndarray, fill: np.ndarray
    ) -> Iterator[np.ndarray]:
        everything = np.arange(self.shape[1])
        parts = [
            self._four(some, fill)[:-1]
            if len(some) > 1
            else self.products_of(everything, some[0], fill)
            for some in (vectors[span] for span in spans(len(vectors), _LANES))
        ]
        return iter([np.vstack(parts)])

    def moments(self, vectors: np.ndarray, origin: np.ndarray) -> Iterator[np.ndarray]:
        is_complete = self.missing_code is None and all(b.is_complete for b in self._blocks)
        if len(vectors) > _LANES or not is_complete:
            return super().moments(vectors, origin)
        sums = self._four(vectors, origin)
        return iter([np.vstack([sums[:-1], np.zeros_like(sums[:-1]), sums[-1]])])

    def _arrays(
        self, block: Any, span: slice, fill: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """With the gaps filled, and unsigned, which spares the kernels a test for each entry."""
        data = block.data
        if self.missing_code is not None or not block.is_complete:
            missing = np.isnan(data) | (data == (self.missing_code or np.nan))
            data = np.where(missing, np.repeat(fill[span], np.diff(block.indptr)), data)
        starts, rows = (v.view(f"u{v.itemsize}") for v in (block.indptr, block.indices))
        return starts, rows, data

    def _four(self, vectors: np.ndarray, fill: np.ndarray) -> np.ndarray:
        """The products of up to four vectors, then the first one's with the squares."""
        lanes = np.zeros((self.shape[0], _LANES))
        lanes[:, : len(vectors)] = vectors.T

        def of_block(block: Any, span: slice) -> np.ndarray:
            out = np.empty((_LANES + 1, block.shape[1]))
            _four_products(*self._arrays(block, span, fill), lanes, out)
            return out[[*range(len(vectors)), _LANES]]

        return np.hstack(list(self.mapped(of_block)))

    def products_of(self, columns: np.ndarray, vector: np.ndarray, fill: np.ndarray) -> np.ndarray:
        """With these columns only, which are sorted."""

        def of_block(block: Any, span: slice) -> np.ndarray:
            own = columns[slice(*np.searchsorted(columns, [span.start, span.stop]))] - span.start
            out = np.empty(len(own))
            if len(own):
                _products(*self._arrays(block, span, fill), own, vector, out)
            return out

        if 4 * len(columns) < self.shape[1]:  # too little work for threads
            return np.concatenate(list(map(of_block, self._blocks, self._spans)))
        return np.concatenate(list(self.mapped(of_block)))


def _block_of(matrix: Any, span: slice) -> Any:
    """From the arrays, since SciPy's slicing looks at every entry twice."""
    from scipy.sparse import csc_array

    starts = matrix.indptr[span.start : span.stop + 1]
    entries, shape = slice(starts[0], starts[-1]), (matrix.shape[0], len(starts) - 1)
    arrays = matrix.data[entries].astype(float), matrix.indices[entries].copy(), starts - starts[0]
    block = csc_array(arrays, shape)
    block.sum_duplicates()
    block.is_complete = not np.isnan(block.data.sum())
    return block


@kernel
def _products(
    starts: np.ndarray,
    rows: np.ndarray,
    data: np.ndarray,
    columns: np.ndarray,
    vector: np.ndarray,
    out: np.ndarray,
) -> None:
    for k in range(len(columns)):
        j, total = columns[k], 0.0
        for entry in range(starts[j], starts[j + 1]):
            total += data[entry] * vector[rows[entry]]
        out[k] = total


@kernel
def _four_products(
    starts: np.ndarray, rows: np.ndarray, data: np.ndarray, lanes: np.ndarray, out: np.ndarray
) -> None:
    for j in range(len(starts) - 1):
        a = b = c = d = squares = 0.0
        for entry in range(starts[j], starts[j + 1]):
            i, value = rows[entry], data[entry]
            a += value * lanes[i, 0]
            b += value * lanes[i, 1]
            c += value * lanes[i, 2]
            d += value * lanes[i, 3]
            squares += value * value * lanes[i, 0]
        out[0, j], out[1, j], out[2, j], out[3, j], out[4, j] = a, b, c, d, squares
