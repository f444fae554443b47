"""Each row's error when it is held out, from folds that repeat the whole selection."""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from penmixed.covariance.lags import Lags
from penmixed.covariance.space import CovarianceSpace
from penmixed.design.data import Design
from penmixed.design.step import Step
from penmixed.response.families import space_of
from penmixed.response.gaussian import Gaussian
from penmixed.runtime.parallel import Workers
from penmixed.selection.boundary import at_zero, without_polygenic
from penmixed.selection.cross_validation import CV, Fold, assign_folds
from penmixed.selection.fit import Fit
from penmixed.selection.fitting import fit_design
from penmixed.selection.fold_paths import fold_steps, stages_of
from penmixed.selection.settings import Settings
from penmixed.solver.unknowns import Unknowns
from penmixed.solver.unpenalized import unpenalized_step


class HeldOut(NamedTuple):
    errors: np.ndarray
    variances: np.ndarray  # what the full data's fit expects of them, over its `scale`


def held_out_errors(design: Design, fit: Fit, position: int, cv: CV, workers: Workers) -> HeldOut:
    folds, found = assign_folds(design, cv)[0], np.empty((2, design.n_rows))
    held_out = [folds == k for k in range(folds.max() + 1)]
    outcomes = workers.run(partial(_errors, design, fit, position), held_out, "Held-out errors")
    for rows, values in zip(held_out, outcomes, strict=True):
        found[:, rows] = values
    return HeldOut(*found)


def _repeated(
    design: Design, train: Design, space: CovarianceSpace, fit: Fit, position: int
) -> Step:
    if fit.selected_by is not None and fit.candidates is not None:
        whole, part = (replace(d, penalty_factor=fit.candidates) for d in (design, train))
        selected = _repeated(whole, part, space, fit.selected_by, fit.options["position"])
        return unpenalized_step(train, selected.columns, space, reml=fit.reml)
    if fit.steps[position].lam == 0 and fit.kind != "subset":
        return unpenalized_step(train, fit.steps[position].columns, space, reml=fit.reml)
    settings = Settings.repeating(fit)
    if fit.kind == "subset" or (fit.kind == "path" and position == fit.chosen):
        own = fit_design(train, settings, space)
        return own.steps[
            own.chosen if position == fit.chosen else min(position, len(own.steps) - 1)
        ]
    stages = stages_of(design, replace(fit, steps=[fit.steps[position]]), settings.n_steps)
    steps_of = partial(fold_steps, settings.penalty, stages, design.weights.sum())
    if fit.polygenic_held:
        plain = without_polygenic(train)
        return at_zero(steps_of(plain, space_of(plain))[0])
    return steps_of(train, space)[0]


def _errors(design: Design, fit: Fit, position: int, held_out: np.ndarray) -> HeldOut:
    fold = Fold(design, held_out)
    step = _repeated(design, fold.train, fold.space, fit, position)
    return HeldOut(
        fold.test.y - fold.predicted(step), expected_variances(design, fold, fit.steps[position])
    )


def expected_variances(design: Design, fold: Fold, step: Step) -> np.ndarray:
    """The variances of a fold's errors, were the parameters those of `step`."""
    train, test, space = fold.train, fold.test, fold.space
    noise, ratio = step.inflation / Gaussian(test).precisions(step.of_rows(fold.held_out)), 1.0
    if not design.factors:
        return noise
    whole = design.series and Lags(design.series, design.weights)
    own = step.of_rows(~fold.held_out)
    if whole and space.lags:
        own, ratio = _in_lags(step, whole, space.lags)
    random = [(levels, f.values) for levels, f in zip(fold.levels, test.factors, strict=True)]
    unknowns = Unknowns(train, own, random, test.n_rows)
    covariance = space.covariance(space.theta_of(own))
    left = unknowns.variances(covariance)
    if train.series and test.series and whole:
        # A held-out residual resembles its neighbours', which the predicted effects take in.
        for rows, links in unknowns.links():
            lags = np.abs(test.series.times[rows, None] - train.series.times) / whole.unit
            shared = own.inflation * _correlation(step.extras[-1], lags)
            shared *= test.series.codes[rows, None] == train.series.codes
            shared /= np.sqrt(np.outer(test.weights[rows], train.weights))
            left[rows] -= (
                covariance.squares(links + shared) - covariance.squares(links - shared)
            ) / 2
    return np.maximum(noise + left / ratio, 1e-6 * noise)


def _correlation(kappa: float, lags: np.ndarray | float) -> np.ndarray:
    """At these multiples of the unit lag, which are whole if κ is negative."""
    return abs(math.tanh(kappa)) ** lags * np.where((kappa < 0) & (lags % 2 == 1), -1, 1)


def _in_lags(step: Step, whole: Lags, part: Lags) -> tuple[Step, float]:
    """The same model for rows with other unit and typical lags, and the growth of its H."""
    kappa = math.atanh(_correlation(step.extras[-1], part.unit / whole.unit))
    kappa = min(max(kappa, part.extra.low), part.extra.high)
    ratio = part.inflation(kappa) / step.inflation
    extras = np.append(step.extras[:-1] * ratio, kappa)
    return step._replace(
        root=step.root * math.sqrt(ratio), extras=extras, inflation=ratio * step.inflation
    ), ratio
