"""What stability selection returns."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import pandas as pd

from penmixed.errors import require_count
from penmixed.report import rankings

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class StabilitySelection:
    """What `PenalizedLMM.stability_selection` returns.

    Attributes
    ----------
    frequencies : Series
        For each penalised column, the share of subsamples that selected it.
    threshold : float
        The frequency from which a column counts as selected.
    max_selected : int
        The most columns that one subsample could select.
    """

    frequencies: pd.Series
    threshold: float
    max_selected: int

    @property
    def selected(self) -> list[str]:
        """The columns whose frequency reaches the threshold."""
        return self.frequencies.index[self.frequencies >= self.threshold].tolist()

    @property
    def error_bound(self) -> float:
        """At most this many of `selected` are expected to be false, if noise is exchangeable."""
        mean_selected = float(self.frequencies.sum())
        return mean_selected**2 / ((2 * self.threshold - 1) * len(self.frequencies))

    def __repr__(self) -> str:
        return (
            f"<StabilitySelection: {len(self.selected)} of {len(self.frequencies)} columns reach "
            f"{self.threshold:g}; at most {self.error_bound:.2f} expected to be false>"
        )

    def plot(self, *, n_columns: int = 20, ax: "Axes | None" = None) -> "Figure":
        """The frequencies of the `n_columns` most stable columns, against the threshold."""
        require_count("n_columns", n_columns, 1)
        top = self.frequencies.sort_values(ascending=False, kind="stable").iloc[:n_columns][::-1]
        return rankings.frequencies(top, self.threshold, self.error_bound, ax)
