"""Rows far from what the other rows predict, by a scale that they cannot inflate; heavy tails."""

import math
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from penmixed.assembly.recipe import Recipe
from penmixed.checks.residuals import Residuals, inverse_diagonal
from penmixed.checks.subject import LEVEL, Finding, Subject, upper_tail
from penmixed.covariance.space import CovarianceSpace
from penmixed.design.data import Design
from penmixed.design.step import Step
from penmixed.errors import counted, listing
from penmixed.solver.effects import Effects

STUDENT = 'lmm(..., residuals="student")'
_LEAST_DF, _LONG = 10, 50_000
_QUANTILE, _NORMAL_QUANTILE = 0.7, 1.0364  # of |z|
_TRIM, _TRIMMED_VARIANCE = 2.8, 0.9554
_EFFICIENCY = 0.6  # of the robust scale
_ROUNDS, _ITERATIONS = 6, 5
# A fit warns of one row this far out, or of rows that add this share to the residual variance.
_GROSS, _HARMFUL = 8.0, 0.25


class Outliers(NamedTuple):
    rows: np.ndarray  # the worst first
    shifts: np.ndarray  # by row: what to take from y, so that they no longer pull at the fit
    largest: float  # in robust standard deviations
    pvalue: float
    burden: float  # what they add to the residual variance, as a share of it


def is_normal(design: Design) -> bool:
    return design.residuals == "normal"


def robust_scale(z: np.ndarray) -> float:
    """From a quantile of |z|, and then from all the rows that this does not rule out."""
    squares = z[:: 1 + len(z) // 20_000] ** 2
    place = int(_QUANTILE * len(squares))
    variance = np.partition(squares, place)[place] / _NORMAL_QUANTILE**2
    for _ in range(2):
        kept = squares[squares <= _TRIM**2 * variance]
        variance = kept.sum() / len(kept) / _TRIMMED_VARIANCE
    return math.sqrt(variance)


def _limit(n: int, df: float, level: float) -> float:
    """Bonferroni's, with Wallace's approximation to Student's quantile, which needs no scipy."""
    z, df = NormalDist().inv_cdf(level / (2 * n)), _EFFICIENCY * df
    return math.sqrt(df * math.expm1(z * z / (df - 0.5)))


def _pvalue(n: int, df: float, t: float) -> float:
    df *= _EFFICIENCY
    return min(n * math.erfc(math.sqrt((df - 0.5) * math.log1p(t * t / df) / 2)), 1.0)


def find(residuals: Residuals) -> Outliers | None:
    """The worst rows are set aside first, since they drag along the others of their group."""
    y, n, df = residuals.design.y, len(residuals.u), residuals.df
    if df < _LEAST_DF or not is_normal(residuals.design):
        return None
    limit, root = _limit(n, df, LEVEL), np.sqrt(residuals.diagonal)
    doubt = _doubt(residuals)
    rounding = 1e-7 * np.sqrt(residuals.scale) + 1e-12 * np.abs(y * root).mean()
    u, shifts, aside = residuals.u, np.zeros(n), np.zeros(n, bool)
    for turn in range(_ROUNDS + 1):
        z, slack = np.abs(u) / root, 1.0
        if doubt is not None:
            slack = np.sqrt(1 + doubt / max(robust_scale(z[~aside]), rounding) ** 2)
            z /= slack
        if not (scale := robust_scale(z[~aside])) > rounding:
            return None  # most rows are fitted exactly, so there is nothing to judge by
        if (worst := z[~aside].max()) <= limit * scale or turn == _ROUNDS:
            break
        aside |= z > max(limit * scale, 0.6 * worst if turn < 3 else 0.0)
        u, shifts = _set_aside(residuals, aside, u, shifts)
    sizes = np.where(aside, np.abs(shifts) * root / slack, z) / scale
    rows = np.flatnonzero(aside & (sizes > limit))
    if len(rows) and len(np.unique(y)) <= 2:
        return None  # a rare event is no outlier
    largest = float(sizes.max())
    rows = rows[np.argsort(-sizes[rows], kind="stable")]
    return Outliers(rows, shifts, largest, _pvalue(n, df, largest), sizes[rows] @ sizes[rows] / n)


def _doubt(residuals: Residuals) -> np.ndarray | None:
    """What filled cells add to the variance of each row's z, where the weights lack it."""
    design = residuals.design
    if design.gaps is None or design.is_ordinary:
        return None
    doubt = design.gaps.variances(residuals.step.all_coef(len(design.names)), design.n_rows)
    return doubt * residuals.diagonal


def _set_aside(
    residuals: Residuals, aside: np.ndarray, u: np.ndarray, shifts: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Give each of these rows a mean of its own, by conjugate gradients."""
    scaling = aside / residuals.diagonal
    direction = scaling * u
    start = size = direction @ u
    for _ in range(_ITERATIONS):
        image = residuals.times(direction)
        if not (curvature := direction @ image) > 1e-8 * size:
            break
        shifts, u = shifts + size / curvature * direction, u - size / curvature * image
        before, size = size, (scaling * u) @ u
        if size < 1e-8 * start:
            break
        direction = scaling * u + size / before * direction
    return u, shifts


def _sentence(found: Outliers, recipe: Recipe) -> str:
    rows, one = listing(recipe.index[found.rows].tolist()), len(found.rows) == 1
    return (
        f"{counted(len(found.rows), 'row')} {'lies' if one else 'lie up to'} {found.largest:.0f} "
        f"standard deviations from the fit: index {rows}."
    )


def _remedy(residuals: Residuals) -> str:
    return STUDENT if residuals.design.is_ordinary else "data.drop(index=[...])"


def sparser(steps: list[Step], position: int, n: int) -> Step | None:
    """A dense fit selects columns to fit the outliers, so an earlier step gets a look too."""
    if steps[position].n_selected <= n / 8:
        return None
    return next((step for step in steps[:position][::-1] if step.n_selected <= n / 12), None)


def warning(
    design: Design, recipe: Recipe, space: CovarianceSpace, steps: list[Step], position: int
) -> str | None:
    text = _warning(design, recipe, space, steps[position])
    if text is None and (earlier := sparser(steps, position, design.n_rows)):
        return _warning(design, recipe, space, earlier)
    return text


def _warning(design: Design, recipe: Recipe, space: CovarianceSpace, step: Step) -> str | None:
    """Every fit pays for this, so a glance at the plain residuals comes first."""
    n, df = design.n_rows, design.n_rows - len(step.columns)
    if df < _LEAST_DF or step.degenerate or not is_normal(design):
        return None
    effects = Effects(design, space, step)
    variances = effects.covariance.weights
    if design.is_ordinary and n < _LONG:  # a row alone in its group keeps little of its error
        variances = np.maximum(inverse_diagonal(design, effects.covariance), 1e-8 * variances)
    z = effects.solution.solved / np.sqrt(variances)
    if not max(z.max(), -z.min()) > _limit(n, 10 * df, 10 * LEVEL) * robust_scale(z):
        return None
    residuals = Residuals(design, step, effects, quick=True)
    if (found := find(residuals)) is None or not len(found.rows):
        return None
    if found.largest < _GROSS and found.burden < _HARMFUL:
        return None
    return (
        f"Outliers: {_sentence(found, recipe)} They can hide true columns. Look for a mistake in "
        f"the data, or use {_remedy(residuals)}. See check() for other causes."
    )


def outliers(subject: Subject, found: Outliers | None) -> Finding:
    if found is None:
        return Finding()
    if not len(found.rows):
        return Finding(found.largest, found.pvalue)
    text = _sentence(found, subject.recipe)
    return Finding(found.largest, found.pvalue, text, _remedy(subject.residuals))


def heavy_tails(subject: Subject, found: Outliers | None) -> Finding:
    """Geary's test, on the rows that are no outliers."""
    if found is None:
        return Finding()
    z = np.abs(subject.residuals.deleted[found.shifts == 0])
    ratio = float(np.sqrt(2 / np.pi * np.mean(z**2)) / z.mean())
    count = len(z) / subject.residuals.redundancy.mean()
    p = upper_tail((1 - 1 / ratio) * math.sqrt(count) / 0.2661, 1.8 / math.sqrt(count))
    if p >= LEVEL or ratio < 1.03:
        return Finding(ratio, p)
    text = "Large residuals are more common than a normal distribution allows."
    return Finding(ratio, p, text, STUDENT if subject.design.is_ordinary else subject.last_resort)
