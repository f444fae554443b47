"""What `inclusion` returns."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd

from penmixed.design.data import Design
from penmixed.errors import ConvergenceWarning, PenmixedWarning, counted, listing, require_count
from penmixed.inclusion.chains import Posterior
from penmixed.report import rankings
from penmixed.report.summary import Section, Summary, one_line

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The standard error of a probability, between chains, from which they count as disagreeing.
_MAX_ERROR = 0.1


@dataclass(frozen=True, eq=False, repr=False)
class Inclusion:
    """What `PenalizedLMM.inclusion` returns.

    Attributes
    ----------
    probabilities : Series
        For each penalised column, the posterior probability that it is in the model.
    sets : list of lists of str
        Disjoint sets of columns that stand in for each other, the likeliest column first.
    coverage : list of float
        For each set, the probability that at least one of its columns is in the model.
    level : float
        The least coverage of a set.
    errors : Series
        The standard errors of `probabilities`, from the spread between the chains.
    sizes : array
        The probability that the model has 0, 1, 2, ... penalised columns.
    formula : str
        The model's.
    """

    probabilities: pd.Series
    sets: list[list[str]]
    coverage: list[float]
    level: float
    errors: pd.Series
    sizes: np.ndarray
    formula: str

    @classmethod
    def _of(cls, found: Posterior, design: Design, level: float, formula: str) -> Self:
        by_chain = pd.DataFrame(found.by_chain, columns=design.names).loc[:, design.is_penalized]
        return cls(
            probabilities=by_chain.mean().clip(upper=1.0).rename("probability"),
            sets=[[design.names[j] for j in each.columns] for each in found.sets],
            coverage=[each.coverage for each in found.sets],
            level=level,
            errors=by_chain.sem().rename("error"),
            sizes=found.sizes,
            formula=formula,
        )

    @property
    def converged(self) -> bool:
        """Whether the chains agree: no probability has a standard error above 0.1."""
        return bool(self.errors.max() <= _MAX_ERROR)

    def _concerns(self) -> list[tuple[str, type[Warning]]]:
        found: list[tuple[str, type[Warning]]] = []
        if not self.converged:
            names = self.errors[self.errors > _MAX_ERROR].sort_values(ascending=False).index
            text = f"The chains disagree about {listing(names.tolist())}: repeated runs give other "
            found.append((text + "probabilities and sets. Raise n_draws.", ConvergenceWarning))
        distinct = len(self.probabilities)
        if self.sizes[-1] > 0.05 and len(self.sizes) - 1 < min(distinct / 2, 101):
            text = (
                f"The model reaches its largest size, {len(self.sizes) - 1} columns. Many seem to "
            )
            found.append((text + "matter, but these probabilities assume few.", PenmixedWarning))
        return found

    def __repr__(self) -> str:
        return (
            f"<Inclusion: {(self.probabilities >= 0.9).sum()} of {len(self.probabilities)} columns "
            f"at probability 0.9 or more; {counted(len(self.sets), 'set')} at {self.level:g}"
            f"{'' if self.converged else ', not converged'}>"
        )

    def summary(self) -> Summary:
        """The sets, and the columns with a probability of 0.1 or more."""
        facts = {
            "Formula": one_line(self.formula),
            "Columns": f"{len(self.probabilities):,}",
            "True columns expected": f"{self.probabilities.sum():.1f}",
            "Converged": "yes" if self.converged else "NO",
        }
        sets = pd.DataFrame({"coverage": self.coverage, "columns": self.sets})
        rows = [
            [
                str(k),
                f"{coverage:.3f}",
                str(len(names)),
                ", ".join(names[:4]) + ", ..." * (len(names) > 4),
            ]
            for k, (names, coverage) in enumerate(zip(self.sets, self.coverage, strict=True), 1)
        ]
        heading = f"Sets that hold a true column with probability {self.level:g}: {len(rows)}"
        sections = [Section(heading, sets, ["Set", "Probability", "Size", "Columns"], rows, "rrrl")]
        table = self._table().sort_values("probability", ascending=False, kind="stable")
        table = table[table["probability"] >= 0.1]
        rows = [
            [str(name), f"{probability:.3f}", f"{error:.3f}", str(number or "")]
            for name, probability, error, number in table.itertuples()
        ]
        header = ["", "Probability", "Std. err.", "Set"]
        heading = f"Columns with a probability of 0.1 or more: {len(rows)}"
        sections.append(Section(heading, table, header, rows, "lrrr"))
        return Summary("Inclusion probabilities", facts, sections, [t for t, _ in self._concerns()])

    def _table(self) -> pd.DataFrame:
        numbers = {name: k for k, names in enumerate(self.sets, 1) for name in names}
        table = pd.concat([self.probabilities, self.errors], axis=1)
        return table.assign(set=[numbers.get(name, 0) for name in table.index])

    def plot(self, *, n_labels: int = 10, ax: "Axes | None" = None) -> "Figure":
        """The probability of each column in the data's order, with a colour for each set."""
        require_count("n_labels", n_labels, 0)
        return rankings.probabilities(self._table(), n_labels, ax)
