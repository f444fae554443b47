"""Cross-validation along a path."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from penmixed.covariance.space import CovarianceSpace
from penmixed.design.data import Design, contribution
from penmixed.design.step import Step
from penmixed.errors import InputError, require_choice, require_count
from penmixed.response.families import response_of, space_of
from penmixed.runtime.parallel import Workers
from penmixed.selection.criteria import first_minimum
from penmixed.selection.refilling import refilled
from penmixed.selection.units import parts_of_groups, resampling_units, shuffled
from penmixed.solver.effects import Effects

FoldFitter = Callable[[Design, CovarianceSpace], list[Step]]


@dataclass(frozen=True)
class CV:
    """Settings for choosing λ by cross-validation, as `fit(criterion=pm.CV(...))`.

    The score is the weighted mean squared error of the held-out rows, or their absolute error with
    Student's residuals. For a `glmm` it is their mean deviance, with the random effects integrated
    out given the other rows.
    Each fold is standardised and fitted afresh, variance components included.

    Parameters
    ----------
    folds : int
        The number of folds, or of groups if they are fewer.
    seed : int
        Fixes the assignment to folds.
    one_se : bool
        Take the sparsest model within one standard error of the best.
    holdout : str
        "groups" or "rows".
        Whole groups measure prediction for new groups. Rows within groups are scored with the
        predicted random effects, and measure prediction for known groups.
    group : str, optional
        The factor whose levels are the groups, or the `groups` of a `correlation`. By default the
        formula's first factor, or the outermost one in which that is nested; the series, if that
        would split them.

    Examples
    --------
    >>> model = pm.lmm("y ~ . + (1 | group)", pm.datasets.simulate("H2", seed=0))
    >>> model.fit(criterion=pm.CV(folds=5, one_se=True)).selected
    ['x2', 'x3', 'x4', 'x5']
    """

    folds: int = 10
    _: KW_ONLY
    seed: int = 0
    one_se: bool = False
    holdout: str = "groups"
    group: str | None = None

    def __post_init__(self) -> None:
        require_count("folds", self.folds, 2)
        require_count("seed", self.seed, 0)
        require_choice("holdout", self.holdout, ["groups", "rows"])


class Scores(NamedTuple):
    mean: np.ndarray
    se: np.ndarray
    chosen: int
    description: str
    converged: bool


def assign_folds(design: Design, cv: CV) -> tuple[np.ndarray, str]:
    units, noun = resampling_units(design, cv.group, 3)
    rng = np.random.default_rng(cv.seed)
    units = shuffled(units, rng)
    if cv.holdout == "rows" and design.factors:
        # Dealing out each group's rows in turn keeps every group in the training sets.
        parts, name = parts_of_groups(design)
        first = np.unique(parts, return_index=True)[1]
        units = np.lexsort([rng.random(len(first)), units[first]]).argsort()[parts]
        noun = f"{name} within {noun}" if name == "rows" else "whole series"
    elif units.max() < 2:
        raise InputError(
            f"Holding out whole {noun} needs at least three of them. Use "
            'pm.CV(holdout="rows"), or criterion="bic".'
        )
    folds = units % cv.folds
    rule = ", one-SE rule" if cv.one_se else ""
    return folds, f"{folds.max() + 1}-fold CV over {noun}{rule}"


def cross_validate(
    design: Design, steps_of: FoldFitter, sparsity: np.ndarray, cv: CV, workers: Workers
) -> Scores:
    """`sparsity` ranks the steps for the one-SE rule."""
    folds, description = assign_folds(design, cv)
    outcomes = workers.run(
        partial(_fold_errors, design, steps_of),
        [folds == fold for fold in range(folds.max() + 1)],
        "Cross-validation",
    )
    errors, sizes = np.array([errors for errors, _ in outcomes]), np.bincount(folds, design.weights)
    mean = np.average(errors, axis=0, weights=sizes)
    se = np.sqrt(np.average((errors - mean) ** 2, axis=0, weights=sizes) / (len(sizes) - 1))
    chosen = first_minimum(mean, 1e-9 * mean.min())
    if cv.one_se:
        chosen = int(np.argmax(np.where(mean <= mean[chosen] + se[chosen], sparsity, -np.inf)))
    return Scores(mean, se, chosen, description, all(converged for _, converged in outcomes))


class Fold:
    """A design's rows, split into those to fit and those to predict."""

    def __init__(self, design: Design, held_out: np.ndarray) -> None:
        kept, test = np.flatnonzero(~held_out), np.flatnonzero(held_out)
        self.train, self.test = design.take(kept), design.take(test, rescale=False)
        self.space, self.levels, self.held_out = space_of(self.train), [], held_out
        for whole, part in zip(design.factors, self.train.factors, strict=True):
            renumbered = np.full(whole.n_levels, -1)
            renumbered[whole.codes[kept]] = part.codes
            self.levels.append(
                whole.effect_rows[test] if whole.relation else renumbered[whole.codes[test]]
            )
        self.gaps = design.gaps and refilled(self.train, self.test, self.levels)

    def fixed(self, step: Step) -> np.ndarray:
        """For all the rows, the offset plus the fixed effects."""
        fixed = np.empty(len(self.held_out))
        fixed[~self.held_out] = self.train.linear_predictor(step.columns, step.coef)
        fixed[self.held_out] = self._tested(step)
        return fixed

    def _tested(self, step: Step) -> np.ndarray:
        test, fixed = self.test, self.test.linear_predictor(step.columns, step.coef)
        if self.gaps is not None:
            fixed += self.gaps.shifted(step.all_coef(len(test.names)), test.n_rows)
        return fixed

    def predicted(self, step: Step) -> np.ndarray:
        """The linear predictor, with the random effects of whatever the fit has seen."""
        predicted = self._tested(step)
        if self.train.polygenic is not None or any((known >= 0).any() for known in self.levels):
            fitted = Effects(self.train, self.space, step)
            predicted += fitted.small_effects(self.test) + self.random_part(fitted.by_factor)
        return predicted

    def random_part(self, by_factor: list[np.ndarray]) -> np.ndarray:
        """Of the test rows, from the random effects of a fit."""
        parts = zip(by_factor, self.levels, self.test.factors, strict=True)
        total = (contribution(effects, known, factor.values) for effects, known, factor in parts)
        return sum(total, np.zeros(self.test.n_rows))


def _fold_errors(
    design: Design, steps_of: FoldFitter, held_out: np.ndarray
) -> tuple[np.ndarray, bool]:
    fold = Fold(design, held_out)
    steps, loss = steps_of(fold.train, fold.space), response_of(design).held_out_loss(fold)
    errors = np.array([loss(step) for step in steps])
    return errors / fold.test.weights.sum(), all(step.converged for step in steps)
