"""The results of a model with a binary, binomial, count, ordinal or survival response."""

from typing import TYPE_CHECKING, Any, NoReturn, Self, cast

import numpy as np
import pandas as pd

from penmixed.description import outcomes
from penmixed.errors import InputError, require_choice
from penmixed.report import plots
from penmixed.report.fit_summary import summarize_fit
from penmixed.report.summary import Summary
from penmixed.report.survival import survival_curves
from penmixed.response.cox import Cox
from penmixed.response.likelihood import Likelihood
from penmixed.response.ordinal import Ordinal
from penmixed.results.fitted import Results

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


_OVERDISPERSED = 1.25


class _OtherFamily(InputError, AttributeError):
    """Also an AttributeError, so that `hasattr(results, "thresholds")` can be False."""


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
        return cast(Likelihood, self._effects.response)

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
        """α in the variance m + αm² of a count, and so zero for Poisson; otherwise None."""
        return self._likelihood.dispersion(self._step)

    @property
    def resid_pearson(self) -> pd.Series:
        """`resid` over its standard deviation, given the random effects."""
        variance = self._likelihood.variance(self._effects.fitted, self._step.extras)
        return self.resid / np.sqrt(np.maximum(variance, 1e-300))

    def _ordinal(self, purpose: str) -> Ordinal:
        if not isinstance(response := self._effects.response, Ordinal):
            raise _OtherFamily(f"{purpose} needs the family 'ordinal', not {self.family!r}.")
        return response

    def _cox(self, purpose: str) -> Cox:
        if not isinstance(response := self._effects.response, Cox):
            raise _OtherFamily(f"{purpose} needs the family 'cox', not {self.family!r}.")
        return response

    @property
    def thresholds(self) -> pd.Series:
        """For an ordinal response, the θₖ in P(y ≤ k) = F(θₖ − η), labelled "lower|upper"."""
        return outcomes.thresholds(self._spec, self._ordinal("`thresholds`"))

    @property
    def concordance(self) -> float:
        """For a Cox model, Harrell's C of the linear predictor, random effects included.

        It is measured on the rows of the fit, so it flatters the model.
        """
        return outcomes.concordance_of(self._cox("`concordance`"), self._effects.fitted)

    def summary(self, *, ratios: bool | None = None) -> Summary:
        """The fit as tables. With `ratios`, exp(β) and its intervals stand beside β.

        By default they do for an ordinal or Cox response.
        """
        if ratios and self._likelihood.ratio is None:
            raise InputError(f"With the {self.link} link, exp(β) is no ratio. Leave `ratios` out.")
        record, shown = self._record(), self._design.has_baseline if ratios is None else ratios
        return summarize_fit(
            record._replace(
                ratio=self._likelihood.ratio if shown else None,
                further=record.further | outcomes.facts(self._spec, self._effects),
                thresholds=self._threshold_table(),
                notes=record.notes + self._family_notes(),
            )
        )

    def _threshold_table(self) -> pd.DataFrame | None:
        if not isinstance(self._likelihood, Ordinal):
            return None
        table = self.thresholds.to_frame("coef")
        if self._has_inference:
            table["se"] = np.sqrt(self._tests.with_thresholds.diagonal()[-len(table) :])
        return table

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
    ) -> pd.Series | pd.DataFrame:
        """Predict, on `newdata`'s index. A new group gets a random effect of zero, as in lme4.

        Parameters
        ----------
        which : str
            "mean", "linear", "prob" or "level".
            The mean is a probability, an expected count, an expected level, or the relative hazard
            exp(η) of a Cox model. "linear" is η. For an ordinal response, "prob" has a column for
            each level, and "level" is the likeliest one.
        newdata, random, new_groups, groups, exog_re, candidates
            As in `PenalizedLMMResults.predict`.
        """
        require_choice("which", which, ["mean", "linear", "prob", "level"])
        linear = self._linear(newdata, random, new_groups, groups, exog_re, candidates)
        if which == "linear":
            return linear
        if which == "mean":
            return pd.Series(self._mean(linear.to_numpy()), linear.index, name=linear.name)
        chances = self._ordinal(f"which={which!r}").probabilities(linear.to_numpy())
        if which == "prob":
            return pd.DataFrame(chances, linear.index, outcomes.level_labels(self._spec))
        likeliest = np.where(linear.isna(), -1, chances.argmax(axis=1))
        return pd.Series(outcomes.as_levels(self._spec, likeliest), linear.index, name=linear.name)

    def predict_survival(
        self, newdata: Any = None, times: Any = None, **options: Any
    ) -> pd.DataFrame:
        """For a Cox model, the probability of no event up to each time: rows × times.

        Parameters
        ----------
        newdata : DataFrame, optional
            By default the rows of the fit. A new group gets a random effect of zero.
        times : number or sequence of numbers, optional
            By default the event times of the fit, and the end of its follow-up.
        **options
            `random`, `new_groups`, `groups`, `exog_re` and `candidates`, as in `predict`.

        Examples
        --------
        >>> data = pm.datasets.simulate("L1", seed=0).eval("time = exp(-y / 5)")
        >>> res = pm.glmm("Surv(time, time < 2) ~ x2 + (1 | group)", data, family="cox").fit(lam=0)
        >>> res.predict_survival(data.head(3), [0.5, 1]).shape
        (3, 2)
        """
        response = self._cox("predict_survival")
        return outcomes.survival(response, self.predict(newdata, which="linear", **options), times)

    def plot_survival(
        self, newdata: Any = None, *, ax: "Axes | None" = None, **options: Any
    ) -> "Figure":
        """The curves of `predict_survival`. Up to ten rows are named, by their index."""
        return survival_curves(self.predict_survival(newdata, **options), ax)

    def _simulations(self, values: np.ndarray) -> pd.DataFrame:
        if isinstance(response := self._likelihood, Ordinal):
            codes = response.levels.searchsorted(values)
            return pd.DataFrame({k: outcomes.as_levels(self._spec, c) for k, c in enumerate(codes)})
        if isinstance(response, Cox):
            parts = [pd.DataFrame({"time": t, "event": e.astype(int)}) for t, e in values]
            return pd.concat(parts, axis=1, keys=range(len(parts)))
        return super()._simulations(values)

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

        below, upto = self._likelihood.cdf(self._effects.fitted, self._step.extras)
        uniform = below + (upto - below) * np.random.default_rng(seed).random(self.nobs)
        residuals = ndtri(uniform.clip(1e-15, 1 - 1e-15))
        return plots.diagnostics(
            self._effects.fitted, residuals, "quantile residual", "linear predictor"
        )
