"""What a check is given, and what it gives back."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from penmixed.assembly.recipe import Recipe
from penmixed.assembly.spelling import expression_for
from penmixed.checks.residuals import Residuals
from penmixed.design.data import Design, RandomFactor
from penmixed.design.step import Step
from penmixed.inference.clusters import cluster_option

# With up to nine checks, a right model then has any finding about once in twenty fits.
LEVEL = 0.005
_FAR = 0.5  # standard deviations, from a column's mean to zero
_SHORTLIST, _BLOCK_CELLS = 2, 1_000_000
_CELLS, _QUICK_CELLS = 20_000_000, 200_000  # that a first look at the columns may read


class Finding(NamedTuple):
    """The default is that of a check that does not apply."""

    statistic: float = math.nan
    pvalue: float = math.nan
    finding: str = ""
    remedy: str = ""
    column: int | None = None


@dataclass(frozen=True)
class Subject:
    recipe: Recipe
    residuals: Residuals
    others: np.ndarray  # the columns to look at beside the model's
    sparser: Step | None = None  # an earlier step of a dense fit
    quick: bool = False  # a first look reads less, and only a column that stands out is tested

    @property
    def design(self) -> Design:
        return self.residuals.design

    @property
    def groupings(self) -> list[tuple[int, RandomFactor]]:
        """The factors with enough groups, and enough rows in them, to compare the groups."""
        n = self.design.n_rows
        return [(k, f) for k, f in enumerate(self.design.factors) if 3 <= f.n_levels <= n / 1.5]

    @property
    def has_row_variances(self) -> bool:
        """Whether the model estimates them, by `variance` or by Student's residuals."""
        return self.design.variance is not None or self.design.residuals == "student"

    @property
    def last_resort(self) -> str:
        """The remedy for a flaw that the model cannot take in."""
        option = cluster_option(self.design)
        return f"refit({option})" if option else "No option mends this here: distrust the p-values"

    @property
    def stride(self) -> int:
        """A first look at long data takes one row in so many."""
        width, n = len(self.residuals.step.columns) + len(self.others), self.design.n_rows
        return max(min(n * width // (_QUICK_CELLS if self.quick else _CELLS), n // 2000), 1)

    def column(self, j: int) -> np.ndarray:
        return self.design.x[np.array([j])][0]

    def spelled(self, j: int) -> str | None:
        """The column as a term of a formula; None for part of a spline."""
        text = expression_for(self.recipe, self.design.names, j)
        if stored := self.recipe.candidates:
            text = text if j < stored.start else None
        is_name = text is None or text.isidentifier() or text == f"`{self.design.names[j]}`"
        return text if is_name else f"I({text})"

    def centered(self, j: int) -> str | None:
        """As `spelled`, for a slope or a square: about a far zero, they mimic a lower term."""
        term = self.spelled(j)
        is_far = abs(self.design.center[j]) > _FAR * self.design.spread[j]
        return f"center({term})" if term and is_far else term

    def suspects(
        self, score: Callable[[np.ndarray], np.ndarray], rows: Any, without: Any = ()
    ) -> Iterator[tuple[int, float]]:
        """The columns with the highest rough z-`score` on some `rows`, with Bonferroni's factors.

        The model's own columns get at least a quarter of the level, however many others there are.
        """
        design = self.design
        pools = [np.sort(self.residuals.step.columns), self.others]
        pools = [pool[(design.spread[pool] > 0) & ~np.isin(pool, without)] for pool in pools]
        own, other = map(len, pools)
        share = max(own / max(own + other, 1), 0.25) if own else 0.0
        for pool, part in zip(pools, (share, 1 - share), strict=True):
            count = len(pool)
            if count > (0 if self.quick else _SHORTLIST):
                blocks = np.array_split(pool, min(1 + count * len(rows) // _BLOCK_CELLS, count))
                scores = np.concatenate([score(self._block(block, rows)) for block in blocks])
                best = np.argsort(-scores.round(6), kind="stable")[:_SHORTLIST]
                least = -NormalDist().inv_cdf(2 * LEVEL / count) if self.quick else -np.inf
                pool = pool[best[scores[best] >= least]]
            for j in pool.tolist():
                yield j, count / part

    def _block(self, columns: np.ndarray, rows: np.ndarray) -> np.ndarray:
        x = self.design.x
        if len(rows) == self.design.n_rows:
            return x[columns]
        return x[columns][:, rows] if x.array is None else x.array[np.ix_(columns, rows)]


def strongest(findings: list[Finding]) -> Finding:
    """Its p-value is capped at one only now, so that the choice among large ones is no tie."""
    if not findings:
        return Finding()
    best = min(findings, key=lambda each: (not each.finding, each.pvalue))
    return best._replace(pvalue=min(best.pvalue, 1.0))


def upper_tail(z: float, skewness: float = 0.0) -> float:
    """Of a standardised sum: by a gamma distribution where its skewness makes that tail longer."""
    from scipy.special import gammaincc, ndtr

    if skewness < 1e-3 or z <= 0:
        return float(ndtr(-z))
    shape = 4 / skewness**2
    return float(gammaincc(shape, shape + z * math.sqrt(shape)))
