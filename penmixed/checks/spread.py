"""A residual variance that depends on the fitted value, a group or a column.

All three test the sizes |z| of the residuals against their own spread, as Levene's test does, so
heavy tails alone do not set them off.
"""

import math
from collections.abc import Sequence

import numpy as np

from penmixed.checks.outliers import STUDENT, is_normal, robust_scale
from penmixed.checks.subject import LEVEL, Finding, Subject, strongest, upper_tail
from penmixed.formula.scanner import quote

_LEAST_RATIO = 1.2  # of two standard deviations; less does no harm, however significant
_CAP = 4.0  # robust standard deviations
_MAX_LEVELS = 60  # for a variance of each group's own


class Sizes:
    def __init__(self, subject: Subject, kept: np.ndarray | None = None) -> None:
        """Outliers, the rows that are not `kept`, count as large but no more."""
        z = np.abs(subject.residuals.deleted)
        kept = np.ones(len(z), bool) if kept is None else kept
        cap = _CAP * (robust_scale(z[kept]) or z.mean())
        self.values = np.where(kept, np.minimum(z, cap), cap)
        self.centered = self.values - self.values.mean()
        self.variance = max(float(self.centered.var()), 1e-12 * cap**2)
        self.skewness = float(self.centered**2 @ self.centered) / len(z) / self.variance**1.5
        self.residuals = subject.residuals

    def trend(self, x: np.ndarray) -> tuple[float, float]:
        """The size above the mean of x over that below it, and a two-sided p-value."""
        x = x - x.mean()
        if not (squares := float(x @ x)) > 1e-12 * len(x):
            return 1.0, 1.0
        z = (
            x
            @ self.centered
            / math.sqrt(squares * self.variance * self.residuals.redundancy.mean())
        )
        skewness = np.sign(z) * self.skewness * (x * x @ x) / squares**1.5
        high, low = (max(self.values @ side / side.sum(), 1e-150) for side in (x > 0, x <= 0))
        return float(high / low), 2 * upper_tail(abs(z), skewness)


def _is_material(ratio: float, p: float) -> bool:
    return p < LEVEL and max(ratio, 1 / ratio) >= _LEAST_RATIO


def _times(ratio: float, values: str, sides: tuple[str, str] = ("high", "low")) -> str:
    more, less = sides if ratio > 1 else sides[::-1]
    times = f"{max(ratio, 1 / ratio):.1f} times"
    return f"The residuals are {times} as large at {more} {values} as at {less} ones."


def _modelled(subject: Subject, terms: Sequence[str | None]) -> str:
    if not subject.design.is_ordinary or not terms or None in terms:
        return subject.last_resort
    formula = "~ " + " + ".join(map(str, terms))
    if (variance := subject.design.variance) is not None:
        known = {name.replace(" ", "") for name in variance.names}
        new = [str(term) for term in terms if str(term).replace(" ", "") not in known]
        return f"Add {' + '.join(new)} to variance=" if new else subject.last_resort
    return (
        f"lmm(..., variance={formula!r})" if '"' in formula else f'lmm(..., variance="{formula}")'
    )


def by_fitted_value(subject: Subject, sizes: Sizes) -> Finding:
    design, step, fitted = subject.design, subject.residuals.step, subject.residuals.effects.fitted
    if not fitted.std() > 1e-6 * design.y.std():
        return Finding()
    ratio, p = sizes.trend(((fitted - fitted.mean()) / fitted.std()).clip(-3, 3))
    if not _is_material(ratio, p):
        return Finding(ratio, p)
    if ratio > 1 and design.y.min() > 0 and not design.offset.any():
        name = subject.recipe.response
        name = name if f"`{name}`" not in subject.recipe.formula else quote(name)
        remedy = f'lmm("log({name}) ~ ...", ...)'
    else:
        effects = np.abs(step.coef * design.spread[step.columns])
        main = [k for k in np.argsort(-effects)[:3] if effects[k] > 0]
        remedy = _modelled(subject, [subject.spelled(step.columns[k]) for k in main])
    return Finding(ratio, p, _times(ratio, "fitted values"), remedy)


def by_group(subject: Subject, sizes: Sizes) -> Finding:
    from scipy.special import chdtrc

    found = []
    for k, factor in subject.groupings:
        counts, df = np.bincount(factor.codes), factor.n_levels - 1
        means = np.bincount(factor.codes, sizes.centered) / counts
        expected = (
            np.mean(np.bincount(factor.codes, sizes.residuals.redundancy) / counts) * sizes.variance
        )
        ratio = float(counts @ means**2 / df / expected)
        p = float(chdtrc(df, ratio * df)) * len(subject.groupings)
        # How far the groups' standard deviations vary beyond chance, relative to their mean.
        beyond = math.sqrt(max(ratio - 1, 0) * expected / counts.mean()) / sizes.values.mean()
        if p >= LEVEL or 1 + 2 * beyond < _LEAST_RATIO:
            found.append(Finding(ratio, p))
            continue
        own = subject.recipe.factors[k]
        noisiest = own.levels().tolist()[np.argmax(means * np.sqrt(counts))]
        text = f"Some groups of {factor.name!r} are noisier than others, above all {noisiest!r}."
        remedy = _modelled(subject, [f"C({quote(factor.name)})"])
        if factor.n_levels > _MAX_LEVELS or counts.min() < 4 or len(own.columns) > 1:
            can_discount = subject.design.is_ordinary and is_normal(subject.design)
            remedy = STUDENT if can_discount else subject.last_resort
        found.append(Finding(ratio, p, text, remedy))
    return strongest(found)


def _shapes(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A variance may rise along a column, or towards both of its ends."""
    x = x.clip(-3, 3)
    return x, np.abs(x)


def by_column(subject: Subject, sizes: Sizes) -> Finding:
    rows = np.arange(0, subject.design.n_rows, subject.stride)
    centered = sizes.centered[rows] - sizes.centered[rows].mean()

    def score(block: np.ndarray) -> np.ndarray:
        scores = [np.abs(x @ centered) / (x.std(axis=1) + 1e-6) for x in _shapes(block)]
        return np.maximum(*scores) / math.sqrt(sizes.variance * len(rows))

    found = []
    for j, count in subject.suspects(score, rows):
        x, name, term = subject.column(j), subject.design.names[j], subject.spelled(j)
        is_binary = ((x == x.min()) | (x == x.max())).all()
        for bent, shape in enumerate(_shapes(x)[: 2 - is_binary]):
            ratio, p = sizes.trend(shape)
            p *= count * (2 - is_binary)
            if not _is_material(ratio, p):
                found.append(Finding(ratio, p))
            elif bent:
                text = _times(ratio, f"values of {name!r}", ("extreme", "central"))
                remedy = _modelled(subject, [term, f"I({subject.centered(j)}**2)"])
                found.append(Finding(ratio, p, text, remedy, j))
            else:
                text = _times(ratio, f"values of {name!r}")
                found.append(Finding(ratio, p, text, _modelled(subject, [term]), j))
    return strongest(found)
