"""Whether two likelihoods differ in nothing but the models' terms.

The same rows may come in another order and under other labels, so what is compared here does not
depend on the order.
"""

import numpy as np

from penmixed.design.data import GAUSSIAN, STUDENT, Design, RandomFactor
from penmixed.errors import InputError, listing, warn
from penmixed.results.fitted import Results

# A family, and the one that it is a limit of.
_LIMITS = {("poisson/log", "negbinomial/log"), (GAUSSIAN, STUDENT)}


def require_comparable(small: Results, large: Results, *, tied: bool) -> None:
    """If they are `tied` in their numbers of parameters, either may hold the other."""
    _require_same_data(small, large)
    if small._fit.reml != large._fit.reml:
        raise InputError(
            "The likelihoods are not comparable: only one is by REML. Fit both with reml=False."
        )
    # Without random effects a likelihood is exact, whatever the nodes.
    if small._fit.n_agq != large._fit.n_agq and small._design.factors and large._design.factors:
        raise InputError(
            f"The likelihoods are approximated differently, with n_agq={small._fit.n_agq} and "
            f"n_agq={large._fit.n_agq}. Use the same for both."
        )
    if (what := _not_held(small, large)) and not (tied and not _not_held(large, small)):
        raise InputError(
            f"The fits differ in {what}, so the smaller is no special case of the larger. Give "
            "both the same, or compare their `aic`."
        )
    if small._fit.reml and not _same_fixed_part(small, large):
        raise InputError(
            "REML likelihoods with different fixed effects cannot be compared. Fit with reml=False."
        )
    if not tied and not _holds_offset(small, large):
        warn("The fits have different offsets, so they are not nested and the test is not valid.")
    if differing := _filled_differently(small, large):
        warn(
            f"The fits fill the gaps of {listing(differing)} from different predictors, so they "
            "are not nested and the test is not valid. Use `wald_test` on the larger fit."
        )


def _filled_differently(small: Results, large: Results) -> list[str]:
    """A further predictor improves the others' fills, which would pass for its own effect."""
    if small._recipe.filling is None or large._recipe.filling is None:
        return []
    a, b = _fixed_columns(small), _fixed_columns(large)
    return [name for name in a if name in b and not _close(np.sort(a[name]), np.sort(b[name]))]


def _close(a: np.ndarray, b: np.ndarray) -> bool:
    """Up to rounding, for arrays whose entries share a unit."""
    size = np.abs(a).max(initial=0.0)
    return a.shape == b.shape and np.allclose(a, b, rtol=0, atol=1e-9 * size)


def _same_rows(a: list[np.ndarray], b: list[np.ndarray]) -> bool:
    """Whether two lists of columns hold the same rows, in any order."""
    i, j = np.lexsort(a[::-1]), np.lexsort(b[::-1])
    return all(_close(one[i], other[j]) for one, other in zip(a, b, strict=True))


def _require_same_data(first: Results, second: Results) -> None:
    a, b = first._design, second._design
    rows = first._recipe.index, second._recipe.index
    if a.n_rows != b.n_rows or not (rows[0].equals(rows[1]) or set(rows[0]) == set(rows[1])):
        raise InputError(
            f"The fits use different rows ({a.n_rows:,} and {b.n_rows:,}). Drop the rows with a "
            "missing value in any of the models' columns, and fit again."
        )
    same_values = np.allclose(np.sort(a.y), np.sort(b.y), rtol=1e-12, atol=0)
    if not same_values or (_pairing(first, second) is None and not _is_reordered(first, second)):
        raise InputError("The fits have different responses, or different rows.")
    if (
        len({(fit._spec.response.has_scale, fit._design.events is None) for fit in (first, second)})
        > 1
    ):
        raise InputError("The likelihoods are not comparable: the fits differ in family.")
    observed = [_observed(fit) for fit in (first, second)]
    if (order := _pairing(first, second)) is not None:
        paired = all(_close(one, other[order]) for one, other in zip(*observed, strict=True))
        # Equal responses in equal places do not rule out that tied rows have changed places.
        if paired or (_same_rows(*observed) and _is_reordered(first, second, strictly=True)):
            return
    elif _same_rows(*observed):
        return
    raise InputError(
        "The likelihoods are not comparable: the fits have different weights, events or numbers "
        "of trials. Give both the same."
    )


def _observed(fit: Results) -> list[np.ndarray]:
    design = fit._design
    # σ² absorbs the unit of the weights.
    unit = design.weights.max() if fit._spec.response.has_scale else 1.0
    trials = np.ones(design.n_rows) if design.trials is None else design.trials
    return [
        design.y,
        design.weights / unit,
        trials if design.events is None else 1.0 * design.events,
    ]


def _pairing(first: Results, second: Results) -> np.ndarray | None:
    """The second's row for each of the first's, by label or position, if the responses agree."""
    labels, orders = second._recipe.index, [np.arange(first.nobs)]
    if labels.is_unique:
        orders.insert(0, labels.get_indexer(first._recipe.index))
    y, other = first._design.y, second._design.y
    return next((order for order in orders if np.allclose(y, other[order], 1e-12, 0)), None)


def _is_reordered(first: Results, second: Results, *, strictly: bool = False) -> bool:
    """Whether all that the models share goes with the same responses and weights in both."""
    columns = [_fixed_columns(fit) for fit in (first, second)]
    shared = sorted(name for name in columns[0].keys() & columns[1] if np.ptp(columns[0][name]))
    factors = [{f.name: f for f in fit._design.factors} for fit in (first, second)]
    grouping = sorted(factors[0].keys() & factors[1])
    marks = []
    for fit, x, by in zip((first, second), columns, factors, strict=True):
        probe = _probe(fit._design) + (_observed(fit)[1] if strictly else 0.0)
        marks.append(
            [np.array([probe @ x[name], np.linalg.norm(x[name])]) for name in shared]
            + [np.sort(np.bincount(by[name].codes, probe)) for name in grouping]
        )
    if not marks[0]:
        return not strictly and first._recipe.response == second._recipe.response
    return all(_close(one, other) for one, other in zip(*marks, strict=True))


def _probe(design: Design) -> np.ndarray:
    """Numbers that tell the rows apart in any order. Few sums of them agree by chance."""
    return np.exp(np.tanh((design.y - design.y.mean()) / design.y.std()))


def _fixed_columns(fit: Results) -> dict[str, np.ndarray]:
    design, columns = fit._design, fit._step.columns
    return dict(zip([design.names[j] for j in columns], design.columns(columns).T, strict=True))


def _not_held(small: Results, large: Results) -> str | None:
    """What the smaller model has, beside its terms, that the larger one lacks."""
    a, b = small._design, large._design
    if a.family != b.family and (a.family, b.family) not in _LIMITS:
        return f"family or link ({a.family} and {b.family})"
    if a.series and not (
        b.series
        and a.series.continuous == b.series.continuous
        and _same_rows(_neighbours(small), _neighbours(large))
    ):
        return "`correlation`"
    if a.variance and not set(a.variance.names) <= set(b.variance.names if b.variance else ()):
        return "`variance`"
    related = {factor.name for factor in a.factors + b.factors if factor.relation}
    for factor in a.factors:
        if factor.name in related and not any(
            _close(_likeness(a, factor), _likeness(b, other)) for other in b.factors
        ):
            return f"the `relmat` of {factor.name!r}"
    if a.polygenic is not None and (
        b.polygenic is None
        or {a.names[j] for j in a.polygenic} != {b.names[j] for j in b.polygenic}
    ):
        return "the columns of `polygenic`"
    return None


def _neighbours(fit: Results) -> list[np.ndarray]:
    """Each response, the one before it in its series, and the lag in no particular unit."""
    lags, y = fit._spec.space.lags, fit._design.y
    assert lags is not None
    return [y, y[lags.previous], np.append(lags.powers, 0.0)[lags.kinds]]


def _likeness(design: Design, factor: RandomFactor) -> np.ndarray:
    """The covariance between a factor's levels, up to its unit, times the probe."""
    sums = np.bincount(factor.codes, _probe(design))
    if factor.relation is not None:
        matrix = factor.relation.observed
        sums = matrix @ sums / matrix.diagonal().mean()
    return np.sort(sums)


def _same_fixed_part(first: Results, second: Results) -> bool:
    """A column's scale changes the restricted likelihood too."""
    columns = [_fixed_columns(fit) for fit in (first, second)]
    if columns[0].keys() != columns[1].keys() or not _holds_offset(first, second):
        return False
    grams = []
    for fit, by_name in zip((first, second), columns, strict=True):
        x = np.array([_probe(fit._design), *(by_name[name] for name in sorted(by_name))])
        grams.append(x @ x.T)
    sizes = np.sqrt(grams[0].diagonal())
    return bool((np.abs(grams[0] - grams[1]) <= 1e-7 * np.outer(sizes, sizes)).all())


def _holds_offset(small: Results, large: Results) -> bool:
    """Whether the offsets are equal, or the larger model's columns can make up the difference."""
    a, b = small._design, large._design
    if (order := _pairing(small, large)) is None:
        return _same_rows([a.y, a.offset], [b.y, b.offset])
    gap, x = a.offset - b.offset[order], b.columns(large._step.columns)[order]
    x = np.column_stack([x, np.ones(len(x))]) if b.has_baseline else x
    x /= np.linalg.norm(x, axis=0)
    return _close(a.offset, b.offset[order]) or _close(gap, x @ np.linalg.lstsq(x, gap, 1e-12)[0])
