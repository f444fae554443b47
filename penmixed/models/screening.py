"""The screening of Schelldorfer, Bühlmann and van de Geer (2011), with backward elimination."""

import math
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from penmixed.assembly.impute import Impute, imputation
from penmixed.assembly.penalty_factors import automatically_free
from penmixed.assembly.spelling import expression_for
from penmixed.design.data import INTERCEPT, MAX_EFFECTS_PER_LEVEL, Design
from penmixed.design.levels import constant_within
from penmixed.design.step import Step
from penmixed.errors import InputError, require_between, silenced
from penmixed.formula.expressions import caller_namespace
from penmixed.formula.parser import parse
from penmixed.formula.scanner import quote, scan
from penmixed.models.lmm import lmm
from penmixed.results.screening import Screening
from penmixed.runtime.parallel import Workers
from penmixed.runtime.progress import one_bar
from penmixed.selection.criteria import Criteria
from penmixed.selection.cross_validation import CV
from penmixed.selection.fitting import fit_design
from penmixed.selection.settings import Settings
from penmixed.subsets.slope_losses import SlopeLosses

_RANDOM_INTERCEPT = -1  # in place of a column's number
# The loss from a drop is only estimated. This share of it, less the margin, is counted on.
_TRUSTED, _MARGIN = 0.5, 1.0


class _Model(NamedTuple):
    effects: list[int]  # independent random effects, on these standardised columns
    fixed: Any = None  # fit just these columns, unpenalised; by default, let BIC choose on a path


class _Trial(NamedTuple):
    variances: np.ndarray
    bic: float
    step: Step


@one_bar
def screen_random_effects(
    formula: str,
    data: Any,
    *,
    groups: str,
    kappa: float = 0.05,
    prune: bool = True,
    weights: Any = None,
    missing: str | Impute = "drop",
    seed: int = 0,
    n_jobs: int | None = None,
    progress: bool = True,
) -> Screening:
    """Find the covariates whose effect varies between groups, by the paper's procedure.

    1. A cross-validated lasso gives the candidates. The intercept is one too.
    2. Each gets a model with only that random effect, on the standardised covariate.
    3. Those with a variance above `kappa`, and a BIC no worse than the lasso's, stay.
    4. A joint fit with a diagonal covariance drops the zero variances.
    5. With `prune`, effects are removed one at a time while that lowers the BIC.

    Unless you want this procedure, use `best_subset(slopes=...)`.

    Parameters
    ----------
    formula : str
        The fixed part, such as `"y ~ ."`.
    data : DataFrame
        As in `lmm`.
    groups : str
        The grouping column.
    kappa : float
        The least variance worth keeping, in the squared unit of the response.
    prune : bool
        False gives the published procedure, which tends to keep false slopes.
    weights : str or array, optional
        As in `lmm`. Every fit uses them. Give them again when you fit the final `formula`.
    missing : str or Impute
        As in `lmm`.
    seed : int
        Fixes the folds of the cross-validation.
    n_jobs : int, optional
        Parallel workers, as in joblib.
    progress : bool
        Show a bar if the work takes long.

    Examples
    --------
    >>> data = pm.datasets.simulate(p=30, cov_re=[0, 0.56, 0.56], seed=0)
    >>> pm.screen_random_effects("y ~ .", data, groups="group").formula
    'y ~ . + (0 + scale(x2) + scale(x3) || group)'
    """
    if kappa != 0:
        require_between("kappa", kappa, 0, math.inf)
    if parse(formula).bars:
        raise InputError('Screening adds the random term itself. Give the fixed part: "y ~ .".')
    if np.ndim(groups) != 0:
        raise InputError("`groups` must be the name of one column of the data.")
    by = quote(str(groups))
    model = lmm(f"{formula} + (1 | {by})", data, weights=weights, missing=missing)
    design = model._design

    plain = replace(design, factors=[])
    settings = Settings(criterion=CV(seed=seed), workers=Workers(n_jobs, progress))
    lasso = fit_design(plain, settings)
    active = lasso.steps[lasso.chosen]
    lasso_bic = Criteria(plain).of_step("bic", active)
    covariates = [j for j in sorted(active.columns.tolist()) if design.spread[j] > 0]
    spelled = {j: expression_for(model._spec.recipe, design.names, j) for j in covariates}
    table = pd.DataFrame(
        {"variance": np.nan, "bic": np.nan, "fell_at": "not a covariate"},
        index=[_RANDOM_INTERCEPT, *covariates],
    )
    # A slope on a column that does not vary within groups would only mimic the intercept.
    between = np.array(covariates, dtype=int)[
        constant_within(design, np.array(covariates, int)) == 0
    ]
    table.loc[between, "fell_at"] = "constant within groups"
    candidates = [_RANDOM_INTERCEPT, *(j for j in covariates if spelled[j] and j not in between)]
    sieve = _Sieve(design, table, settings.workers)
    kept = sieve.jointly(sieve.singly(candidates, kappa, lasso_bic), prune)

    effects = ["1" if _RANDOM_INTERCEPT in kept else "0"]
    scale = "_scale" if callable(caller_namespace().get("scale")) else "scale"
    effects += [f"{scale}({spelled[j]})" for j in kept if j != _RANDOM_INTERCEPT]
    if kept:
        formula += f" + ({' + '.join(effects)} {'||' if len(kept) > 1 else '|'} {by})"
    elif any(token.kind == "." for token in scan(formula)):
        formula += f" - {by}"
    table.index = [INTERCEPT if j == _RANDOM_INTERCEPT else design.names[j] for j in table.index]
    with silenced() if imputation(missing) else nullcontext():  # it has warned of these gaps
        model = lmm(formula, data, weights=weights, missing=missing)
    results = model.fit(progress=progress)
    return Screening(table, formula, results, float(kappa), lasso_bic)


class _Sieve:
    """Runs the trials, and notes in the table where each candidate falls."""

    def __init__(self, design: Design, table: pd.DataFrame, workers: Workers) -> None:
        self._design, self._table = design, table
        self._run = partial(workers.run, partial(_trial, design), label="Screening")

    def singly(self, candidates: list[int], kappa: float, lasso_bic: float) -> list[int]:
        for j, trial in zip(candidates, self._run([_Model([j]) for j in candidates]), strict=True):
            variance = trial.variances[0]
            verdict = "kept" if trial.bic <= lasso_bic else "bic"
            self._table.loc[j] = variance, trial.bic, verdict if variance > kappa else "variance"
        passed = self._table[self._table["fell_at"] == "kept"].sort_values("bic", kind="stable")
        self._table.loc[passed.index[MAX_EFFECTS_PER_LEVEL:], "fell_at"] = "bic"
        return sorted(passed.index[:MAX_EFFECTS_PER_LEVEL])

    def jointly(self, kept: list[int], prune: bool) -> list[int]:
        while kept:
            [joint] = self._run([_Model(kept)])
            if joint.variances.all():
                break
            kept = self._narrow(kept, np.array(kept)[joint.variances > 0].tolist(), "joint fit")
        if not kept or not prune:
            return kept
        # Penalised fits would reward a slope for freeing its column from shrinkage, so the
        # comparison is between unpenalised fits of the joint fit's columns.
        model = _Model(kept, joint.step.columns)
        [trial] = self._run([model])
        while model.effects:
            drops = _drops(model)
            tried = self._contenders(drops, _floors(self._design, model, trial, drops), trial.bic)
            best = min(sorted(tried), key=lambda i: tried[i].bic, default=None)
            if best is None or tried[best].bic > trial.bic:
                break
            self._narrow(model.effects, drops[best].effects, "pruning")
            model, trial = drops[best], tried[best]
        return model.effects

    def _contenders(self, drops: list[_Model], floors: np.ndarray, bic: float) -> dict[int, _Trial]:
        """Fits the most promising drop, and then all that might beat both it and `bic`."""
        first = int(np.argmin(floors))
        if floors[first] > bic:
            return {}
        [leader] = self._run([drops[first]])
        rest = [i for i in np.flatnonzero(floors <= min(bic, leader.bic)).tolist() if i != first]
        trials = self._run([drops[i] for i in rest]) if rest else []
        return {first: leader} | dict(zip(rest, trials, strict=True))

    def _narrow(self, kept: list[int], survivors: list[int], step: str) -> list[int]:
        self._table.loc[sorted(set(kept) - set(survivors)), "fell_at"] = step
        return survivors


def _drops(model: _Model) -> list[_Model]:
    """Each random effect removed, with its fixed effect left in and taken out."""
    drops = []
    for j in model.effects:
        others = [k for k in model.effects if k != j]
        drops.append(_Model(others, model.fixed))
        if j != _RANDOM_INTERCEPT:
            drops.append(_Model(others, model.fixed[model.fixed != j]))
    return drops


def _floors(design: Design, model: _Model, trial: _Trial, drops: list[_Model]) -> np.ndarray:
    """A cautious estimate of the least BIC that each drop could reach."""
    step, floors = trial.step, np.full(len(drops), -math.inf)
    # The updates need an optimum, no aliased column, and weights that a drop leaves as they are.
    if not step.converged or len(step.columns) < len(model.fixed) or step.certainty is not None:
        return floors
    losses = SlopeLosses(_design_of(design, model), step)
    for i, drop in enumerate(drops):
        [j], n_fixed = set(model.effects) - set(drop.effects), len(model.fixed) - len(drop.fixed)
        held, regained = losses.of(model.effects.index(j), j if n_fixed else None)
        loss = _TRUSTED * max(0.0, held - regained) - _MARGIN
        floors[i] = trial.bic + loss - (1 + n_fixed) * math.log(design.n_rows)
    return floors


def _design_of(design: Design, model: _Model) -> Design:
    factors = []
    if effects := model.effects:
        values = [np.ones(design.n_rows) if j < 0 else design.x[j] for j in effects]
        names = [INTERCEPT if j < 0 else design.names[j] for j in effects]
        terms = [("diagonal", len(effects))]
        factors = [replace(design.factors[0], values=np.array(values).T, names=names, terms=terms)]
    design = replace(design, factors=factors)
    if model.fixed is None:
        return replace(design, penalty_factor=np.where(automatically_free(design), 0.0, 1.0))
    return design.restricted_to(model.fixed)


def _trial(design: Design, model: _Model) -> _Trial:
    design = _design_of(design, model)
    fit = fit_design(design, Settings())
    step = fit.steps[fit.chosen]
    bic = Criteria(design).of_step("bic", step)
    variances = step.scale * (step.root**2).sum(axis=1)
    # A fit that did not converge has no BIC to trust, and loses every comparison.
    return _Trial(variances, bic if step.converged else math.inf, step)
