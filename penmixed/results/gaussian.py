"""The results of a model with a Gaussian response."""

from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from penmixed.covariance.serial import SerialCovariance
from penmixed.report import plots
from penmixed.report.fit_summary import summarize_fit
from penmixed.report.summary import Summary
from penmixed.results.autocorrelation import by_lag
from penmixed.results.fitted import Results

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
        return self._linear(newdata, random, new_groups, groups, exog_re)

    def refit(self, reml: bool = True) -> Self:
        """Fit the selected and unpenalised columns without penalty, by REML or ML.

        The result has `bse`, `tvalues`, `pvalues`, `conf_int()` and `cov_params()`. They ignore
        the selection; `debias` accounts for it.
        """
        return self._refit(reml)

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

    def plot_diagnostics(self) -> "Figure":
        """Residuals against fitted values, their normal QQ plot, and their autocorrelation.

        Without `correlation`, lags count the rows of a group in the data's order.
        """
        resid, covariance = self.resid.to_numpy(), self._effects.covariance
        kinds = {"residuals": resid * np.sqrt(self._design.weights / self.scale)}
        if isinstance(covariance, SerialCovariance):
            kinds["whitened"] = covariance.whitening(resid)
        lagged = by_lag(self._design, kinds)
        return plots.diagnostics(
            self._effects.fitted, kinds["residuals"], "residual / σ", lagged=lagged
        )
