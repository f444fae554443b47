"""Signs that a file was read with the wrong options, and the options of read_csv that mend it."""

import re
from typing import Any

import numpy as np
import pandas as pd

_SEPARATORS = {";": '";"', "\t": r'"\t"', "|": '"|"', ",": '","', " ": r'r"\s+"'}
_DECIMAL_COMMA = re.compile(r"\s*[-+]?\d*,\d+(?:[eE][-+]?\d+)?\s*")
_DATE = re.compile(r"\d{4}-\d\d-\d\d|\d\d?([/.])\d\d?\1\d{4}")
_TOP_ROWS, _FIRST_COLUMNS = 30, 1_000


def header_advice(frame: pd.DataFrame, absent: str) -> str | None:
    """Looks for the absent name inside the header, and then in the rows below it."""
    names = [str(name) for name in frame.columns[:_FIRST_COLUMNS]]
    top = frame.iloc[:_TOP_ROWS, :_FIRST_COLUMNS]
    # Where the header has fewer fields than the rows, read_csv puts the rest into the index.
    rows = [
        [*(index if isinstance(index, tuple) else [index]), *cells]
        for index, cells in zip(top.index, top.to_numpy(dtype=object), strict=True)
    ]
    if f"ï»¿{absent}" in names or f"\ufeff{absent}" in names:
        return 'The file starts with a byte order mark: use read_csv(..., encoding="utf-8-sig").'
    if any(name != absent == name.lstrip(" ") for name in names):
        return "Its name starts with a space: use read_csv(..., skipinitialspace=True)."
    if separator := _separator(names, absent):
        return _separator_advice(frame, separator)
    for k, row in enumerate(rows):
        cells = [cell.strip() for cell in row if isinstance(cell, str)]
        separator = _separator(cells, absent) if len(names) == 1 else None
        is_header = cells.count(absent) == 1 and _is_above_numbers(rows[k:])
        if separator or is_header:
            line = k + (not isinstance(frame.columns[0], int | np.integer))
            sep = f"sep={_SEPARATORS[separator]}, " if separator else ""
            return (
                f"The names seem to be in row {k + 1} of the table, below its header: use "
                f"read_csv(..., {sep}header={line}), or skiprows= with the lines above them."
            )
    if len(names) == 1 and (found := [s for s in ";\t|," if s in names[0]]):
        return _separator_advice(frame, max(found, key=names[0].count))
    if all(re.fullmatch(r"-?[\d.]+", name) for name in names) and "." in "".join(names):
        return "The header holds numbers: use read_csv(..., header=None, names=[...])."
    return None


def _separator(cells: list[str], name: str) -> str | None:
    """The one that would set the name free. Ordinary names hold spaces and commas too."""
    for separator in _SEPARATORS if len(cells) == 1 else ";\t":
        for cell in cells:
            fields = [field.strip(" \"'") for field in cell.split(separator)]
            if name in fields and len(fields) > 1:
                return separator
    return None


def _separator_advice(frame: pd.DataFrame, separator: str) -> str:
    # Decimal commas split the rows but not the header, so the first pieces became the index.
    index = frame.index
    is_split = index.dtype.kind != "i" or not (index.is_unique and index.is_monotonic_increasing)
    decimal = ', decimal=","' if is_split and separator != "," else ""
    header = next(name for name in map(str, frame.columns) if separator in name)
    return (
        f"The column {header[:60]!r} holds several names: use "
        f"read_csv(..., sep={_SEPARATORS[separator]}{decimal})."
    )


def _is_above_numbers(rows: list[list[Any]]) -> bool:
    """Whether some column is text only because of the first of these rows, or a row of units."""
    return any(
        isinstance(name, str) and _non_numbers(pd.Series([name])).all() and _all_numbers(below[1:])
        for name, *below in zip(*rows, strict=True)
    )


def _all_numbers(cells: list[Any]) -> bool:
    values = pd.Series(cells, dtype=object).dropna()
    return len(values) > 0 and not _non_numbers(values).any()


def _non_numbers(values: pd.Series) -> pd.Series:
    return pd.to_numeric(values.astype(object).map(str), errors="coerce").isna()


def first_non_number(values: pd.Series) -> Any:
    present = pd.Series(values.dropna().to_numpy(dtype=object), dtype=object)
    odd = present[_non_numbers(present)]
    return odd.iloc[0] if len(odd) else None


def starts_with_unit(values: pd.Series) -> bool:
    """Whether the first row alone is not a number."""
    if not isinstance(first := values.iloc[0], str) or _DECIMAL_COMMA.fullmatch(first):
        return False
    return not _all_numbers([first]) and all(
        _all_numbers(values.iloc[1:stop].tolist()) for stop in (_TOP_ROWS, None)
    )


def conversion_advice(values: pd.Series) -> str:
    odd = first_non_number(values)
    if not isinstance(odd, str):
        return "Convert it, for instance with pd.to_numeric"
    if starts_with_unit(values):
        return (
            "If the first row holds units, use read_csv(..., skiprows=[1]); otherwise convert it "
            'with pd.to_numeric(..., errors="coerce")'
        )
    if _DATE.match(odd):
        return "Convert dates with pd.to_datetime"
    if _DECIMAL_COMMA.fullmatch(odd):
        return 'Use read_csv(..., decimal=","), or thousands="," if the comma groups digits'
    return "Convert it with pd.to_numeric, or read_csv's decimal=, thousands= and na_values="
