"""How the filled cells of a table bear on the columns of its design."""

from typing import NamedTuple

import numpy as np


class Gaps(NamedTuple):
    """A cell has an entry for each design column that depends on it, in the data's units."""

    rows: np.ndarray  # by cell
    cells: np.ndarray  # by entry
    columns: np.ndarray
    errors: np.ndarray  # the column's change, if the cell is off by its standard error
    shifts: np.ndarray  # and if it is filled as in a row of a new group
    plain: np.ndarray  # the design's columns that are numeric columns of the table
    limits: np.ndarray  # their detection limits, or NaN

    def _by_cell(self, values: np.ndarray, coef: np.ndarray) -> np.ndarray:
        return np.bincount(self.cells, values * coef[self.columns], len(self.rows))

    def variances(self, coef: np.ndarray, n_rows: int) -> np.ndarray:
        """What the filling adds to each row's variance, given the coefficients of all columns."""
        return np.bincount(self.rows, self._by_cell(self.errors, coef) ** 2, n_rows)

    def shifted(self, coef: np.ndarray, n_rows: int) -> np.ndarray:
        """The change in each row's linear predictor that the `shifts` make."""
        return np.bincount(self.rows, self._by_cell(self.shifts, coef), n_rows)

    def take(self, rows: np.ndarray, n_rows: int) -> "Gaps":
        places = np.full(n_rows, -1)
        places[rows] = np.arange(len(rows))
        kept = places[self.rows] >= 0
        own = kept[self.cells]
        cells = (np.cumsum(kept) - 1)[self.cells[own]]
        entries = {name: getattr(self, name)[own] for name in ("columns", "errors", "shifts")}
        return self._replace(rows=places[self.rows[kept]], cells=cells, **entries)
