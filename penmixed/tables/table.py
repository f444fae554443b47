"""The user's table, read and never written: names, dtypes and missing values."""

from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from penmixed.errors import InputError, listing, suggestion
from penmixed.runtime.parallel import in_threads, spans
from penmixed.tables.containers import as_frame, from_dictionary
from penmixed.tables.misreading import conversion_advice, first_non_number, header_advice

_NUMBERS = {"integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty"}


class Column(NamedTuple):
    """Floats with NaN, if `is_numeric`; otherwise the labels as they came."""

    values: pd.Series
    is_numeric: bool


def _has_numeric_dtype(dtype: Any) -> bool:
    return dtype.kind in "biuf" and not isinstance(dtype, pd.SparseDtype | pd.CategoricalDtype)


def classify(values: pd.Series) -> Column:
    if _has_numeric_dtype(values.dtype):
        if values.dtype != np.float64:
            values = pd.Series(values.to_numpy(dtype=float, na_value=np.nan))
        return Column(values, True)
    if values.dtype.kind not in "mMc" and not isinstance(values.dtype, pd.CategoricalDtype):
        present = values.notna().to_numpy()
        objects = values.to_numpy(dtype=object)[present]
        if infer_dtype(objects) in _NUMBERS:
            numbers = np.full(len(values), np.nan)
            numbers[present] = objects.astype(float)
            return Column(pd.Series(numbers), True)
    return Column(values, False)


class Table:
    """Columns are known by `str(name)`, and rows by position."""

    def __init__(self, data: Any, candidates: Any = None) -> None:
        self.candidates = candidates  # a matrix that goes with the rows
        self._frame = frame = as_frame(data)
        if frame.columns.nlevels > 1:
            raise InputError("The data's columns have several levels. Flatten them to one.")
        self.index, self.n_rows = frame.index, len(frame)
        self.is_pandas = frame is data
        self.names = list(map(str, frame.columns.tolist()))
        self.positions = dict(zip(self.names, range(len(self.names)), strict=True))
        self._repeated: set[str] = set()
        if len(self.positions) < len(self.names):
            self._repeated = {name for name, times in Counter(self.names).items() if times > 1}
        self._columns: dict[str, Column] = {}

    def require(self, names: Sequence[str], where: str = "The formula") -> None:
        wanted = set(names)
        if not wanted <= self.positions.keys():
            absent = [name for name in names if name not in self.positions]
            hint = self.misreading(absent[0]) or suggestion(absent[0], self.names)
            if absent[0] in self.index.names:
                hint = f"{absent[0]!r} is in the index: call data.reset_index() first."
            raise InputError(f"{where} needs {listing(absent)}, which the data lack. {hint}")
        if repeated := wanted & self._repeated:
            raise InputError(
                f"The data have duplicate column names: {listing(sorted(repeated))}. Rename or "
                "drop the copies."
            )

    @property
    def raw(self) -> "Table":
        """Without any filling of its gaps."""
        return self

    def in_expression(self, source: str, required: Sequence[str]) -> "Table":
        """As this expression reads it, which differs only where gaps are filled."""
        return self

    def misreading(self, absent: str) -> str | None:
        """The option of read_csv that would have given the table this column."""
        return header_advice(self._frame, absent)

    @cached_property
    def not_plain(self) -> set[str]:
        """The columns that `copy_plain` cannot copy as they are."""
        dtypes = self._frame.dtypes.tolist()
        odd = {id(d) for d in {id(d): d for d in dtypes}.values() if not _has_numeric_dtype(d)}
        if not odd:
            return set()
        return {name for name, dtype in zip(self.names, dtypes, strict=True) if id(dtype) in odd}

    def _array(self, name: str) -> Any:
        return self.array_at(self.positions[name])

    def array_at(self, position: int) -> Any:
        # The public route builds a Series, which takes twenty times as long.
        if hasattr(self._frame, "_get_column_array"):
            return self._frame._get_column_array(position)
        return self._frame.iloc[:, position].array

    def labels(self, name: str) -> pd.Series:
        """The column unconverted, since floats would merge large integer labels."""
        values = self._array(name)
        if isinstance(values.dtype, pd.SparseDtype):
            values = values.to_dense()
        elif str(values.dtype).startswith("dictionary"):
            values = from_dictionary(values.__arrow_array__())
        elif values.dtype.kind == "f" and not isinstance(values, np.ndarray):
            values = values.to_numpy(dtype=float, na_value=np.nan)  # Arrow's NaN is not its null
        return pd.Series(values, dtype=values.dtype, copy=True)

    @cached_property
    def booleans(self) -> set[str]:
        return {
            n for n, dtype in zip(self.names, self._frame.dtypes, strict=True) if dtype.kind == "b"
        }

    def take(self, rows: np.ndarray, names: Sequence[str]) -> "Table":
        return Table(self._frame.iloc[rows, [self.positions[name] for name in names]])

    def column(self, name: str) -> Column:
        if name not in self._columns:
            self._columns[name] = classify(self.labels(name))
        return self._columns[name]

    def copy_plain(self, names: Sequence[str], rows: np.ndarray, out: np.ndarray) -> None:
        """Write the rows of plain columns to `out`, one column per row, with no other copy."""
        subset, first = len(rows) < self.n_rows, self.positions[names[0]]
        n_blocks = getattr(getattr(self._frame, "_mgr", None), "nblocks", len(names))
        # A slice is quicker for many short columns, unless read_csv gave each its own block.
        if self.n_rows < 2_000 and 50 * n_blocks < len(names) and not subset:
            block = self._frame.iloc[:, first : first + len(names)]
            if self.names[first : first + len(names)] == names:
                with suppress(TypeError, ValueError):  # a nullable column with missing values
                    out[:] = block.to_numpy().T
                    return
        if self.n_rows < 2_000 and n_blocks == len(self.names) and not subset:
            with suppress(AttributeError, TypeError, ValueError):
                manager = self._frame._mgr
                blocks = manager.blknos[[self.positions[name] for name in names]].tolist()
                np.concatenate([manager.blocks[k].values for k in blocks], out=out)
                return

        def copy(span: slice) -> None:
            for k in range(span.start, span.stop):
                values = self._array(names[k])
                if not isinstance(values, np.ndarray):
                    values = values.to_numpy(dtype=float, na_value=np.nan)
                out[k] = values[rows] if subset else values

        list(
            in_threads(
                copy,
                spans(len(names), 2_000_000 // self.n_rows if self.n_rows > 20_000 else len(names)),
            )
        )


def not_numeric(label: str, values: pd.Series, role: str) -> InputError:
    odd = first_non_number(values)
    held = f"non-numeric {values.dtype} values such as {odd!r}"
    if odd is None:
        held = f"non-numeric {values.dtype} values, although all of them read as numbers"
    return InputError(f"{label!r} {role}, but holds {held}. {conversion_advice(values)}.")
