"""What `fit` returns."""

from dataclasses import replace
from functools import cached_property
from numbers import Integral
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from penmixed import diagnosis
from penmixed.errors import InputError, require_between, require_choice, warn
from penmixed.estimates import Estimates
from penmixed.fitting import Fit, Settings, fit_design
from penmixed.formula.arrays import as_new_table
from penmixed.formula.penalty_factors import ColumnFinder
from penmixed.formula.table import Table
from penmixed.inference import debiased, wald
from penmixed.prediction import predict_rows
from penmixed.report import plots
from penmixed.report.fit_summary import summarize_fit
from penmixed.report.summary import Summary, one_line

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from penmixed.model import PenalizedLMM


class _NoInference(InputError, AttributeError):
    """Also an AttributeError, so that `hasattr(results, "pvalues")` is False."""


class PenalizedLMMResults(Estimates):
    """A fitted model at one step of its path. Immutable, and safe to pickle.

    Examples
    --------
    >>> data = pm.datasets.simulate("H1", seed=0)
    >>> res = pm.lmm("y ~ . + (1 + x2 | group)", data).fit()
    >>> res.selected[:3]
    ['x3', 'x4', 'x5']
    >>> res.ranef()["group"].shape
    (25, 2)
    """

    def __repr__(self) -> str:
        formula = one_line(self._recipe.formula, 60)
        return (
            f"<PenalizedLMMResults: {formula}; {self._step.n_selected} of "
            f"{self._criteria.n_candidates} selected, lam={self.lam:.4g}, BIC={self.bic:.1f}"
            f"{'' if self.converged else ', not converged'}>"
        )

    def __copy__(self) -> Self:
        return self

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self

    def summary(self) -> Summary:
        """The fit as tables, for a terminal, a notebook, LaTeX or Markdown."""
        return summarize_fit(self)

    def predict(
        self,
        newdata: Any = None,
        *,
        random: bool = True,
        new_groups: str = "population",
        groups: Any = None,
        exog_re: Any = None,
    ) -> pd.Series:
        """Predict the response, on `newdata`'s index. A row with a missing value gives NaN.

        Parameters
        ----------
        newdata : table, optional
            Needs only the columns that the chosen model uses. By default, the rows of the fit.
        random : bool
            Include the predicted random effects, as lme4 does.
        new_groups : str
            "population" or "raise".
            A level that the fit has not seen gets no random effect, or is an error.
        groups, exog_re : array, optional
            For a model made from arrays, where `newdata` takes the place of `exog`.
        """
        require_choice("new_groups", new_groups, ["population", "raise"])
        array_names = self._recipe.array_names
        if (groups is not None or exog_re is not None) and (not array_names or newdata is None):
            raise InputError(
                "`groups` and `exog_re` go with `newdata`, for a model made from arrays. For a "
                "formula, put the grouping column into `newdata`."
            )
        if newdata is None:
            return self._by_row(self._effects.fitted if random else self._effects.population)
        if array_names:
            newdata = as_new_table(array_names, newdata, groups, exog_re)
            if random and not set(array_names["groups"]) <= set(newdata.columns):
                raise InputError("Pass `groups` too, or predict for the population: random=False.")
        by_factor = self._effects.by_factor if random else None
        names = self._design.names
        return predict_rows(Table(newdata), self._recipe, names, self._step, by_factor, new_groups)

    @property
    def path(self) -> pd.DataFrame:
        """One row per step; with `ebic`, or `cv` and `cv_se`, when that is the criterion."""
        fit = self._fit
        table: dict[str, Any] = {
            name: [getattr(step, name) for step in fit.steps]
            for name in ("lam", "mu", "n_selected", "scale", "llf")
        }
        for name in ["aic", "bic"] + ["ebic"] * (fit.criterion == "ebic"):
            table[name] = [self._criteria.of_step(name, step) for step in fit.steps]
        if fit.cv is not None:
            table["cv"], table["cv_se"] = fit.cv.mean.copy(), fit.cv.se.copy()
        table["converged"] = [step.converged for step in fit.steps]
        return pd.DataFrame(table).rename_axis("step")

    @property
    def coef_path(self) -> pd.DataFrame:
        """The fixed effects, steps × columns."""
        values = np.zeros((len(self._fit.steps), len(self._design.names)))
        for row, step in zip(values, self._fit.steps, strict=True):
            row[step.columns] = step.coef
        table = pd.DataFrame(values[:, self._model._reported], columns=self._model.exog_names)
        return table.rename_axis("step")

    @property
    def step(self) -> int:
        """The row of `path` that these results describe."""
        return self._position

    def at(self, step: int) -> "PenalizedLMMResults":
        """The full results at another row of `path`; negative numbers count from the end."""
        count = len(self._fit.steps)
        if not isinstance(step, Integral) or not -count <= step < count:
            raise InputError(f"step must be a row of `path`, from 0 to {count - 1}, not {step!r}.")
        return PenalizedLMMResults(self._model, self._fit, int(step) % count)

    @property
    def first_stage(self) -> "PenalizedLMMResults | None":
        """The fit whose coefficients gave the adaptive weights; None if not adaptive."""
        first = self._fit.first_stage
        return PenalizedLMMResults(self._model, first, first.chosen) if first else None

    def refit(self, reml: bool = True) -> "PenalizedLMMResults":
        """Fit the selected and unpenalised columns without penalty, by REML or ML.

        The result has `bse`, `tvalues`, `pvalues`, `conf_int()` and `cov_params()`. They ignore
        the selection; `debias` accounts for it.
        """
        model = self._model._restricted_to(self._step.columns)
        fit = fit_design(model._design, Settings(np.zeros(1), reml=reml), model._family)
        selective = self._fit.kind != "unpenalized"
        return announced(model, replace(fit, kind="refit") if selective else fit)

    @property
    def _has_inference(self) -> bool:
        return self.lam == 0 and self._fit.kind != "path"

    @cached_property
    def _wald_covariance(self) -> np.ndarray:
        return wald.covariance(self._design, self._effects.covariance, self._step)

    def cov_params(self) -> pd.DataFrame:
        """The covariance of the fixed effects of an unpenalised fit."""
        if not self._has_inference:
            raise _NoInference(
                "Shrunken coefficients have no standard errors or p-values. Use debias() for "
                "inference that allows for the selection, or refit() for one that ignores it."
            )
        names = [self._design.names[j] for j in self._step.columns]
        order = self._model.exog_names
        return pd.DataFrame(self._wald_covariance.copy(), names, names).reindex(
            index=order, columns=order
        )

    @property
    def bse(self) -> pd.Series:
        """Standard errors, for an unpenalised fit."""
        covariance = self.cov_params()
        return pd.Series(np.sqrt(np.diag(covariance)), index=covariance.index)

    @property
    def tvalues(self) -> pd.Series:
        """`params / bse`, for an unpenalised fit."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided, from the normal distribution as in statsmodels; for an unpenalised fit."""
        return wald.p_values(self.tvalues)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Wald intervals of level 1 − alpha, in columns 0 and 1; for an unpenalised fit."""
        margin = wald.critical_value(alpha) * self.bse
        return pd.DataFrame({0: self.params - margin, 1: self.params + margin})

    def debias(
        self,
        terms: Any = None,
        *,
        alpha: float = 0.05,
        adjust: str = "holm",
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
        n_jobs : int, optional
            Parallel workers, as in joblib.
        progress : bool
            Show a bar if the work takes long.

        Returns
        -------
        DataFrame
            By column: `coef`, `se`, `z`, `pvalue`, `pvalue_adj`, `lower`, `upper`.
        """
        require_between("alpha", alpha, 0, 1)
        if self._fit.kind == "refit":
            raise InputError("A refit has lost the other columns. Debias the penalised results.")
        design = self._design
        columns = np.flatnonzero(np.isfinite(design.penalty_factor))
        if terms is not None:
            columns = ColumnFinder(design, self._recipe.term_labels).find(terms, "terms")
        return debiased.table(
            design, self._model._family, self._step, columns,
            reml=self._fit.reml, alpha=alpha, adjust=adjust, n_jobs=n_jobs, progress=progress,
        )  # fmt: skip

    def plot_path(self, *, ax: "Axes | None" = None) -> "Figure":
        """The criterion against μ = λσ², with the choice marked and the model sizes on top."""
        return plots.criterion_path(self, ax)

    def plot_coef_path(self, *, n_labels: int = 10, ax: "Axes | None" = None) -> "Figure":
        """The standardised penalised coefficients against μ, the `n_labels` main ones named."""
        return plots.coefficient_path(self, n_labels, ax)

    def plot_ranef(
        self, factor: str | None = None, *, alpha: float = 0.05, ax: "Axes | None" = None
    ) -> "Figure":
        """Caterpillar plots with conditional intervals: a panel for each effect of each factor."""
        return plots.caterpillars(self, factor, wald.critical_value(alpha), ax)

    def plot_diagnostics(self) -> "Figure":
        """Residuals against fitted values, and a normal QQ plot of the residuals."""
        return plots.diagnostics(self)


def announced(model: "PenalizedLMM", fit: Fit) -> PenalizedLMMResults:
    """The results of a new fit, after its warnings."""
    for message, category in diagnosis.concerns(model._design, fit):
        warn(message, category)
    return PenalizedLMMResults(model, fit, fit.chosen)
