"""One variable of a formula as numbers, with what it takes to code new data alike."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from penmixed.errors import InputError, counted, listing, silenced, warn
from penmixed.formula.binding import Binder
from penmixed.formula.expressions import Evaluation, Memory, UnknownName
from penmixed.formula.factors import Categorized, contrast_matrix, ordered_levels
from penmixed.formula.scanner import quote
from penmixed.tables.labels import exact_positions, factorize
from penmixed.tables.table import Table, classify, not_numeric


class Values(NamedTuple):
    """A variable on the rows of a table: a matrix of numbers, or labels."""

    numbers: np.ndarray | None
    suffixes: list[str]
    labels: Categorized | None = None
    is_condition: bool = False
    reusable: bool = True  # it does not depend on which rows the fit keeps
    past_range: np.ndarray | None = None


@dataclass
class Coding:
    """Learned from the training rows by `learn`, then applied to any rows by `apply`."""

    label: str
    is_code: bool
    columns: list[str]  # of the table
    source: str = ""
    memory: Memory = field(default_factory=Memory)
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

    @property
    def binder(self) -> Binder:
        return Binder(self.source, self.columns)

    @property
    def required(self) -> list[str]:
        """The columns whose missing values cost a row."""
        return self.binder.required if self.is_code else self.columns

    def evaluate(
        self, table: Table, captured: Mapping[str, Any], learn_from: np.ndarray | None = None
    ) -> Values:
        """On all rows, as R does. Transforms learn from the rows `learn_from`."""
        if not self.is_code:
            column = table.column(self.label)
            if column.is_numeric and self.levels is None:
                is_flag = infer_dtype(table.labels(self.label)) == "boolean"
                return Values(column.values.to_numpy()[:, None], [""], is_condition=is_flag)
            return Values(None, [], Categorized(column.values))
        everywhere, complete = np.arange(table.n_rows), np.ones(table.n_rows, dtype=bool)
        for name in self.required:
            complete &= table.labels(name).notna().to_numpy()
        if complete.all() or not complete.any():
            return self._on(everywhere, table, captured, learn_from)
        # Not every function can take a missing value; those get the rows that have none.
        with suppress(InputError):
            values = self._on(everywhere, table, captured, learn_from)
            if values.numbers is None or not np.isnan(values.numbers[complete]).all():
                return values
        return self._on(everywhere[complete], table, captured, learn_from)

    def _on(
        self,
        rows: np.ndarray,
        table: Table,
        captured: Mapping[str, Any],
        learn_from: np.ndarray | None,
    ) -> Values:
        """The expression sees only `rows`, and is missing in the others."""
        binder, kept = self.binder, None
        if learn_from is not None:
            self.memory, kept = Memory(), np.isin(rows, learn_from)
        seen = table.in_expression(self.source, binder.required)
        columns = {
            name: _for_code(seen, name, binder.is_factor).iloc[rows].reset_index(drop=True)
            for name in self.columns
        }
        evaluation = Evaluation(self.label, table.index[rows], self.memory, kept)
        try:
            raw = evaluation.run(binder, columns, captured)
        except UnknownName as error:
            raise error.explained(self.label, table) from None
        wanted = raw if isinstance(raw, Categorized) else Categorized(raw)
        ordered, past_range = evaluation.in_order(wanted.values), rows[evaluation.past_range]
        defined, reusable = ~evaluation.undefined, not evaluation.learned_from_rows
        if wanted is not raw and (numbers := _numbers(ordered, self.label, len(rows))):
            matrix = np.full((table.n_rows, numbers[0].shape[1]), np.nan)
            matrix[rows[defined]] = numbers[0][defined]
            is_condition = getattr(getattr(ordered, "dtype", None), "kind", "") == "b"
            return Values(matrix, numbers[1], None, is_condition, reusable, past_range)
        labels = _series(ordered, self.label, len(rows))
        if len(rows) < table.n_rows or not defined.all():
            if labels.dtype.kind in "biu":
                labels = labels.astype(object)
            labels = labels.set_axis(rows)[defined].reindex(range(table.n_rows))
        return Values(None, [], wanted._replace(values=labels), False, reusable, past_range)

    def learn(self, values: Values, rows: np.ndarray) -> np.ndarray:
        if values.labels is None:
            assert values.numbers is not None
            self.suffixes = values.suffixes
            return values.numbers[rows]
        wanted, labels = values.labels, values.labels.values.iloc[rows]
        is_date = labels.dtype.kind in "mM" or infer_dtype(labels).startswith(("date", "time"))
        if not (self.is_code and self.binder.is_factor) and (is_date or labels.dtype.kind == "c"):
            raise InputError(
                f"{self.label!r} holds {labels.dtype} values such as {labels.iloc[0]}. Convert "
                f"them to numbers, write C({quote(self.label)}) for a factor, or remove the column."
            )
        codes, self.levels = factorize(labels, self.label)
        if wanted.levels is not None or wanted.references:
            order = ordered_levels(wanted, self.label)
            if wanted.levels is None:
                if order[0] not in (used := set(self.levels.tolist())):
                    raise InputError(
                        f"In {self.label}, the reference {order[0]!r} is not among the levels "
                        f"{listing(self.levels.tolist(), 8)} of the rows used."
                    )
                order = [level for level in order if level in used]
            self.levels = pd.Index(order, tupleize_cols=False)
            codes = self._level_codes(labels)
        levels = self.levels.tolist()
        self.suffixes = [f"[{level}]" for level in levels]
        self.reduced_suffixes = [f"[T.{level}]" for level in levels[1:]]
        if wanted.contrasts is not None:
            self.contrasts, self.reduced_suffixes = contrast_matrix(
                wanted.contrasts, levels, self.label
            )
        return codes

    def note_dependence(
        self, table: Table, captured: Mapping[str, Any], values: Values, rows: np.ndarray
    ) -> None:
        """Whether a row's value depends on other rows, beyond what the memory holds.

        Alone, a row is its own minimum, maximum and mean. So the rows at each column's extremes
        show such a dependence wherever it lies, as the ends and a reversal show one on the order.
        """
        if self.binder.moves_rows or self.memory.aligned or not self.columns:
            self.row_wise = False
            return
        probes = [rows[:200][::-1], rows[1:200:2], rows[[0]], rows[[-1]]]
        for name in self.columns:
            order = np.argsort(
                factorize(table.column(name).values.iloc[rows], name)[0], kind="stable"
            )
            probes += [rows[order[ends]] for ends in ([0], [-1], [0, 1], [-2, -1])]
        # The longest go first: a function of the whole column may warn when it gets one row.
        probes.sort(key=len, reverse=True)
        self.row_wise = all(self._agrees_on(probe, table, captured, values) for probe in probes)

    def _agrees_on(
        self, probe: np.ndarray, table: Table, captured: Mapping[str, Any], values: Values
    ) -> bool:
        try:
            with silenced():
                again = self._on(
                    np.arange(len(probe)), table.take(probe, self.columns), captured, None
                )
        except InputError:
            return False
        if values.labels is not None:
            before = values.labels.values.iloc[probe].tolist()
            return again.labels is not None and again.labels.values.tolist() == before
        assert values.numbers is not None
        if again.numbers is None or again.numbers.shape[1] != values.numbers.shape[1]:
            return False
        return np.allclose(again.numbers, values.numbers[probe], 1e-9, 1e-12, equal_nan=True)

    def apply(self, table: Table, rows: np.ndarray, captured: Mapping[str, Any]) -> np.ndarray:
        if not self.row_wise:
            warn(
                f"The term {self.label} depends on all the rows that it is given, or on values "
                "from outside them, so new data may not be coded as the training data were. Use "
                "center(x), scale(x) or mean(x), which remember their training values, or add the "
                "term to the data as a column."
            )
        values = self.evaluate(table, captured)
        if values.past_range is not None and (count := np.isin(values.past_range, rows).sum()):
            warn(
                f"{self.label} is extrapolated in {counted(count, 'row')}, past the range of the "
                "training data. A spline can be far off there."
            )
        if self.levels is not None:
            labels = values.labels.values if values.labels else pd.Series(np.ravel(values.numbers))  # type: ignore[arg-type]
            return self._level_codes(labels.iloc[rows])
        if values.labels is not None:
            raise not_numeric(self.label, values.labels.values, "was numeric in the fit")
        assert values.numbers is not None
        return values.numbers[rows]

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


def _for_code(table: Table, name: str, is_factor: bool) -> pd.Series:
    """Floats, so that int8 cannot overflow; but the labels of a factor stay whole numbers."""
    if not is_factor:
        return table.column(name).values
    labels = table.labels(name)
    if labels.dtype.kind in "iu" and labels.dtype.itemsize < 8:
        return labels.astype(np.int64 if isinstance(labels.dtype, np.dtype) else "Int64")
    return labels


def _series(raw: Any, label: str, n_rows: int) -> pd.Series:
    if np.ndim(raw) != 1 or len(raw) != n_rows:
        raise InputError(
            f"The term {label} has the shape {np.shape(raw)}, but the data have {n_rows} "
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
