"""A function and its data, packed so that memory maps reach worker processes intact.

joblib sends a view of a memory map as a file name and a layout. It gets the layout wrong for
transposed and reversed views, and trusts the file to hold what the map does.
"""

import io
import mmap
import os
import pickle
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

_COMPARED_BYTES = 1 << 24
# A back end without memory maps sends all the bytes between a view's first and last.
_MOST_BYTES_PER_USED = 4

# Shape, dtype, offset and strides of a view in a run of bytes.
Layout = tuple[tuple[int, ...], np.dtype, int, tuple[int, ...]]
Packed = tuple[np.ndarray, Layout | None]


class Parcel:
    """Calls the function, and unpickles as the function. Threads never pay for the packing."""

    def __init__(self, function: Callable[[Any], Any]) -> None:
        self._function = function

    def __call__(self, task: Any) -> Any:
        return self._function(task)

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpacked, self._contents

    @cached_property
    def _contents(self) -> tuple[bytes, list[Packed]]:
        """The arrays stay outside the pickle, where joblib can share the large ones."""
        import cloudpickle

        arrays: dict[int, tuple[int, np.ndarray]] = {}

        class Packer(cloudpickle.Pickler):
            def persistent_id(self, value: Any) -> int | None:
                if type(value) not in (np.ndarray, np.memmap) or value.dtype.hasobject:
                    return None
                return arrays.setdefault(id(value), (len(arrays), value))[0]

        Packer(file := io.BytesIO()).dump(self._function)
        return file.getvalue(), [_packed(array) for _, array in arrays.values()]


def _unpacked(pickled: bytes, packed: list[Packed]) -> Any:
    arrays = [
        data if layout is None else np.ndarray(*layout[:2], data, *layout[2:])
        for data, layout in packed
    ]

    class Unpacker(pickle.Unpickler):
        def persistent_load(self, number: Any) -> np.ndarray:
            return arrays[number]

    return Unpacker(io.BytesIO(pickled)).load()


def _packed(array: np.ndarray) -> Packed:
    """A view of a memory map becomes a flat run of its file's bytes, or else a copy."""
    root: Any = array
    while root is not None and not isinstance(getattr(root, "base", None), mmap.mmap):
        root = getattr(root, "base", None)
    if not isinstance(root, np.memmap):
        return array, None
    reaches = [(n - 1) * step for n, step in zip(array.shape, array.strides, strict=True)]
    before, size = -sum(min(r, 0) for r in reaches), sum(map(abs, reaches)) + array.itemsize
    if size <= _MOST_BYTES_PER_USED * array.nbytes:
        run = _from_file(root, array.ctypes.data - before - root.ctypes.data, size)
        if run is not None:
            return run, (array.shape, array.dtype, before, array.strides)
    return np.array(array), None


def _from_file(root: np.memmap, start: int, size: int) -> np.ndarray | None:
    """None if the file is gone or replaced, or lacks the changes to a copy-on-write map."""
    name, offset = root.filename, root.offset + start
    if name is None or not os.path.isfile(name) or os.path.getsize(name) < offset + size:
        return None
    mode: Any = root.mode.replace("w", "r")
    run = np.memmap(name, np.uint8, mode, offset, (size,))
    held = np.asarray(root).ravel("K").view(np.uint8)[start : start + size]
    parts = (slice(k, k + _COMPARED_BYTES) for k in range(0, size, _COMPARED_BYTES))
    return run if all(np.array_equal(run[part], held[part]) for part in parts) else None
