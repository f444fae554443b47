"""R's vectors: c(...), ranges, and numbers that meet text."""

import math
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from penmixed.errors import listing, warn

_LONGEST_RANGE = 10_000_000
_NUMBERS = {"integer", "floating", "mixed-integer-float", "boolean"}


def combine(*parts: Any) -> list[Any]:
    return [item for part in parts for item in (list(part) if np.ndim(part) else [part])]


def for_arithmetic(values: Any) -> Any:
    """Python would repeat or join lists."""
    return np.array(values) if isinstance(values, list) else values


def sequence(first: Any, last: Any) -> np.ndarray:
    """first:last, which holds both ends and may run downwards."""
    if np.ndim(first) or np.ndim(last):
        raise ValueError("a:b needs two single numbers; an interaction goes outside the call")
    if not abs(last - first) < _LONGEST_RANGE:
        raise ValueError(f"a:b needs finite ends, less than {_LONGEST_RANGE:,} apart")
    steps = np.arange(math.floor(abs(last - first) + 1e-7) + 1)
    start = int(first) if first == int(first) else first
    return start + (steps if last >= first else -steps)


def as_text(value: Any) -> str:
    """As R's as.character, but with no exponent on round numbers."""
    if isinstance(value, bool | np.bool_):
        return str(value).upper()
    if isinstance(value, Real) and not isinstance(value, Integral):
        return f"{float(value) + 0.0:.15g}"
    return str(value)


def _kind(values: Any) -> str:
    if isinstance(getattr(values, "dtype", None), pd.CategoricalDtype):
        values = values.dtype.categories
    kind = infer_dtype(values if np.ndim(values) else [values], skipna=True)
    return "number" if kind in _NUMBERS else kind


def _texts(values: Any) -> Any:
    if not np.ndim(values):
        return values if pd.isna(values) else as_text(values)
    return pd.Series(values, dtype=object).map(as_text, na_action="ignore").astype(object)


def _spells_a_number(text: str) -> bool:
    return text == as_text(pd.to_numeric(text, errors="coerce"))


def comparable(left: Any, right: Any) -> tuple[Any, Any]:
    """Where numbers meet text, R turns them into text."""
    kinds = {_kind(left), _kind(right)}
    if len(kinds) == 1 or not kinds <= {"number", "string", "mixed", "mixed-integer"}:
        return left, right
    for column, written in ((left, right), (right, left)):
        is_column = np.ndim(column) and not isinstance(column, list)
        if is_column and _kind(column) == "number" and isinstance(written, str | list):
            odd = [v for v in combine(written) if isinstance(v, str) and not _spells_a_number(v)]
            if odd := [text for text in odd if not (_texts(column) == text).any()]:
                warn(
                    f"The formula compares numbers or booleans with the text {listing(odd)}, "
                    "which no number equals. Leave out the quotes."
                )
    return _texts(left), _texts(right)
