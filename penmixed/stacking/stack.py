"""From a design to a stack: the folds, the weights, one combined step, and its errors."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from penmixed.columns.array import ArrayColumns
from penmixed.covariance.space import CovarianceSpace
from penmixed.design.data import Design
from penmixed.design.step import Step
from penmixed.errors import InputError
from penmixed.response.families import response_class, space_of
from penmixed.runtime.parallel import Workers, is_small, single_blas_thread
from penmixed.selection.cross_validation import CV, Fold, assign_folds
from penmixed.selection.units import resampling_units
from penmixed.solver.effects import Effects
from penmixed.solver.unpenalized import unpenalized_step
from penmixed.stacking import performance
from penmixed.stacking.members import SUBSET, Candidates, Members, as_least_squares
from penmixed.stacking.weighting import Weighting

STACK, NEW_GROUPS, KNOWN_GROUPS, NEW_ROWS = "stack", "new groups", "known groups", "new rows"
_LABEL = "Stacking"
_ROUGH = 0.01  # in standard errors of the variances
_LEAST_ROWS = 12

Fits = dict[str, Candidates]


class Trial(NamedTuple):
    """One way of holding rows out. Lists go by model: the stack, and then its members."""

    name: str
    folds: np.ndarray
    rows: np.ndarray  # a mask of those that are of this kind
    scores: np.ndarray  # the stack's held-out linear predictor, less its fold's level
    expected: np.ndarray
    table: dict[str, list[float]]


class Stacked(NamedTuple):
    members: list[str]
    weights: np.ndarray
    sizes: list[int]  # the penalised columns that each member brings
    trials: list[Trial]
    description: str


class _Predicted(NamedTuple):
    """Models × rows."""

    fixed: np.ndarray
    random: np.ndarray
    levels: np.ndarray  # the mean fixed part of the rows that were fitted


def without_columns(design: Design, fixed: np.ndarray) -> Design:
    """With `fixed` as its offset."""
    none, x = np.empty(0), ArrayColumns(np.empty((0, design.n_rows)))
    by_column: dict[str, Any] = dict.fromkeys(["center", "spread", "penalty_factor"], none)
    return replace(design, offset=fixed, x=x, names=[], gaps=None, **by_column)


def _settled(bare: Design, space: CovarianceSpace, near: Step) -> Step:
    """The variances that suit a fixed part; those of a step `near` by, if it leaves no noise."""
    none = np.empty(0, dtype=np.int64)
    near = near._replace(columns=none, coef=np.empty(0), n_selected=0, certainty=None)
    try:
        step = unpenalized_step(bare, none, space, start=space.theta_of(near), tolerance=_ROUGH)
    except InputError:
        return near
    return step if step.converged else near


def _levels(fold: Fold, fixed: np.ndarray) -> np.ndarray:
    means = fixed[:, ~fold.held_out].mean(axis=1) - fold.train.offset.mean()
    return np.repeat(means[:, None], fold.test.n_rows, axis=1)


def _all_candidates(members: Members, held_out: np.ndarray) -> tuple[_Predicted, Fits]:
    fold = Fold(members.design, held_out)
    found = members.of_a_fold(fold)
    fixed = np.vstack([members.fixed(fold, each) for each in found.values()])
    random = np.zeros((len(fixed), fold.test.n_rows))
    if any((known >= 0).any() for known in fold.levels):
        # Of relatives or a crossed factor. With common variances they are linear in the fixed part.
        step = found[SUBSET].steps[0]
        covariance, target = as_least_squares(fold.train, fold.space, step, is_profiled=False)
        left = target + fold.train.offset - fixed[:, ~held_out]
        if fold.train.has_baseline:
            left -= (left - left[-2]).mean(axis=1)[:, None]
        for k, residual in enumerate(left):
            random[k] = fold.random_part(covariance.random_effects(covariance.solve(residual)))
    sparse = {name: own for name, own in found.items() if own.ridges is None}
    return _Predicted(fixed[:, held_out], random, _levels(fold, fixed)), sparse


def _mixed(
    members: Members, needed: dict[str, int], mix: np.ndarray, held_out: np.ndarray
) -> _Predicted:
    fold = Fold(members.design, held_out)
    found = members.of_a_fold(fold, needed)
    fixed = np.vstack([members.fixed(fold, each) for each in found.values()])
    fixed, random = mix @ fixed, []
    space = (
        space_of(without_columns(fold.train, fold.train.offset)) if fold.train.gaps else fold.space
    )
    for own in fixed:
        bare = without_columns(fold.train, own[~held_out])
        effects = Effects(bare, space, _settled(bare, space, found[SUBSET].steps[0]))
        random.append(fold.random_part(effects.by_factor))
    return _Predicted(fixed[:, held_out], np.array(random), _levels(fold, fixed))


def _over_folds(function: Any, folds: np.ndarray, workers: Workers) -> list[Any]:
    return workers.run(function, [folds == k for k in range(folds.max() + 1)], _LABEL)


def _joined(outcomes: Sequence[_Predicted], folds: np.ndarray) -> _Predicted:
    places = folds.argsort(kind="stable").argsort()
    return _Predicted(*(np.hstack(parts)[:, places] for parts in zip(*outcomes, strict=True)))


def _tuned_elsewhere(
    weighting: Weighting, outcomes: Sequence[_Predicted], folds: np.ndarray
) -> _Predicted:
    """Each fold gets the weights that the other folds would choose."""
    tuned = [weighting.blend(folds != k) @ np.array(own) for k, own in enumerate(outcomes)]
    return _joined([_Predicted(*own) for own in tuned], folds)


def _averaged(members: Members, fits: Sequence[Fits], mix: dict[str, np.ndarray]) -> np.ndarray:
    """Members × columns. The mean of the folds' sparse fits, too, is steadier than one fit."""
    having = {name: [fit[name] for fit in fits if name in fit] for name in mix}
    return np.array(
        [
            sum(members.coefficients(own, mix[name]) for own in each) / len(each)
            for name, each in having.items()
        ]
    )


def _trial(
    design: Design,
    name: str,
    found: _Predicted,
    folds: np.ndarray,
    rows: np.ndarray,
    units: np.ndarray,
    step: Step,
) -> Trial:
    scores = found.fixed + found.random - found.levels
    etas = scores if design.has_baseline else scores + found.levels
    losses, expected = zip(
        *(performance.scored(design, eta, step.extras) for eta in etas), strict=True
    )
    errors, se = zip(
        *(performance.ratio(own * rows, design.weights * rows, units) for own in losses),
        strict=True,
    )
    table = {"error": list(errors), "se": list(se)}
    if not response_class(design.family).has_scale:
        label = "auc" if design.family.startswith("binomial") else "concordance"
        ranks = [performance.ranking(design, own, units, rows) for own in scores]
        table[label], table[f"{label}_se"] = (list(part) for part in zip(*ranks, strict=True))
    return Trial(name, folds, rows, scores[0], expected[0], table)


def _with_known_groups(design: Design, cv: CV) -> tuple[np.ndarray, np.ndarray]:
    """Folds of rows, and the rows whose finest group is then still in the fit."""
    factors = [f for f in design.factors if f.n_levels < design.n_rows] or design.factors
    finest = max(factors, key=lambda factor: factor.n_levels)
    folds = assign_folds(design, replace(cv, holdout="rows", group=finest.name))[0]
    cells = finest.codes * cv.folds + folds
    return folds, np.bincount(cells)[cells] < np.bincount(finest.codes)[finest.codes]


def _combined(members: Members, coef: np.ndarray, near: Step) -> Step:
    design = members.design
    free, bulk = (
        np.flatnonzero((design.penalty_factor == 0) & (coef != 0)),
        coef * design.is_penalized,
    )
    fitted = design.x.combined(bulk * design.spread) + design.center @ bulk
    bare = without_columns(design, design.linear_predictor(free, coef[free]) + fitted)
    step = _settled(bare, space_of(bare), near)
    return step._replace(lam=0.0, columns=free, coef=coef[free], bulk_coef=bulk, bulk_fit=fitted)


def fit_stack(design: Design, criterion: str, cv: CV, workers: Workers) -> tuple[Step, Stacked]:
    """The design has no polygenic term: the ridge takes its place."""
    if not design.is_penalized.any():
        raise InputError("stack() needs penalised columns, and the model has none. Use fit().")
    if design.n_rows < _LEAST_ROWS:
        raise InputError(f"stack() needs {_LEAST_ROWS} rows to hold some out, not {design.n_rows}.")
    units = resampling_units(design, cv.group, 3)[0]
    if units.max() < 2:
        raise InputError(
            "stack() holds out whole groups, and needs at least three. Make so few groups a fixed "
            "effect, or name another factor as `group`."
        )
    (folds, description), everything = assign_folds(design, cv), np.ones(len(units), dtype=bool)
    with single_blas_thread(is_small(design.x)):
        members = Members(design, criterion)
        whole = members.of_all_rows()
        counts, near = [len(each.steps) for each in whole.values()], whole[SUBSET].steps[0]
        outcomes, fits = zip(
            *_over_folds(partial(_all_candidates, members), folds, workers), strict=True
        )
        found = _joined(outcomes, folds)
        etas = found.fixed - found.levels * design.has_baseline
        if response_class(design.family).has_scale:  # otherwise the likelihood holds them
            etas += found.random
        weighting = Weighting(design, etas, counts, near, units, cv.seed)
        mix, ends = weighting.best, np.cumsum(counts)[:-1]
        coefs = _averaged(
            members, [whole, *fits], dict(zip(whole, np.split(mix[0], ends), strict=True))
        )
        step = _combined(members, coefs.sum(axis=0), near)

        tuned = _tuned_elsewhere(weighting, outcomes, folds)
        name = NEW_GROUPS if design.factors or design.series else NEW_ROWS
        trials = [_trial(design, name, tuned, folds, everything, units, step)]
        folds, rows = _with_known_groups(design, cv) if design.factors else (folds, ~everything)
        if rows.any():
            lasts = [int(np.flatnonzero(own)[-1]) + 1 for own in np.split(mix.sum(axis=0), ends)]
            work = partial(_mixed, members, dict(zip(whole, lasts, strict=True)), mix)
            found = _joined(_over_folds(work, folds, workers), folds)
            trials.append(_trial(design, KNOWN_GROUPS, found, folds, rows, units, step))
    sizes = np.count_nonzero(coefs * design.is_penalized, axis=1).tolist()
    return step, Stacked(list(whole), weighting.by_member(mix[0]), sizes, trials, description)
