"""Which rows a model uses, and their weights."""

from typing import Any

import numpy as np
import pandas as pd

from penmixed.errors import InputError, listing, warn
from penmixed.tables.containers import as_series
from penmixed.tables.table import Table, classify, not_numeric

_ADVICE = ' With missing="impute", rows with gaps only in their predictors are kept.'


class RowMask:
    """One mask for the response, both designs, the groups, the weights and the offset."""

    def __init__(self, n_rows: int, missing: str) -> None:
        self._kept, self._raise = np.ones(n_rows, dtype=bool), missing == "raise"
        self._advice = "" if missing == "impute" else _ADVICE
        self._blame: dict[str, int] = {}
        self.rows = np.arange(n_rows)
        if not n_rows:
            raise InputError("The data have no rows.")

    def flag(self, name: str, rows: np.ndarray) -> None:
        if len(rows):
            self._blame[name] = len(rows)
            self._kept[rows] = False

    def settle(self) -> bool:
        """Drop the flagged rows; True if there were new ones."""
        if np.count_nonzero(self._kept) == len(self.rows):
            return False
        if self._raise:
            raise InputError(
                f"There are missing values in {self._culprits()}. Fill them in, or leave those "
                'rows out with missing="drop".' + _ADVICE
            )
        self.rows = np.flatnonzero(self._kept)
        if not len(self.rows):
            raise InputError(
                f"No rows are left after dropping those with missing values, in {self._culprits()}."
                f" Fill these in, or take them out of the formula with `. - name`.{self._advice}"
            )
        return True

    def warn_if_most_are_gone(self) -> None:
        total = len(self._kept)
        if 2 * len(self.rows) < total:
            warn(
                f"{total - len(self.rows):,} of {total:,} rows are dropped for missing values, in "
                f"{self._culprits()}. Fill these in, or take them out with `. - name`."
                f"{self._advice}"
            )

    def _culprits(self) -> str:
        worst = sorted(self._blame, key=lambda name: -self._blame[name])
        shown = ", ".join(f"{name!r} ({self._blame[name]:,})" for name in worst[:5])
        return shown + (f" and {len(worst) - 5:,} more columns" if len(worst) > 5 else "")


def read_weights(weights: Any, table: Table, are_trials: bool = False) -> np.ndarray:
    """NaN marks a missing row, which only a column of the data may have. Trials may be zero."""
    if weights is None:
        return np.ones(table.n_rows)
    is_name = np.ndim(weights) == 0
    if is_name:
        table.require([str(weights)], "`weights`")
        column = table.column(str(weights))
    else:
        if np.shape(weights) != (table.n_rows,):
            raise InputError(
                f"`weights` has the shape {np.shape(weights)}, but the data have {table.n_rows} "
                "rows. Give one weight per row, or the name of a column."
            )
        if isinstance(weights, pd.Series) and not weights.index.equals(table.index):
            if not (weights.index.is_unique and table.index.isin(weights.index).all()):
                raise InputError(
                    "The index of `weights` is not the data's. Pass weights.to_numpy() to pair "
                    "them by position."
                )
            weights = weights.loc[table.index]
        column = classify(as_series(weights))
    name = str(weights) if is_name else "weights"
    if not column.is_numeric:
        raise not_numeric(name, column.values, "must hold the weights")
    values = column.values.to_numpy()
    invalid = (values <= 0) | np.isinf(values) | (np.isnan(values) & (not is_name))
    if are_trials:
        invalid &= values != 0
    if invalid.any():
        raise InputError(
            f"Weights must be positive and finite, not negative, zero or NaN, but {name!r} has "
            f"{listing(values[invalid].tolist(), 3)}. To leave a row out, drop it from the data."
        )
    return values
