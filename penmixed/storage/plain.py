"""pandas indexes, labels and tables as plain data."""

import datetime
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd


def dump_index(index: pd.Index) -> dict[str, Any]:
    """pandas does not promise that its own pickles open in other versions."""
    state: dict[str, Any] = {"names": list(index.names)}
    if isinstance(index, pd.RangeIndex):
        return state | {"range": (index.start, index.stop, index.step)}
    if isinstance(index, pd.MultiIndex):
        codes = [np.array(part) for part in index.codes]
        return state | {"levels": [dump_index(level) for level in index.levels], "codes": codes}
    if isinstance(index, pd.CategoricalIndex):
        state |= {"categories": dump_index(index.categories), "ordered": index.ordered}
        return state | {"codes": np.array(index.codes)}
    if isinstance(index.dtype, np.dtype) and index.dtype.kind != "O":
        return state | {"values": index.to_numpy().copy(), "dtype": None}
    dtype = None if getattr(index.dtype, "tz", None) else str(index.dtype)
    if index.inferred_type in ("string", "integer", "floating", "boolean") and not index.hasnans:
        return state | {"values": index.tolist(), "dtype": dtype}
    return state | {"tagged": dump_value(index.tolist()), "dtype": dtype}


def _zone(zone: Any, moment: Any) -> str | float | None:
    """A time zone's name, or else its offset in seconds."""
    if zone is None:
        return None
    name = getattr(zone, "key", None) or getattr(zone, "zone", None)
    return name or ("UTC" if str(zone) == "UTC" else moment.utcoffset().total_seconds())


def dump_value(value: Any) -> Any:
    """Labels, statistics and the caller's tables. A tagged dict stands for what is not plain."""
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(map(dump_value, value))
    if isinstance(value, dict):
        return {"dict": dump_value(list(value.items()))}
    if value is pd.NA or value is pd.NaT:
        return {"missing": value is pd.NA}
    if isinstance(value, datetime.datetime):
        stamp = pd.Timestamp(value)
        return {"time": (stamp.to_datetime64(), _zone(stamp.tzinfo, stamp))}
    if isinstance(value, pd.Timedelta):
        return {"duration": value.to_timedelta64()}
    if isinstance(value, pd.Period):
        return {"period": (value.ordinal, value.freqstr)}
    if isinstance(value, pd.Interval):
        return {"interval": dump_value((value.left, value.right, value.closed))}
    if isinstance(value, pd.Index):
        return {"index": dump_index(value)}
    if isinstance(value, pd.Series):
        return {
            "series": dump_value(
                (pd.Index(value.array, tupleize_cols=False), value.index, value.name)
            )
        }
    if isinstance(value, pd.DataFrame):
        columns = [pd.Index(column.array, tupleize_cols=False) for _, column in value.items()]
        return {"frame": dump_value((columns, value.index, value.columns))}
    return value


def _time(moment: np.datetime64, zone: str | float | None) -> pd.Timestamp:
    if zone is None:
        return pd.Timestamp(moment)
    named = zone if isinstance(zone, str) else datetime.timezone(datetime.timedelta(seconds=zone))
    return pd.Timestamp(moment).tz_localize("UTC").tz_convert(named)


def _frame(columns: list[pd.Index], index: pd.Index, names: pd.Index) -> pd.DataFrame:
    frame = pd.DataFrame({k: column.array for k, column in enumerate(columns)}, index=index)
    return frame.set_axis(names, axis=1)


_LOADERS: dict[str, Callable[[Any], Any]] = {
    "dict": dict,
    "missing": lambda is_na: pd.NA if is_na else pd.NaT,
    "time": lambda parts: _time(*parts),
    "duration": pd.Timedelta,
    "period": lambda parts: pd.Period(ordinal=parts[0], freq=parts[1]),
    "interval": lambda parts: pd.Interval(*parts),
    "series": lambda parts: pd.Series(parts[0].array, parts[1], name=parts[2]),
    "frame": lambda parts: _frame(*parts),
}


def load_value(stored: Any) -> Any:
    if isinstance(stored, list | tuple):
        return type(stored)(map(load_value, stored))
    if not isinstance(stored, dict):
        return stored
    [(tag, content)] = stored.items()
    return load_index(content) if tag == "index" else _LOADERS[tag](load_value(content))


def load_index(state: dict[str, Any]) -> pd.Index:
    if "range" in state:
        index = pd.RangeIndex(*state["range"])
    elif "levels" in state:
        index = pd.MultiIndex([load_index(level) for level in state["levels"]], state["codes"])
    elif "categories" in state:
        categories = load_index(state["categories"])
        index = pd.Index(pd.Categorical.from_codes(state["codes"], categories, state["ordered"]))
    else:
        values = load_value(state["tagged"]) if "tagged" in state else state["values"]
        try:
            index = pd.Index(values, dtype=state["dtype"], tupleize_cols=False)
        except (TypeError, ValueError, ImportError, NotImplementedError):  # a dtype unknown here
            index = pd.Index(values, tupleize_cols=False)
    return index.set_names(state["names"])
