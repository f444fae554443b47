"""One variable of a formula as numbers, with what it takes to code new data alike."""

import copy
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from penmixed.errors import InputError, listing, warn
from penmixed.formula.expressions import CATEGORICAL_FUNCTIONS, Categorized, evaluate
from penmixed.formula.labels import exact_positions, factorize
from penmixed.formula.scanner import quote
from penmixed.formula.table import Table, classify

_NUMBER_AS_TEXT = re.compile(r"\s*[<>≤≥=~$€£]*\s*[-+−]?[.,]?\d[\d.,' ]*(?:[eE][-+]?\d+)?\s*%?\s*")
_FEW_LEVELS = 10
_MANY_LEVELS = 100


@dataclass
class Coding:
    """Learned from the training rows by `learn`, then applied to any rows by `apply`."""

    label: str
    is_code: bool
    columns: list[str]  # of the table
    states: list[dict[str, Any]] = field(default_factory=list)
    suffixes: list[str] = field(default_factory=list)  # of its design columns, in full coding
    levels: pd.Index | None = None
    reduced_suffixes: list[str] = field(default_factory=list)
    contrasts: np.ndarray | None = None  # None: treatment coding against the first level
    row_wise: bool = True  # a row's value does not depend on the other rows

    def names(self, reduced: bool) -> list[str]:
        suffixes = self.reduced_suffixes if reduced else self.suffixes
        return [self.label + suffix for suffix in suffixes]

    def matrix(self, values: np.ndarray, reduced: bool) -> np.ndarray:
        """Rows × design columns, from the numbers or level codes that `learn` or `apply` gave."""
        if self.levels is None:
            return values
        if reduced and self.contrasts is not None:
            return self.contrasts[values]
        return values[:, None] == np.arange(int(reduced), len(self.levels))

    def missing(self, values: np.ndarray) -> np.ndarray:
        return np.isnan(values).any(axis=1) if self.levels is None else values < 0

    def _raw(self, table: Table, rows: np.ndarray, captured: Mapping[str, Any]) -> Any:
        def select(values: pd.Series) -> pd.Series:
            return values if len(rows) == table.n_rows else values.iloc[rows].reset_index(drop=True)

        if not self.is_code:
            return select(table.column(self.label).values)
        columns = {name: select(_for_code(table, name, self.label)) for name in self.columns}
        return evaluate(self.label, columns, captured, self.states, table.names)

    def learn(self, table: Table, rows: np.ndarray, captured: Mapping[str, Any]) -> np.ndarray:
        if not self.is_code and (column := table.column(self.label)).is_numeric:
            self.suffixes = [""]
            return column.values.to_numpy()[rows, None]
        raw = self._raw(table, rows, captured)
        numbers = None if isinstance(raw, Categorized) else _numbers(raw, self.label, len(rows))
        if numbers is None:
            values = self._learn_levels(raw, len(rows))
        else:
            values, self.suffixes = numbers
        if self.is_code and len(rows) > 3:
            self.row_wise = self._agrees_on_a_subset(table, rows, captured, values)
        return values

    def _agrees_on_a_subset(
        self, table: Table, rows: np.ndarray, captured: Mapping[str, Any], values: np.ndarray
    ) -> bool:
        subset = np.arange(1, min(len(rows), 200), 2)
        try:
            again = copy.deepcopy(self).apply(table, rows[subset], captured)
        except InputError:
            return False
        return np.allclose(again, values[subset], rtol=1e-9, atol=1e-12, equal_nan=True)

    def _learn_levels(self, raw: Any, n_rows: int) -> np.ndarray:
        wanted = raw if isinstance(raw, Categorized) else Categorized(raw, None, None)
        labels = _series(wanted.values, self.label, n_rows)
        is_date = labels.dtype.kind in "mM" or infer_dtype(labels).startswith(("date", "time"))
        if wanted is not raw and (is_date or labels.dtype.kind == "c"):
            raise InputError(
                f"{self.label!r} holds {labels.dtype} values such as {labels.iloc[0]}. Convert "
                f"them to numbers, write C({quote(self.label)}) for a factor, or remove the column."
            )
        codes, self.levels = factorize(labels, self.label)
        if wanted.levels is not None:
            self.levels = pd.Index(list(wanted.levels))
            codes = self._level_codes(labels)
        levels = self.levels.tolist()
        self.suffixes = [f"[{level}]" for level in levels]
        self.reduced_suffixes = [f"[T.{level}]" for level in levels[1:]]
        if wanted.contrasts is not None:
            self.contrasts, self.reduced_suffixes = _contrasts(wanted.contrasts, levels, self.label)
        return codes

    def apply(self, table: Table, rows: np.ndarray, captured: Mapping[str, Any]) -> np.ndarray:
        if not self.row_wise:
            warn(
                f"The term {self.label} depends on all the rows that it is given, so new data are "
                "not coded as the training data were. Use center(x) or scale(x), which remember "
                "their training values, or add the term to the data as a column."
            )
        raw = self._raw(table, rows, captured)
        if self.levels is not None:
            labels = raw.values if isinstance(raw, Categorized) else raw
            return self._level_codes(_series(labels, self.label, len(rows)))
        numbers = _numbers(raw, self.label, len(rows))
        if numbers is None:
            raise not_numeric(self.label, pd.Series(raw), "was numeric in the fit")
        return numbers[0]

    def _level_codes(self, values: pd.Series) -> np.ndarray:
        assert self.levels is not None
        codes, labels = factorize(values, self.label)
        found = exact_positions(self.levels, labels)
        if (found < 0).any():
            as_numbers = labels.dtype.kind in "iuf" and self.levels.dtype.kind not in "iuf"
            problem = "arrives as numbers," if as_numbers else "has the unseen level"
            raise InputError(
                f"The categorical {self.label!r} {problem} {listing(labels[found < 0].tolist())}. "
                f"Its levels are {listing(self.levels.tolist(), 8)}: recode or drop these rows."
            )
        return np.append(found, -1)[codes]


def _for_code(table: Table, name: str, code: str) -> pd.Series:
    """Floats, so that int8 cannot overflow; but labels and flags keep their type."""
    labels, column = table.labels(name), table.column(name)
    is_logic = labels.dtype.kind == "b" and any(operator in code for operator in "|&~")
    is_factor = code.startswith(tuple(f"{function}(" for function in CATEGORICAL_FUNCTIONS))
    return labels if is_logic or is_factor else column.values.copy()


def _series(raw: Any, label: str, n_rows: int) -> pd.Series:
    if np.ndim(raw) != 1 or len(raw) != n_rows:
        raise InputError(
            f"The term {label} has the shape {np.shape(raw)}, but the data have {n_rows} complete "
            "rows. It must give one value per row; put outside arrays into the data as columns."
        )
    return pd.Series(raw).reset_index(drop=True)


def _numbers(raw: Any, label: str, n_rows: int) -> tuple[np.ndarray, list[str]] | None:
    """The values as a matrix, with a suffix for each column; None for labels."""
    metadata = getattr(raw, "__formulaic_metadata__", None)
    raw = getattr(raw, "__wrapped__", raw)
    if getattr(getattr(metadata, "kind", None), "value", None) == "categorical":
        return None
    if isinstance(raw, Mapping | pd.DataFrame):
        parts = {f"[{key}]": raw[key] for key in raw if not str(key).startswith("__")}
    elif np.ndim(raw) == 2:
        keys = getattr(metadata, "column_names", None) or range(np.shape(raw)[1])
        parts = {f"[{key}]": np.asarray(raw)[:, k] for k, key in enumerate(keys)}
    else:
        parts = {"": raw}
    columns = [classify(_series(part, label, n_rows)) for part in parts.values()]
    if not all(column.is_numeric for column in columns):
        return None
    return np.column_stack([column.values.to_numpy() for column in columns]), list(parts)


def _contrasts(spec: Any, levels: list[Any], label: str) -> tuple[np.ndarray, list[str]]:
    from formulaic.transforms.contrasts import Contrasts, CustomContrasts

    try:
        spec = spec() if isinstance(spec, type) else spec
        contrasts = spec if isinstance(spec, Contrasts) else CustomContrasts(spec)
        matrix = contrasts.get_coding_matrix(levels, reduced_rank=True)
        pattern = contrasts.get_factor_format(levels, reduced_rank=True)
    except Exception as error:
        raise InputError(f"The contrasts of {label} cannot be used: {error}") from error
    suffixes = [pattern.format(name="", field=name) for name in matrix.columns]
    return matrix.to_numpy(dtype=float), suffixes


def _least_numeric(values: pd.Series) -> Any:
    """The first value that does not read as a number, or else the first of all."""
    odd = values[pd.to_numeric(values.map(str), errors="coerce").isna()]
    return (odd if len(odd) else values).iloc[0]


def not_numeric(label: str, values: pd.Series, role: str) -> InputError:
    sample = _least_numeric(values.dropna().astype(object))
    return InputError(
        f"{label!r} {role}, but holds non-numeric {values.dtype} values such as {sample!r}. "
        "Convert it, for instance with pd.to_numeric."
    )


def reject_accidental_factor(coding: Coding, codes: np.ndarray, table: Table, dot: bool) -> None:
    """Refuse text that was surely not meant as a factor, unless C(...) asks for it."""
    if coding.levels is None or coding.is_code or len(coding.levels) <= _FEW_LEVELS:
        return
    name, levels = coding.label, coding.levels.tolist()
    declared = isinstance(table.labels(name).dtype, pd.CategoricalDtype)
    remedy = f"remove it with `. - {quote(name)}`, or write C({quote(name)}) if it is a factor."
    numeric = [bool(_NUMBER_AS_TEXT.fullmatch(str(level))) for level in levels]
    if not declared and np.mean(numeric) > 0.5:
        sample = _least_numeric(pd.Series([str(level) for level in levels]))
        raise InputError(
            f"{name!r} holds numbers as text, such as {sample!r}, "
            f"and would become {len(levels) - 1:,} dummy columns. Convert it (pd.to_numeric, or "
            f"read_csv's decimal= and na_values=), {remedy}"
        )
    many = len(levels) > min(_MANY_LEVELS, len(codes) / 2)
    if dot and (len(levels) == len(codes) if declared else many):
        raise InputError(
            f"{name!r} looks like an ID column: it has {len(levels):,} distinct values, such as "
            f"{levels[0]!r}, in {len(codes):,} rows. Group by it, {remedy}"
        )
