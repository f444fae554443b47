"""What a pass computes on one block of a store. Dense blocks are converted a tile at a time."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from penmixed.runtime.parallel import spans

_TILE_CELLS = 60_000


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


def _tiles(
    block: Any, origin: np.ndarray, code: int | None
) -> Iterator[tuple[slice, slice, np.ndarray, Any]]:
    """Rows, columns, the values less their origin, and where they are missing, if anywhere."""
    n, k = block.shape
    by_column = block.strides[0] <= block.strides[1]
    height = min(n, _TILE_CELLS // 16 if by_column else max(_TILE_CELLS // k, 32))
    for columns in spans(k, _TILE_CELLS // height):
        shift = origin[columns] if origin[columns].any() else None
        for rows in spans(n, height):
            raw = block[rows, columns]
            may_be_nan = raw.dtype.kind == "f" or np.ma.isMaskedArray(raw)
            values = as_floats(raw, code if may_be_nan else None)
            missing = np.isnan(values) if may_be_nan else None if code is None else raw == code
            if shift is not None:
                values -= shift
            yield rows, columns, values, missing if missing is not None and missing.any() else None


def _sparse_parts(block: Any, code: int | None) -> tuple[Any, Any]:
    """Taken about zero, so a store gives no other origin for a sparse block."""
    if code is None and getattr(block, "is_complete", False):
        return block, None
    values, missing = block.copy(), block.copy()
    missing.data = 1.0 * np.isnan(as_floats(block.data, code))
    values.data[missing.data > 0] = 0.0
    return values, missing


def moments(
    vectors: np.ndarray, origin: np.ndarray, code: int | None, block: Any, span: slice
) -> np.ndarray:
    """The products with the values and with the gaps, then the first vector's with the squares."""
    count = len(vectors)
    out = np.zeros((2 * count + 1, block.shape[1]))
    if hasattr(block, "tocsc"):
        values, missing = _sparse_parts(block.tocsc(), code)
        out[:count], out[-1] = vectors @ values, vectors[0] @ values.power(2)
        out[count:-1] = 0.0 if missing is None else vectors @ missing
        return out
    with np.errstate(invalid="ignore", over="ignore"):
        for rows, columns, values, missing in _tiles(block, origin[span], code):
            if missing is not None:
                np.copyto(values, 0.0, where=missing)
                out[count:-1, columns] += vectors[:, rows] @ missing.astype(float)
            out[:count, columns] += vectors[:, rows] @ values
            out[-1, columns] += vectors[0, rows] @ np.square(values, out=values)
    return out


def products(
    vectors: np.ndarray,
    origin: np.ndarray,
    fill: np.ndarray,
    code: int | None,
    block: Any,
    span: slice,
) -> np.ndarray:
    """With the values less their origin; `fill` is what a missing one is taken for."""
    if hasattr(block, "tocsc"):
        values, missing = _sparse_parts(block.tocsc(), code)
        return vectors @ values + (0.0 if missing is None else (vectors @ missing) * fill[span])
    out, gaps = np.zeros((len(vectors), block.shape[1])), fill[span] - origin[span]
    for rows, columns, values, missing in _tiles(block, origin[span], code):
        if missing is not None:
            np.copyto(values, gaps[columns], where=missing)
        out[:, columns] += vectors[:, rows] @ values
    return out


def _standardized(
    scaling: tuple[np.ndarray, ...], code: int | None, block: Any, span: slice
) -> Iterator[np.ndarray]:
    rows, fill, center, multiplier = scaling
    for part in spans(block.shape[1], max(2_000_000 // len(rows), 256)):
        own = slice(span.start + part.start, span.start + part.stop)
        values = as_floats(block[:, part], code)[rows]
        np.copyto(values, fill[own], where=np.isnan(values))
        yield (values - center[own]) * multiplier[own]


def combination(
    scaling: tuple[np.ndarray, ...], code: int | None, block: Any, span: slice
) -> np.ndarray:
    """The sum of the centred columns, each times its multiplier."""
    return np.sum(
        [values.sum(axis=1) for values in _standardized(scaling, code, block, span)], axis=0
    )


def outer_products(
    scaling: tuple[np.ndarray, ...], code: int | None, block: Any, span: slice
) -> np.ndarray:
    return sum(values @ values.T for values in _standardized(scaling, code, block, span))  # type: ignore[return-value]
