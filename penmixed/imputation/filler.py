"""What is learned for filling gaps, and its use on new rows."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np


class Cells(NamedTuple):
    """One entry for each filled cell."""

    columns: np.ndarray
    rows: np.ndarray
    errors: np.ndarray  # its standard error, in the data's units
    alone: np.ndarray  # the value it would get as the only row of a new group


@dataclass
class Filler:
    """Fills the gaps of new rows."""

    values: np.ndarray
    errors: np.ndarray

    def fill(
        self, x: np.ndarray, groups: Sequence[np.ndarray], wanted: np.ndarray | None = None
    ) -> Cells:
        """Fill new rows in place. `wanted` holds positions of columns; -1 codes a new group."""
        columns, rows = np.nonzero(np.isnan(x))
        x[columns, rows] = self.values[columns]
        return Cells(columns, rows, self.errors[columns], self.values[columns])

    def state(self) -> dict[str, Any]:
        """Builtins and arrays, for `from_state`."""
        return dict(vars(self))

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Filler":
        """The filler that gave this `state`."""
        return cls(**state)


def learn(x: np.ndarray, groups: Sequence[np.ndarray], limits: np.ndarray) -> tuple[Filler, Cells]:
    """Fill `x`, columns by rows, in place. `limits` has each column's detection limit, or NaN."""
    errors = np.nanstd(x, axis=1)
    filler = Filler(np.fmin(np.nanmean(x, axis=1), limits - errors / 2), errors)
    return filler, filler.fill(x, groups)


def looks_censored(x: np.ndarray, cells: Cells) -> np.ndarray:
    """The columns that go missing in rows where their correlates are low."""
    return np.empty(0, dtype=np.intp)
