"""The base of all results: a step of a fit, with its refit, its tests and its debiasing."""

from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
import pandas as pd

from penmixed.assembly.penalty_factors import ColumnFinder
from penmixed.assembly.recipe import Recipe
from penmixed.description import tables
from penmixed.description.concerns import about_outliers, concerns, concerns_of_tests
from penmixed.description.specification import Model, Specification
from penmixed.design.data import Design
from penmixed.design.step import Step
from penmixed.errors import InputError, warn
from penmixed.inference import debiased, wald
from penmixed.inference.clusters import clusters_for
from penmixed.results.copies import built_once
from penmixed.results.wald_tests import ClusterTests, WaldTests
from penmixed.runtime.parallel import Workers
from penmixed.runtime.progress import one_bar
from penmixed.selection.fit import Fit
from penmixed.selection.fitting import fit_design
from penmixed.selection.settings import Settings
from penmixed.solver.effects import Effects


class _NoInference(InputError, AttributeError):
    """Also an AttributeError, so that `hasattr(results, "pvalues")` is False."""


class Inference:
    _model: Model
    _spec: Specification
    _design: Design
    _recipe: Recipe
    _fit: Fit
    _position: int
    _step: Step

    def __init__(self, model: Model, fit: Fit, position: int) -> None:
        spec = model._spec
        vars(self).update(_model=model, _spec=spec, _design=spec.design, _recipe=spec.recipe)
        vars(self).update(_fit=fit, _position=position, _step=fit.steps[position])

    @classmethod
    def _announced(cls, model: Model, fit: Fit) -> Self:
        """The results of a new fit, after its warnings."""
        for message, category in concerns(model._spec, fit):
            warn(message, category)
        for message in about_outliers(model._spec, fit, fit.chosen):
            warn(message)
        return cls(model, fit, fit.chosen)

    @cached_property
    def _effects(self) -> Effects:
        return Effects(self._design, self._spec.space, self._step)

    def _refit(self, reml: bool, cov_type: str, group: str | None, n_agq: int = 1) -> Self:
        clusters = clusters_for(self._design, cov_type, group)
        spec = self._spec.restricted_to(self._step.columns)
        fit = fit_design(spec.design, Settings.checked(0, reml=reml, n_agq=n_agq), spec.space)
        if self._fit.kind == "refit":
            fit = replace(
                self._fit, steps=fit.steps, reml=reml, n_agq=n_agq, separating=fit.separating
            )
        elif self._fit.kind != "unpenalized":
            options, factors = {"position": self._position}, self._design.penalty_factor
            fit = replace(
                fit, kind="refit", selected_by=self._fit, candidates=factors, options=options
            )
        fit = replace(fit, clusters=clusters.name if clusters else None)
        results = self._announced(self._model._of(spec), fit)
        for note in results._tests.notes():
            warn(note)
        return results

    @property
    def _has_inference(self) -> bool:
        return self._step.lam == 0 and self._fit.kind not in ("path", "subset")

    @cached_property
    def _tests(self) -> WaldTests:
        if not self._has_inference:
            raise _NoInference(
                f"{'Searched-for' if self._fit.kind == 'subset' else 'Shrunken'} coefficients "
                "have no standard errors or p-values. Use debias() for "
                "inference that allows for the selection, or refit() for one that ignores it."
            )
        tests = WaldTests if self._fit.clusters is None else ClusterTests
        return tests(self._spec, self._fit, self._position, self._effects)

    @property
    def _estimates(self) -> pd.Series:
        return tables.fixed_effects(self._spec, self._step, False)

    @built_once
    def cov_params(self) -> pd.DataFrame:
        """The covariance of the fixed effects of an unpenalised fit."""
        return self._tests.table()

    @property
    @built_once
    def ddf(self) -> pd.Series:
        """Satterthwaite's degrees of freedom, for an unpenalised fit.

        They are infinite for a `glmm`, unless its errors are cluster-robust.
        """
        return self._tests.ddf()

    @property
    def df_resid(self) -> int:
        """The rows less the non-zero coefficients. Tests use `ddf` instead."""
        return self._design.n_rows - len(self._step.columns)

    @property
    def bse(self) -> pd.Series:
        """Standard errors, for an unpenalised fit."""
        covariance = self.cov_params()
        return pd.Series(np.sqrt(np.diag(covariance)), index=covariance.index)

    @property
    def tvalues(self) -> pd.Series:
        """`params / bse`, for an unpenalised fit."""
        return self._estimates / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided, with `ddf` degrees of freedom; for an unpenalised fit."""
        return wald.p_values(self.tvalues, self.ddf)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Wald intervals of level 1 − alpha, in columns 0 and 1; for an unpenalised fit."""
        margin = wald.critical_value(alpha, self.ddf) * self.bse
        return pd.DataFrame({0: self._estimates - margin, 1: self._estimates + margin})

    def t_test(self, r_matrix: Any) -> Any:
        """Test each contrast of an unpenalised fit; returns statsmodels' `ContrastResults`.

        `r_matrix` is text such as `"a = b, c = 1"`, a dict by column, a matrix in the order of
        `params`, or a pair of a matrix and its values.
        """
        return self._tests.t_test(r_matrix)

    def wald_test(self, r_matrix: Any, *, scalar: bool = True) -> Any:
        """Test the contrasts of `t_test` jointly: by F, or by χ² for a `glmm`. Always `scalar`.

        With cluster-robust errors it is the approximate Hotelling test, HTZ, which is an F too.
        """
        return self._tests.wald_test(r_matrix)

    @one_bar
    def debias(
        self,
        terms: Any = None,
        *,
        alpha: float = 0.05,
        adjust: str = "holm",
        cov_type: str = "nonrobust",
        group: str | None = None,
        n_jobs: int | None = None,
        progress: bool = True,
    ) -> pd.DataFrame:
        """Tests and intervals that allow for the selection: the debiased lasso.

        Parameters
        ----------
        terms : str or list of str, optional
            Columns or terms, selected or not. By default all.
        alpha : float
            The intervals have level 1 − alpha.
        adjust : str
            "holm", "bonferroni", "sidak", "holm-sidak", "hommel", "fdr_bh" or "fdr_by".
            A method of statsmodels' `multipletests`. The family is all the model's columns;
            those not in `terms` enter with a p-value of one.
        cov_type : str
            "nonrobust" or "cluster".
            The model's own errors, or cluster-robust ones, which survive a wrong variance.
        group : str, optional
            The factor whose levels are the clusters. By default the outermost one.
        n_jobs : int, optional
            Parallel workers, as in joblib.
        progress : bool
            Show a bar if the work takes long.

        Returns
        -------
        DataFrame
            By column: `coef`, `se`, `z`, `pvalue`, `pvalue_adj`, `lower`, `upper`, and with
            cluster-robust errors `df`. Any warning about it stands in its `attrs["notes"]` too.
        """
        clusters = clusters_for(self._design, cov_type, group)
        options = debiased.DebiasOptions(alpha, adjust, Workers(n_jobs, progress), clusters)
        if self._fit.kind == "refit":
            raise InputError("A refit has lost the other columns. Debias the penalised results.")
        design = self._design
        columns = np.flatnonzero(np.isfinite(design.penalty_factor))
        if terms is not None:
            columns = ColumnFinder(design, self._recipe.term_labels).find(terms, "terms")
        fit = replace(self._fit, chosen=self._position)
        worded = partial(concerns_of_tests, self._spec, None if clusters else columns)
        return debiased.table(design, self._spec.space, fit, columns, options, worded)
