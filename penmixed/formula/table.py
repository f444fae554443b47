"""The user's table, read and never written: names, dtypes and missing values."""

from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from penmixed.errors import InputError, listing, suggestion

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
        is_dictionary = str(values.dtype).startswith("dictionary")
        if infer_dtype(objects) in _NUMBERS and not is_dictionary:
            numbers = np.full(len(values), np.nan)
            numbers[present] = objects.astype(float)
            return Column(pd.Series(numbers), True)
    return Column(values, False)


def as_frame(data: Any) -> pd.DataFrame:
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, pd.Series):
        return data.to_frame().T.infer_objects()
    if hasattr(data, "to_pandas"):
        try:
            return data.to_pandas()
        except ImportError:  # polars without pyarrow
            return pd.DataFrame(data.to_dict(as_series=False))
    if isinstance(data, Mapping) or (isinstance(data, np.ndarray) and data.dtype.names):
        one_row = isinstance(data, Mapping) and not any(np.ndim(v) for v in data.values())
        try:
            return pd.DataFrame([data] if one_row else data)
        except ValueError as error:
            raise InputError(f"The data do not form a table: {error}.") from None
    raise InputError(
        "The data must be a pandas, polars or pyarrow table, or a dict of columns, not a "
        f"{type(data).__name__}. For arrays, use PenalizedLMM(endog, exog, groups)."
    )


class Table:
    """Columns are known by `str(name)`, and rows by position."""

    def __init__(self, data: Any) -> None:
        self._frame = frame = as_frame(data)
        if frame.columns.nlevels > 1:
            raise InputError("The data's columns have several levels. Flatten them to one.")
        self.index, self.n_rows = frame.index, len(frame)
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
            hint = suggestion(absent[0], self.names)
            if absent[0] in self.index.names:
                hint = f"{absent[0]!r} is in the index: call data.reset_index() first."
            raise InputError(f"{where} needs {listing(absent)}, which the data lack. {hint}")
        if repeated := wanted & self._repeated:
            raise InputError(
                f"The data have duplicate column names: {listing(sorted(repeated))}. Rename or "
                "drop the copies."
            )

    @cached_property
    def not_plain(self) -> set[str]:
        """The columns that `copy_plain` cannot copy as they are."""
        dtypes = self._frame.dtypes.tolist()
        odd = {id(d) for d in {id(d): d for d in dtypes}.values() if not _has_numeric_dtype(d)}
        if not odd:
            return set()
        return {name for name, dtype in zip(self.names, dtypes, strict=True) if id(dtype) in odd}

    def _array(self, name: str) -> Any:
        # The public route builds a Series, which takes twenty times as long.
        if hasattr(self._frame, "_get_column_array"):
            return self._frame._get_column_array(self.positions[name])
        return self._frame.iloc[:, self.positions[name]].array

    def labels(self, name: str) -> pd.Series:
        """The column unconverted, since floats would merge large integer labels."""
        values = self._array(name)
        return pd.Series(values, dtype=values.dtype, copy=True)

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
        for k, name in enumerate(names):
            values = self._array(name)
            if not isinstance(values, np.ndarray):
                values = values.to_numpy(dtype=float, na_value=np.nan)
            out[k] = values[rows] if subset else values
