"""The results of a model with a binary, binomial or count response."""

from typing import TYPE_CHECKING, Any, NoReturn, Self, cast

import numpy as np
import pandas as pd

from penmixed.errors import InputError, require_choice
from penmixed.report import plots
from penmixed.report.fit_summary import summarize_fit
from penmixed.report.summary import Summary
from penmixed.response.likelihood import Likelihood
from penmixed.results.fitted import Results

if TYPE_CHECKING:
    from matplotlib.figure import Figure


_OVERDISPERSED = 1.25


class PenalizedGLMMResults(Results):
    """A fitted generalised model at one step of its path. Immutable, and safe to pickle.

    Coefficients and variances are on the scale of the link; fitted values are means.

    Examples
    --------
    >>> data = pm.datasets.simulate("L1", seed=0).eval("ill = y > 1")
    >>> res = pm.glmm("ill ~ x2 + x3 + (1 | group)", data, family="binomial").fit(lam=0)
    >>> res.family, bool(res.predict(data).between(0, 1).all())
    ('binomial', True)
    """

    @property
    def _likelihood(self) -> Likelihood:
        return cast(Likelihood, self._spec.response)

    @property
    def family(self) -> str:
        """The family's name."""
        return self._design.family.split("/")[0]

    @property
    def link(self) -> str:
        """The link's name."""
        return self._design.family.split("/")[1]

    @property
    def dispersion(self) -> float | None:
        """α in the variance m + αm² of a count, and so zero for Poisson; None for binomial."""
        return self._likelihood.dispersion(self._step)

    @property
    def resid_pearson(self) -> pd.Series:
        """`resid` over its standard deviation, given the random effects."""
        variance = self._likelihood.variance(self._mean(self._effects.fitted), self._step.extras)
        return self.resid / np.sqrt(np.maximum(variance, 1e-300))

    def summary(self, *, ratios: bool = False) -> Summary:
        """The fit as tables. With `ratios`, exp(β) and its intervals stand beside β."""
        if ratios and self._likelihood.ratio is None:
            raise InputError(f"With the {self.link} link, exp(β) is no ratio. Leave `ratios` out.")
        record = self._record()
        ratio = self._likelihood.ratio if ratios else None
        return summarize_fit(
            record._replace(ratio=ratio, notes=record.notes + self._family_notes())
        )

    def _family_notes(self) -> list[str]:
        covariance, notes = self._effects.covariance, []
        if remedy := self._likelihood.overdispersion_remedy():
            df = max(covariance.residual_df(covariance.traces()) - len(self._step.columns), 1)
            excess = float((self.resid_pearson**2).sum()) / df
            if excess > max(_OVERDISPERSED, 1 + 5 / df**0.5):
                notes.append(
                    f"Overdispersion: the residuals vary {excess:.1f} times as much as this family "
                    f"allows, so too many columns are selected and p-values are too small. "
                    f"Use {remedy}."
                )
        return notes + self._likelihood.fit_notes(self._step, self._fit.n_agq)

    def predict(
        self,
        newdata: Any = None,
        *,
        which: str = "mean",
        random: bool = True,
        new_groups: str = "population",
        groups: Any = None,
        exog_re: Any = None,
        candidates: Any = None,
    ) -> pd.Series:
        """Predict, on `newdata`'s index. A new group gets a random effect of zero, as in lme4.

        Parameters
        ----------
        which : str
            "mean" or "linear".
            A probability or an expected count, or its value on the scale of the link.
        newdata, random, new_groups, groups, exog_re, candidates
            As in `PenalizedLMMResults.predict`.
        """
        require_choice("which", which, ["mean", "linear"])
        linear = self._linear(newdata, random, new_groups, groups, exog_re, candidates)
        if which == "linear":
            return linear
        return pd.Series(self._mean(linear.to_numpy()), linear.index, name=linear.name)

    def predict_interval(self, *arguments: Any, **options: Any) -> NoReturn:
        """Not offered for these families."""
        raise InputError("predict_interval needs a Gaussian response. Use predict() or simulate().")

    def refit(
        self,
        reml: bool = False,
        *,
        n_agq: int = 1,
        cov_type: str = "nonrobust",
        group: str | None = None,
    ) -> Self:
        """Fit the selected and unpenalised columns without penalty; `n_agq` is as in `fit`.

        The result has `bse`, `tvalues`, `pvalues`, `conf_int()` and `cov_params()`. They ignore
        the selection; `debias` accounts for it. There is no REML for these families.
        `cov_type` and `group` are as in `PenalizedLMMResults.refit`.
        """
        return self._refit(reml, cov_type, group, n_agq)

    def plot_diagnostics(self, *, seed: int = 0) -> "Figure":
        """Randomised quantile residuals, which are normal if the model holds; `seed` fixes them."""
        from scipy.special import ndtri

        below, upto = self._likelihood.cdf(self._mean(self._effects.fitted), self._step.extras)
        uniform = below + (upto - below) * np.random.default_rng(seed).random(self.nobs)
        residuals = ndtri(uniform.clip(1e-15, 1 - 1e-15))
        return plots.diagnostics(
            self._effects.fitted, residuals, "quantile residual", "linear predictor"
        )
