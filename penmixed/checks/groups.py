"""Effects that differ between groups: in all of them, or in one that carries the result."""

import math
from functools import partial

import numpy as np

from penmixed.checks.residuals import Residuals, summing
from penmixed.checks.subject import LEVEL, Finding, Subject, strongest, upper_tail
from penmixed.design.data import RandomFactor
from penmixed.formula.scanner import quote

# An omitted slope spoils p-values long before it is plain to see, so it gets a wider level.
SLOPE_LEVEL = 0.03
_LEAST_RATIO = 1.2
_SIGNIFICANT = 1.96


def random_slope(subject: Subject, level: float = SLOPE_LEVEL) -> Finding:
    design, residuals, found = subject.design, subject.residuals, []
    for k, factor in subject.groupings:
        # Whole groups if there are many, and else some rows of each.
        skip = min(subject.stride, max(factor.n_levels // 100, 1))
        rows = np.flatnonzero(factor.codes % skip == 0)[:: subject.stride // skip]
        score = partial(_rough_scores, residuals, factor.codes[rows] // skip, rows)
        present = [design.names.index(name) for name in factor.names if name in design.names]
        for j, count in subject.suspects(score, rows, present):
            if (test := _slope_test(residuals, factor, j, subject.column(j))) is None:
                continue
            ratio, p, robust = test
            p = max(p * count * len(subject.groupings), robust)
            if p >= level or ratio < _LEAST_RATIO:
                found.append(Finding(ratio, p))
                continue
            text = f"The effect of {design.names[j]!r} differs between groups of {factor.name!r}."
            term = subject.centered(j)
            group = ":".join(map(quote, subject.recipe.factors[k].columns))
            remedy = f"Add (0 + {term} | {group}) to the formula" if term else subject.last_resort
            if subject.recipe.array_names is not None:
                remedy = f"Add {design.names[j]!r} to exog_re"
            found.append(Finding(ratio, p, text, remedy, j))
    return strongest(found)


def _rough_scores(
    residuals: Residuals, codes: np.ndarray, rows: np.ndarray, block: np.ndarray
) -> np.ndarray:
    """The statistic of `_slope_test`, with W in place of P."""
    by_group, x = summing(codes), block.T
    weights, u = residuals.weights[rows, None], residuals.u[rows, None]
    totals = by_group @ weights + 1e-300
    x = x - (by_group @ (weights * x) / totals)[codes]
    u = u - weights * (by_group @ u / totals)[codes]
    scale = np.sum(u * u / weights) / max(len(rows) - np.sum(totals > 1e-300), 1) + 1e-300
    sums, sizes = by_group @ (x * u), by_group @ (weights * x * x)
    varies = sizes.sum(axis=0) > 1e-8 * weights.sum()
    sums -= sizes * sums.sum(axis=0) / (sizes.sum(axis=0) + 1e-300)
    damping = varies / (sizes + sizes.mean(axis=0) + 1e-300)
    shares = sizes * damping
    excess = (damping * sums**2).sum(axis=0) / scale - shares.sum(axis=0)
    return np.where(varies, excess / np.sqrt(2 * (shares**2).sum(axis=0) + 1e-300), -np.inf)


def _slope_test(
    residuals: Residuals, factor: RandomFactor, j: int, x: np.ndarray
) -> tuple[float, float, float] | None:
    """The variance of the groups' slopes over that by chance, and two p-values.

    The second rests on products of different rows alone, which a variance that grows with x
    leaves as they are.
    """
    from scipy.special import betainc

    codes, weights, scale = factor.codes, residuals.weights, residuals.scale
    x = x - (np.bincount(codes, weights * x) / np.bincount(codes, weights))[codes]
    sums, sizes = np.bincount(codes, x * residuals.u), residuals.by_group(codes, x)
    if residuals.is_projected:
        taken = summing(codes) @ (residuals.solved_basis * x).T
        sizes = np.maximum(sizes - np.einsum("ij,ij->i", taken, taken), 0.0)
    if not sizes.sum() > 1e-8 * weights.sum():
        return None
    if not residuals.is_projected or j not in residuals.step.columns:
        sums = sums - sizes * sums.sum() / sizes.sum()  # a slope that all share is not random
        sizes = sizes * (1 - sizes / sizes.sum())
    # The most powerful weights against slopes that vary as much as their errors do.
    damping = 1 / (sizes + sizes.mean() + 1e-300)
    shares = damping * sizes
    # Heavy tails make the sum vary more, as if there were fewer groups.
    by_tails = residuals.kurtosis / 2 * np.sum((damping[codes] * x * x * residuals.diagonal) ** 2)
    count = shares.sum() ** 2 / max(shares @ shares + by_tails, 1e-300) - 1
    df = residuals.df if residuals.effects.response.has_scale else 1e9
    if not 1 <= count < df - 1:
        return None
    ratio = float(damping @ sums**2 / shares.sum() / scale)
    p = float(betainc((df - count) / 2, count / 2, max(1 - ratio * count / df, 0.0)))

    squares = (x * residuals.u) ** 2
    own = np.bincount(codes, squares)
    # A group's effect hands part of each row's noise to the other rows, twice in each product.
    apart = np.bincount(codes, x * x * residuals.diagonal)
    expected = (sizes - apart) / (apart + 1e-8 * apart.mean()) * (2 * own - scale * apart)
    variance = 2 * damping**2 @ (own**2 - np.bincount(codes, squares**2))
    z = damping @ (sums**2 - own - expected) / math.sqrt(max(variance, 1e-300))
    return ratio, p, upper_tail(z)


def influential_group(subject: Subject) -> Finding:
    """A significant column that is not so without one group, which disagrees with the rest."""
    residuals, step, found = subject.residuals, subject.residuals.step, []
    spreads, root = subject.design.spread[step.columns], residuals.root[: len(step.columns)]
    coef, errors = step.coef * spreads + root @ residuals.shrinkage, np.linalg.norm(root, axis=1)
    t = coef / (errors * math.sqrt(residuals.scale) + 1e-300)
    results = np.flatnonzero((np.abs(t) > _SIGNIFICANT) & (spreads > 0) & (errors > 0))
    for place in results:
        # What the other columns leave of this one, with xᵀH⁻¹x = 1.
        x = residuals.root[place] / errors[place] @ residuals.basis
        for k, factor in subject.groupings:
            shares = residuals.by_group(factor.codes, x).clip(1e-12, 1 - 1e-6)
            pulls = np.bincount(factor.codes, x * residuals.u) / math.sqrt(residuals.scale)
            lost = pulls / (1 - shares) / t[place]
            g = int(lost.argmax())
            z = abs(pulls[g]) / math.sqrt(shares[g] * (1 - shares[g]))
            # Each group gets the share of the level that it has of the information.
            p = upper_tail(z) / shares[g] * len(results) * len(subject.groupings)
            left = abs(t[place]) * (1 - lost[g]) * math.sqrt(1 - shares[g])
            if p >= LEVEL or left > _SIGNIFICANT or lost[g] < 0.5:
                found.append(Finding(float(lost[g]), p))
                continue
            own, name = subject.recipe.factors[k], subject.design.names[step.columns[place]]
            text = (
                f"The effect of {name!r} rests on group {own.levels().tolist()[g]!r} of "
                f"{factor.name!r}: without it, the effect is no longer significant."
            )
            parts = zip(own.columns, own.labels, own.combinations[g], strict=True)
            tests = [f"data[{c!r}] != {labels.tolist()[code]!r}" for c, labels, code in parts]
            rows = tests[0] if len(tests) == 1 else " | ".join(f"({test})" for test in tests)
            found.append(Finding(float(lost[g]), p, text, f"Compare with a fit to data[{rows}]"))
    return strongest(found)
