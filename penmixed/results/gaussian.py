"""The results of a model with a Gaussian response."""

from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from penmixed.description import rows
from penmixed.description.autocorrelation import by_lag
from penmixed.errors import InputError, require_between
from penmixed.report import plots
from penmixed.report.fit_summary import summarize_fit
from penmixed.report.summary import Summary
from penmixed.response.gaussian import Gaussian
from penmixed.results.fitted import Results
from penmixed.results.intervals import Intervals
from penmixed.results.prediction import new_table
from penmixed.runtime.parallel import Workers
from penmixed.runtime.progress import one_bar
from penmixed.selection.cross_validation import CV

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class PenalizedLMMResults(Results):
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

    def summary(self) -> Summary:
        """The fit as tables, for a terminal, a notebook, LaTeX or Markdown."""
        return summarize_fit(self._record())

    def predict(
        self,
        newdata: Any = None,
        *,
        random: bool = True,
        new_groups: str = "population",
        groups: Any = None,
        exog_re: Any = None,
        candidates: Any = None,
    ) -> pd.Series:
        """Predict the response, on `newdata`'s index. A gap that is not filled gives NaN.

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
        candidates : matrix, optional
            Those of the new rows, matched by name where both have names, and else by position.
        """
        return self._linear(newdata, random, new_groups, groups, exog_re, candidates)

    @cached_property
    def _intervals(self) -> Intervals:
        return Intervals(self._spec, self._fit, self._position, self._effects)

    @one_bar
    def predict_interval(
        self,
        newdata: Any,
        *,
        level: float = 0.95,
        weights: Any = None,
        folds: int = 10,
        seed: int = 0,
        groups: Any = None,
        exog_re: Any = None,
        candidates: Any = None,
        n_jobs: int | None = None,
        progress: bool = True,
    ) -> pd.DataFrame:
        """Intervals for new observations, of known or new groups: `mean`, `lower` and `upper`.

        After any selection they are calibrated on held-out rows or groups, by folds that each
        repeat it. Later calls reuse them. A fit with `lam=0` uses the model's formula.

        Parameters
        ----------
        newdata, groups, exog_re, candidates
            As in `predict`.
        level : float
            The share of observations to cover.
        weights : str or array, optional
            The new rows' precision weights. By default the column that the model named, or one.
        folds, seed : int
            As in `CV`.
        n_jobs : int, optional
            Parallel workers, as in joblib.
        progress : bool
            Show a bar if the work takes long.
        """
        require_between("level", level, 0, 1)
        table = new_table(self._recipe, newdata, groups, exog_re, candidates, random=True)
        if table is None:
            raise InputError("predict_interval needs `newdata`.")
        mean = self.predict(newdata, groups=groups, exog_re=exog_re, candidates=candidates)
        cv, workers = CV(folds, seed=seed), Workers(n_jobs, progress)
        return self._intervals.around(mean, table, weights, level, cv, workers)

    def refit(
        self, reml: bool = True, *, cov_type: str = "nonrobust", group: str | None = None
    ) -> Self:
        """Fit the selected and unpenalised columns without penalty, by REML or ML.

        The result has `bse`, `tvalues`, `pvalues`, `conf_int()` and `cov_params()`. They ignore
        the selection; `debias` accounts for it.

        With `cov_type="cluster"` they are cluster-robust (CR2), and survive a wrong variance. The
        clusters are the levels of the factor `group`, by default the outermost one.
        """
        return self._refit(reml, cov_type, group)

    @property
    def autocorrelation(self) -> float | None:
        """φ, the residuals' correlation one unit of time apart; None without `correlation`."""
        lags = self._spec.space.lags
        return lags.per_unit_of_time(self._step.extras[-1]) if lags else None

    @property
    def polygenic(self) -> pd.Series | None:
        """The small random coefficients; None without `polygenic`.

        They are in the data's units, and multiply each column less its mean in the rows of the fit.
        """
        small, values = self._design.polygenic, self._effects.polygenic
        if small is None or values is None:
            return None
        return pd.Series(values[small], [self._design.names[j] for j in small], name="polygenic")

    @property
    def nu(self) -> float | None:
        """The degrees of freedom of Student's residuals, from 1.5 to 10⁶; None if normal."""
        return self._step.nu

    @property
    def robust_weights(self) -> pd.Series | None:
        """How much each row counts under Student's residuals: about one, near zero for an outlier.

        None for normal residuals.
        """
        weights = self._step.row_weights
        return None if weights is None else self._by_row(weights).rename("robust weight")

    @property
    def variance_params(self) -> pd.Series | None:
        """The slopes of the log residual variance, in the data's units; None without `variance`."""
        return rows.variance_params(self._design, self._step)

    def plot_diagnostics(self) -> "Figure":
        """Residuals against fitted values, their normal QQ plot, and their autocorrelation.

        Without `correlation`, lags count the rows of a group in the data's order. The band is
        where the model expects them, after any whitening: random effects pull it below zero.
        With Student's residuals the quantiles are Student's, and the discounted rows are marked.
        """
        resid, step, response = self.resid.to_numpy(), self._step, self._spec.response
        assert isinstance(response, Gaussian)
        scaled = resid * np.sqrt(response.precisions(step) / step.noise)
        covariance, worst = self._effects.covariance, rows.discounted(step)
        if not self._spec.space.lags:
            resid = self._effects.solution.solved / covariance.weights
        lagged = by_lag(self._design, covariance, resid)
        marked = pd.Series(worst, self._recipe.index[worst].tolist())
        return plots.diagnostics(
            self._effects.fitted, scaled, "residual / σ", lagged=lagged, marked=marked, nu=step.nu
        )
