"""Other libraries' tables and arrays as pandas objects, with their labels and gaps intact.

Their own conversions turn long integers with a gap into floats, drop masks, and order a
categorical's levels by first appearance.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from penmixed.errors import InputError


def _library(value: Any) -> str:
    """Also for a subclass that another package defines."""
    homes = [kind.__module__.partition(".")[0] for kind in type(value).__mro__]
    return next((home for home in homes if home in ("polars", "pyarrow", "narwhals")), homes[0])


def _native(value: Any) -> Any:
    """What narwhals wraps. Its own conversion would order the levels by first appearance."""
    if _library(value) != "narwhals" or not hasattr(value, "to_native"):
        return value
    return (value.collect() if hasattr(value, "collect") else value).to_native()


def has_names(data: Any) -> bool:
    if _library(data) == "scipy":  # a DOK matrix is a dict
        return False
    if isinstance(data, pd.DataFrame | Mapping) or getattr(
        getattr(data, "dtype", None), "names", None
    ):
        return True
    return hasattr(data, "collect_schema") or (
        hasattr(data, "columns") and hasattr(data, "to_pandas")
    )


def as_frame(data: Any) -> pd.DataFrame:
    data = _native(data)
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, pd.Series):
        return data.to_frame().T.infer_objects()
    if _library(data) == "polars" and has_names(data):
        return _from_polars(data.collect() if hasattr(data, "collect") else data)
    if _library(data) == "pyarrow" and has_names(data):
        return _from_arrow(data)
    if hasattr(data, "to_pandas"):
        return as_frame(data.to_pandas())
    if not has_names(data):
        raise InputError(
            "The data must be a pandas, polars or pyarrow table, or a dict of columns, not a "
            f"{type(data).__name__}. For arrays, use PenalizedLMM(endog, exog, groups)."
        )
    if not isinstance(data, Mapping):
        data = {name: data[name] for name in data.dtype.names}
    if not any(np.ndim(values) for values in data.values()):
        return pd.DataFrame([data])
    try:
        return pd.DataFrame({name: _column(values) for name, values in data.items()})
    except ValueError as error:
        raise InputError(f"The data do not form a table: {error}.") from None


def _column(values: Any) -> Any:
    """Without an index, unless it had one."""
    values = _native(values)
    foreign = _library(values) in ("polars", "pyarrow") or np.ma.isMaskedArray(values)
    return as_series(values).array if foreign else values


def as_series(values: Any) -> pd.Series:
    values = _native(values)
    if _library(values) == "polars":
        return _from_polars(values.to_frame()).iloc[:, 0].rename(values.name or None)
    if _library(values) == "pyarrow":
        import pyarrow

        return _from_arrow(pyarrow.table({"values": values})).iloc[:, 0].rename(None)
    if np.ma.isMaskedArray(values):
        plain = pd.Series(values.data)
        return (plain.convert_dtypes() if plain.dtype.kind in "biu" else plain).mask(
            np.ma.getmaskarray(values)
        )
    return pd.Series(values)


def as_matrix(values: Any) -> np.ndarray:
    """Dense, with NaN or None where it is masked."""
    if hasattr(values, "toarray"):
        return values.toarray()
    if np.ma.is_masked(values):
        kind = float if values.dtype.kind in "biuf" else object
        return np.where(np.ma.getmaskarray(values), np.nan, values.data.astype(kind))
    return np.asarray(values)


def _from_polars(frame: Any) -> pd.DataFrame:
    columns = {}
    for series in frame.get_columns():
        kind = str(series.dtype).partition("(")[0]
        if kind == "Enum":
            values = pd.Categorical(
                series.to_list(), series.dtype.categories.to_list(), ordered=True
            )
        elif kind in ("Int128", "UInt128", "Categorical", "Object"):
            values = pd.Series(series.to_list(), dtype=object).array
        elif series.dtype.is_integer() and series.null_count():
            values = pd.array(series.to_list(), dtype=kind)
        elif kind == "Datetime" and series.dtype.time_zone:
            values = pd.DatetimeIndex(series.to_numpy(), tz="UTC").tz_convert(
                series.dtype.time_zone
            )
        else:
            values = series.to_numpy()
            values = values if values.ndim == 1 else pd.Series(series.to_list()).array
        columns[series.name] = values
    return pd.DataFrame(columns, copy=False)


def _from_arrow(table: Any) -> pd.DataFrame:
    import pyarrow

    frame = table.to_pandas()
    described = (table.schema.pandas_metadata or {}).get("columns", [])
    declared = {
        column["field_name"] for column in described if column["pandas_type"] == "categorical"
    }
    names = [str(name) for name in frame.columns]
    for field, column in zip(table.schema, table.columns, strict=True):
        if pyarrow.types.is_integer(field.type) and column.null_count and field.name in names:
            kind = "UInt64" if pyarrow.types.is_unsigned_integer(field.type) else "Int64"
            frame.isetitem(names.index(field.name), pd.array(column.to_pylist(), dtype=kind))
        elif pyarrow.types.is_dictionary(field.type) and field.name in set(names) - declared:
            frame.isetitem(names.index(field.name), from_dictionary(column))
    return frame


def from_dictionary(column: Any) -> pd.Categorical:
    """An unordered dictionary's order is an accident of the rows, so its levels are sorted."""
    values = pd.Categorical(column.to_pandas())
    return values if values.ordered else values.reorder_categories(values.categories.sort_values())
