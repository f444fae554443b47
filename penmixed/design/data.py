"""A model's data as arrays: what the formula layer hands to everything after it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from penmixed.columns.array import ArrayColumns
from penmixed.columns.base import Columns
from penmixed.design.gaps import Gaps
from penmixed.errors import InputError

INTERCEPT = "Intercept"
MAX_EFFECTS_PER_LEVEL = 30
MAX_LOADED_CELLS = 200_000_000
GAUSSIAN, STUDENT = "gaussian/identity", "student/identity"
COX = "cox/log"


class Relation(NamedTuple):
    """A known covariance between levels. It may hold levels that have no rows."""

    matrix: np.ndarray
    positions: np.ndarray  # of each level of the data in it

    @property
    def observed(self) -> np.ndarray:
        return self.matrix[np.ix_(self.positions, self.positions)]


class TimeSeries(NamedTuple):
    """The rows' places in series with autocorrelated residuals."""

    continuous: bool
    codes: np.ndarray
    times: np.ndarray
    label: str

    @property
    def name(self) -> str | None:
        """What tells the series apart; None if nothing does."""
        _, within, name = self.label.rpartition(" within ")
        return name if within else None

    def take(self, rows: np.ndarray) -> "TimeSeries":
        return self._replace(codes=self.codes[rows], times=self.times[rows])


class VarianceTerms(NamedTuple):
    """The columns in which the log of the residual variance is linear, standardised."""

    values: np.ndarray  # columns × rows
    center: np.ndarray
    spread: np.ndarray
    names: list[str]

    def take(self, rows: np.ndarray) -> "VarianceTerms":
        return self._replace(values=self.values[:, rows])


@dataclass(frozen=True, eq=False)
class RandomFactor:
    """A grouping factor with all the random terms on it."""

    name: str
    codes: np.ndarray  # by row; every level occurs
    n_levels: int
    values: np.ndarray  # rows × effects
    names: list[str]
    terms: list[tuple[str, int]]  # covariance structure and number of effects
    relation: Relation | None = None

    @property
    def effect_rows(self) -> np.ndarray:
        """For each row of the data, its row in the table of predicted effects."""
        return self.codes if self.relation is None else self.relation.positions[self.codes]

    def term_spans(self) -> Iterator[tuple[str, slice]]:
        start = 0
        for structure, size in self.terms:
            yield structure, slice(start, start + size)
            start += size

    def take(self, rows: np.ndarray) -> "RandomFactor":
        levels, codes = np.unique(self.codes[rows], return_inverse=True)
        relation = self.relation and self.relation._replace(
            positions=self.relation.positions[levels]
        )
        return replace(
            self, codes=codes, n_levels=len(levels), values=self.values[rows], relation=relation
        )


def contribution(effects: np.ndarray, levels: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Zb for one factor; a level of -1 is new, and adds nothing."""
    return np.einsum("ij,ij->i", effects[levels], values) * (levels >= 0)


@dataclass(frozen=True, eq=False)
class Design:
    """The fixed columns are kept once only, standardised: column = center + spread · x."""

    y: np.ndarray
    offset: np.ndarray
    weights: np.ndarray
    x: Columns
    center: np.ndarray
    spread: np.ndarray  # zero for a constant column
    names: list[str]
    term_of_column: np.ndarray
    factors: list[RandomFactor]
    penalty_factor: np.ndarray  # zero: unpenalised; infinite: excluded
    standardize: bool
    family: str = GAUSSIAN  # and its link
    trials: np.ndarray | None = None  # of a binomial response; the weights include them
    series: TimeSeries | None = None
    polygenic: np.ndarray | None = None  # the columns that have a small random coefficient
    variance: VarianceTerms | None = None
    gaps: Gaps | None = None
    events: np.ndarray | None = None  # where y is a time: whether it ends in the event

    @property
    def residuals(self) -> str:
        return "student" if self.family == STUDENT else "normal"

    @property
    def n_rows(self) -> int:
        return len(self.y)

    @property
    def n_observations(self) -> int:
        """What information grows with: the events, or else the rows."""
        return len(self.y) if self.events is None else int(self.events.sum())

    @property
    def has_baseline(self) -> bool:
        """Whether thresholds or a hazard take the intercept's place."""
        return self.family.startswith(("ordinal", "cox"))

    @property
    def is_ordinary(self) -> bool:
        """Without series or known matrices, which rule out a model for the rows' variances."""
        known = self.polygenic is not None or any(factor.relation for factor in self.factors)
        return self.series is None and not known

    @property
    def is_penalized(self) -> np.ndarray:
        return (self.penalty_factor > 0) & np.isfinite(self.penalty_factor)

    def in_memory(self, purpose: str) -> "Design":
        """For methods that pass over the columns thousands of times."""
        if self.x.array is not None:
            return self
        if self.x.size > MAX_LOADED_CELLS:
            raise InputError(
                f"{purpose} needs the candidates in memory, and their {self.x.size:,} cells are "
                f"over its limit of {MAX_LOADED_CELLS:,}. Give it one region at a time."
            )
        return replace(self, x=ArrayColumns(self.x[:]))

    def columns(self, which: np.ndarray) -> np.ndarray:
        """Fixed columns in the data's units."""
        return self.x[which].T * self.spread[which] + self.center[which]

    def linear_predictor(self, columns: np.ndarray, coef: np.ndarray) -> np.ndarray:
        """Offset plus fixed effects, for coefficients in the data's units."""
        total = self.offset + self.center[columns] @ coef
        self.x.add_to(total, columns, coef * self.spread[columns])
        return total

    def take(self, rows: np.ndarray, *, rescale: bool = True) -> "Design":
        """The design of some rows, by default standardised afresh."""
        center, spread = self.center.copy(), self.spread.copy()
        x = self.x.taken(rows, center, spread) if rescale else self.x.sliced(rows)
        return replace(
            self,
            y=self.y[rows],
            offset=self.offset[rows],
            weights=self.weights[rows],
            trials=None if self.trials is None else self.trials[rows],
            events=None if self.events is None else self.events[rows],
            series=self.series and self.series.take(rows),
            variance=self.variance and self.variance.take(rows),
            gaps=self.gaps and self.gaps.take(rows, self.n_rows),
            x=x,
            center=center,
            spread=spread,
            factors=[factor.take(rows) for factor in self.factors],
        )

    def restricted_to(self, columns: np.ndarray) -> "Design":
        """The unpenalised model of just these columns."""
        penalty_factor = np.full(len(self.names), np.inf)
        penalty_factor[columns] = 0.0
        return replace(self, penalty_factor=penalty_factor)
