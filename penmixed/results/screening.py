"""What screening returns."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from penmixed.errors import listing, require_count
from penmixed.report import rankings
from penmixed.report.summary import Section, Summary, numbers, one_line
from penmixed.results.gaussian import PenalizedLMMResults

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Screening:
    """What `screen_random_effects` returns.

    Attributes
    ----------
    table : DataFrame
        By candidate: its `variance` and `bic` as the only random effect, and the step it
        `fell_at`: "variance", "bic", "joint fit", "pruning", or "kept". One column of a spline
        or of custom contrasts is "not a covariate", and is not tried; nor is one that is
        "constant within groups".
    formula : str
        The final model, for `lmm`.
    results : PenalizedLMMResults
        Its fit.
    kappa : float
        The threshold for the variances.
    lasso_bic : float
        The threshold for the BIC.
    """

    table: pd.DataFrame
    formula: str
    results: PenalizedLMMResults
    kappa: float
    lasso_bic: float

    @property
    def selected(self) -> list[str]:
        """The effects kept, `Intercept` included if it is one."""
        return self.table.index[self.table["fell_at"] == "kept"].tolist()

    def __repr__(self) -> str:
        kept = listing(self.selected) or "none"
        return f"<Screening of {len(self.table)} candidates; random effects kept: {kept}>"

    def _ranked(self) -> pd.DataFrame:
        table = self.table
        return table.iloc[np.lexsort([-table["variance"], table["fell_at"] != "kept"])]

    def summary(self) -> Summary:
        """The final formula, and the candidates whose variance exceeds `kappa`."""
        table = self._ranked()
        shown = table[table["variance"] > self.kappa]
        facts = {
            "Formula": one_line(self.formula),
            "Kept": ", ".join(self.selected) or "no random effect",
            "To pass": f"a variance above {self.kappa:g}, and a BIC up to {self.lasso_bic:.2f}",
            "Final BIC": f"{self.results.bic:.2f}",
        }
        cells = zip(
            shown.index,
            numbers(shown["variance"].tolist()),
            [f"{bic:.2f}" for bic in shown["bic"]],
            shown["fell_at"].replace(rankings.OUTCOMES),
            strict=True,
        )
        heading = f"Each as the only random effect: {len(shown)} of {len(table)} vary enough"
        header = ["", "Variance", "BIC", "Outcome"]
        section = Section(heading, shown, header, [list(row) for row in cells], "lrrl")
        return Summary("Screening of random effects", facts, [section], [])

    def plot(self, *, n_candidates: int = 25, ax: "Axes | None" = None) -> "Figure":
        """The variances of the kept and the other leading candidates, against `kappa`."""
        require_count("n_candidates", n_candidates, 1)
        tried = self._ranked().dropna()
        top = tried.iloc[: min(n_candidates, max((tried["variance"] > 0).sum(), 5))][::-1]
        return rankings.variances(top, self.kappa, ax)
