"""Each row's error when it is held out, from folds that repeat the whole selection."""

from dataclasses import replace
from functools import partial

import numpy as np

from penmixed.covariance.space import CovarianceSpace
from penmixed.design.data import Design
from penmixed.design.step import Step
from penmixed.runtime.parallel import Workers
from penmixed.selection.cross_validation import CV, Fold, assign_folds
from penmixed.selection.fit import Fit
from penmixed.selection.fitting import fit_design
from penmixed.selection.fold_paths import fold_steps, stages_of
from penmixed.selection.settings import Settings
from penmixed.solver.unpenalized import unpenalized_step


def held_out_errors(
    design: Design, fit: Fit, position: int, cv: CV, workers: Workers
) -> np.ndarray:
    folds, errors = assign_folds(design, cv)[0], np.empty(design.n_rows)
    held_out = [folds == k for k in range(folds.max() + 1)]
    outcomes = workers.run(partial(_errors, design, fit, position), held_out, "Calibration")
    for rows, values in zip(held_out, outcomes, strict=True):
        errors[rows] = values
    return errors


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
    return fold_steps(settings.penalty, stages, design.weights.sum(), train, space)[0]


def _errors(design: Design, fit: Fit, position: int, held_out: np.ndarray) -> np.ndarray:
    fold = Fold(design, held_out)
    step = _repeated(design, fold.train, fold.space, fit, position)
    return fold.test.y - fold.predicted(step)
