"""A table as it reads with its gaps filled. The user's own stays as it is, underneath."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from penmixed.formula.code import parse_code
from penmixed.tables.labels import MISSING, factorize
from penmixed.tables.table import Table


class Fills(NamedTuple):
    """The columns that take the place of a table's own."""

    places: dict[str, int]  # of the numeric ones in `values`
    values: np.ndarray  # columns × `rows`
    rows: np.ndarray
    changed: np.ndarray  # by column; the others keep their type
    levelled: dict[str, pd.Series]  # labels as a factor reads them
    common: dict[str, pd.Series]  # and as any other expression does


class Overlay(Table):
    def __init__(self, table: Table, fills: Fills, only: dict[str, Any] | None = None) -> None:
        """With `only`, just these columns differ from the table's."""
        vars(self).update(vars(table))
        self._raw, self.fills, self._columns = table, fills, {}
        self._places = fills.places if only is None else {}
        self._own = fills.common | fills.levelled if only is None else only
        self.not_plain = table.not_plain | (self._own.keys() - self._places.keys())

    @property
    def raw(self) -> Table:
        return self._raw

    def _array(self, name: str) -> Any:
        if (place := self._places.get(name)) is None:
            return self._own[name].array if name in self._own else self._raw._array(name)
        if not self.fills.changed[place]:
            return self._raw._array(name)
        if len(self.fills.rows) == self.n_rows:
            return self.fills.values[place]
        values = self._raw.column(name).values.to_numpy(copy=True)
        values[self.fills.rows] = self.fills.values[place]
        return values

    def in_expression(self, source: str, required: Sequence[str]) -> Table:
        """A column whose gaps the expression handles itself, as is.na does, keeps them."""
        factor, fills = parse_code(source).categorical_column, self.fills
        own = {}
        for name in required:
            if name == factor and name in fills.levelled:
                own[name] = fills.levelled[name]
            else:
                own[name] = fills.common[name] if name in fills.common else self.labels(name)
        return Overlay(self._raw, fills, own)

    def moved(self, name: str, rows: np.ndarray, values: np.ndarray) -> "Overlay":
        """With other values in these `rows` of one numeric column."""
        column, other = self.column(name).values.to_numpy(copy=True), Overlay(self._raw, self.fills)
        column[rows] = values
        other._places = {key: place for key, place in self._places.items() if key != name}
        other._own = self._own | {name: pd.Series(column)}
        return other

    def take(self, rows: np.ndarray, names: Sequence[str]) -> Table:
        numeric = [name for name in names if name in self._places]
        values = np.array([self.column(name).values.to_numpy()[rows] for name in numeric])
        levelled, common = (
            {name: own[name].iloc[rows] for name in names if name in own}
            for own in (self.fills.levelled, self.fills.common)
        )
        changed = self.fills.changed[[self._places[name] for name in numeric]]
        places = {name: k for k, name in enumerate(numeric)}
        fills = Fills(places, values, np.arange(len(rows)), changed, levelled, common)
        return Overlay(self._raw.take(rows, names), fills)

    def copy_plain(self, names: Sequence[str], rows: np.ndarray, out: np.ndarray) -> None:
        places = np.array([self._places.get(name, -1) for name in names])
        if len(self.fills.values) and np.array_equal(rows, self.fills.rows):
            self.fills.values.take(places, axis=0, out=out, mode="clip")  # "raise" would buffer
        else:
            places[:] = -1
        for k in np.flatnonzero(places < 0).tolist():
            out[k] = self.column(names[k]).values.to_numpy()[rows]


def with_label(values: pd.Series, label: Any, name: str) -> pd.Series:
    """`label` in the gaps. `MISSING` comes last among the levels, so it is not the reference."""
    if not isinstance(values.dtype, pd.CategoricalDtype):
        if label is not MISSING:
            return values.astype(object).mask(values.isna(), label)
        codes, levels = factorize(values, name)
        values = pd.Series(pd.Categorical.from_codes(codes, levels))
    if label not in values.cat.categories:
        values = values.cat.add_categories([label])
    return values.fillna(label)
