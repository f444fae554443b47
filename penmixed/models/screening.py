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

_RANDOM_INTERCEPT = -1  # in place of a column's number


class _Model(NamedTuple):
    effects: list[int]  # independent random effects, on these standardised columns
    fixed: Any = None  # fit just these columns, unpenalised; by default, let BIC choose on a path


class _Trial(NamedTuple):
    variances: np.ndarray
    bic: float
    columns: np.ndarray


@one_bar
def screen_random_effects(
    formula: str,
    data: Any,
    *,
    groups: str,
    kappa: float = 0.05,
    prune: bool = True,
    missing: str | Impute = "drop",
    seed: int = 0,
    n_jobs: int | None = None,
    progress: bool = True,
) -> Screening:
    """Find the covariates whose effect varies between groups.

    1. A cross-validated lasso gives the candidates. The intercept is one too.
    2. Each gets a model with only that random effect, on the standardised covariate.
    3. Those with a variance above `kappa`, and a BIC no worse than the lasso's, stay.
    4. A joint fit with a diagonal covariance drops the zero variances.
    5. With `prune`, effects are removed one at a time while that lowers the BIC.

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
    model = lmm(f"{formula} + (1 | {by})", data, missing=missing)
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
        model = lmm(formula, data, missing=missing)
    results = model.fit(progress=progress)
    return Screening(table, formula, results, float(kappa), lasso_bic)


class _Sieve:
    """Runs the trials, and notes in the table where each candidate falls."""

    def __init__(self, design: Design, table: pd.DataFrame, workers: Workers) -> None:
        self._table = table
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
        fixed = joint.columns
        while kept:
            models = [_Model(kept, fixed)]
            for j in kept:
                others = [k for k in kept if k != j]
                models.append(_Model(others, fixed))
                if j != _RANDOM_INTERCEPT:
                    models.append(_Model(others, fixed[fixed != j]))
            bics = np.array([trial.bic for trial in self._run(models)])
            best = int(np.argmin(bics[1:])) + 1
            if bics[best] > bics[0]:
                break
            kept, fixed = self._narrow(kept, models[best].effects, "pruning"), models[best].fixed
        return kept

    def _narrow(self, kept: list[int], survivors: list[int], step: str) -> list[int]:
        self._table.loc[sorted(set(kept) - set(survivors)), "fell_at"] = step
        return survivors


def _trial(design: Design, model: _Model) -> _Trial:
    factors = []
    if effects := model.effects:
        values = [np.ones(design.n_rows) if j < 0 else design.x[j] for j in effects]
        names = [INTERCEPT if j < 0 else design.names[j] for j in effects]
        terms = [("diagonal", len(effects))]
        factors = [replace(design.factors[0], values=np.array(values).T, names=names, terms=terms)]
    design = replace(design, factors=factors)
    if model.fixed is None:
        design = replace(design, penalty_factor=np.where(automatically_free(design), 0.0, 1.0))
    else:
        design = design.restricted_to(model.fixed)
    fit = fit_design(design, Settings())
    step = fit.steps[fit.chosen]
    bic = Criteria(design).of_step("bic", step)
    variances = step.scale * (step.root**2).sum(axis=1)
    # A fit that did not converge has no BIC to trust, and loses every comparison.
    return _Trial(variances, bic if step.converged else math.inf, step.columns)
