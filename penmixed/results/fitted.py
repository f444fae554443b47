"""What `fit` returns. The class only names things; its neighbours do the work."""

from functools import cached_property
from numbers import Integral
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from penmixed.checks import battery
from penmixed.description import gaps, records, slopes, tables
from penmixed.description.shares import explained
from penmixed.errors import InputError, require_choice, require_count
from penmixed.inference import wald
from penmixed.report import plots, rankings
from penmixed.report.gaps import pattern
from penmixed.report.records import EffectsRecord, FitRecord, PathRecord
from penmixed.report.summary import one_line
from penmixed.results.copies import CopyOnRead, built_once
from penmixed.results.imputed import imputed
from penmixed.results.prediction import new_table, predict_rows
from penmixed.results.reporting import Reporting
from penmixed.results.simulation import simulated
from penmixed.runtime.parallel import single_blas_thread
from penmixed.selection.criteria import Criteria

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Results(Reporting):
    """What the results of every kind of model share."""

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"Results are immutable, so {name!r} cannot be set.")

    def __delattr__(self, name: str) -> None:
        raise AttributeError(f"Results are immutable, so {name!r} cannot be deleted.")

    def __repr__(self) -> str:
        formula = one_line(self._recipe.formula, 60)
        return (
            f"<{type(self).__name__}: {formula}; {self._step.n_selected} of "
            f"{self._criteria.n_candidates} selected, lam={self.lam:.4g}, BIC={self.bic:.1f}"
            f"{'' if self.converged else ', not converged'}>"
        )

    def __copy__(self) -> Self:
        return self

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self

    @cached_property
    def _criteria(self) -> Criteria:
        return Criteria(self._design)

    @property
    def model(self) -> Any:
        """The model that was fitted."""
        return self._model

    @built_once
    def fixef(self, nonzero: bool = False) -> pd.Series:
        """The fixed effects by column name: all of them, or the non-zero ones."""
        return tables.fixed_effects(self._spec, self._step, nonzero)

    @property
    def params(self) -> pd.Series:
        """The same as `fixef()`."""
        return self.fixef()

    @property
    def fe_params(self) -> pd.Series:
        """The same as `fixef()`."""
        return self.fixef()

    @property
    def selected(self) -> list[str]:
        """The penalised columns with a non-zero coefficient, and those of chosen `slopes`."""
        design, sloped = self._design, {name for own in self.slopes.values() for name in own}
        is_penalized, columns = design.is_penalized, np.sort(self._step.columns).tolist()
        return [design.names[j] for j in columns if is_penalized[j] or design.names[j] in sloped]

    @property
    def slopes(self) -> dict[str, list[str]]:
        """By factor that `best_subset(slopes=...)` searched, the columns that gained a slope."""
        return slopes.chosen(self._spec)

    def slope_evidence(self) -> pd.DataFrame:
        """A row for each slope that `best_subset(slopes=...)` chose, or nearly chose.

        `sd` is in the units of the column's coefficient. `gain` is twice the log-likelihood that
        the slope adds, `price` what the criterion charges for it, and `margin` the difference.
        """
        return slopes.evidence(self._spec, self._fit)

    def plot_slopes(self, *, ax: "Axes | None" = None) -> "Figure":
        """The gain of each slope in `slope_evidence()`, against its price."""
        return rankings.slopes(self.slope_evidence(), ax)

    @built_once
    def ranef(self) -> dict[str, pd.DataFrame]:
        """The predicted random effects: for each factor, levels × effects."""
        return tables.random_effects(self._spec, self._effects.by_factor)

    @built_once
    def ranef_sd(self) -> dict[str, pd.DataFrame]:
        """The standard deviations of `ranef()` given the data and the estimates, as in lme4."""
        variances = self._effects.covariance.conditional_variances()
        return tables.random_effects(self._spec, [np.sqrt(self._step.scale * v) for v in variances])

    @property
    @built_once
    def random_effects(self) -> dict[Any, pd.Series]:
        """A Series for each group, as in statsmodels; by (factor, level) for several factors."""
        return CopyOnRead(tables.by_level(self.ranef()))

    @built_once
    def varcorr(self) -> dict[str, pd.DataFrame]:
        """The covariance matrix of each factor's random effects, and any `polygenic` one."""
        return tables.covariances(self._design, self._step)

    @property
    @built_once
    def cov_re(self) -> pd.DataFrame:
        """The block-diagonal whole of `varcorr()`; labelled "effect | factor" if it has several."""
        return tables.block_diagonal(self.varcorr())

    @built_once
    def coef(self, nonzero: bool = False) -> dict[str, pd.DataFrame]:
        """Fixed plus random effects by level, as in lme4; `nonzero` omits the zero columns."""
        fixed, effects = self.fixef(nonzero), self.ranef()
        return {
            factor.name: tables.fixed_plus_random(fixed, factor, effects[factor.name])
            for factor in self._design.factors
        }

    @property
    def scale(self) -> float:
        """The residual variance σ²; one for a `glmm`, and the squared scale for Student's t.

        It is that of a row of weight one, with any terms of `variance` at zero.
        """
        return self._step.scale * self._spec.response.noise_ratio(self._step)

    @property
    def llf(self) -> float:
        """The log-likelihood, without the penalty; the restricted one for a REML fit.

        With Student's residuals and random effects it is the mean-field lower bound.
        """
        return self._step.llf

    @property
    def aic(self) -> float:
        """−2 llf + 2 df, where df counts non-zero coefficients, variance parameters and σ²."""
        return self._criteria.of_step("aic", self._step)

    @property
    def bic(self) -> float:
        """−2 llf + df · log(nobs); a Cox model counts its events instead."""
        return self._criteria.of_step("bic", self._step)

    @property
    def r2(self) -> pd.Series:
        """The share of the variance in the fixed effects, `marginal`, and in all, `conditional`."""
        return pd.Series(
            explained(self._spec.response, self._step)[:2], ["marginal", "conditional"]
        )

    @property
    def icc(self) -> float:
        """The random effects' share of the variance that the fixed effects leave."""
        return explained(self._spec.response, self._step).icc

    @property
    def lam(self) -> float:
        """The penalty's λ."""
        return self._step.lam

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self._design.n_rows

    @property
    def converged(self) -> bool:
        """Whether the optimality conditions hold at this step."""
        return bool(self._step.converged)

    @property
    def is_singular(self) -> bool:
        """Whether a random-effects covariance has less than full rank."""
        return self._step.is_singular

    @property
    @built_once
    def fittedvalues(self) -> pd.Series:
        """The mean, random effects and offset included, on the index of the rows used."""
        return self._by_row(self._mean(self._effects.fitted))

    @property
    @built_once
    def resid(self) -> pd.Series:
        """The response less `fittedvalues`; for a Cox model, the martingale residuals."""
        return self._by_row(self._effects.response.residual(self._effects.fitted))

    def _by_row(self, values: np.ndarray) -> pd.Series:
        return pd.Series(values.copy(), index=self._recipe.index.copy(), name=self._recipe.response)

    def _record(self) -> FitRecord:
        tests = None
        if self._has_inference:
            tests = pd.DataFrame({"se": self.bse, "z": self.tvalues, "pvalue": self.pvalues})
            tests["df"] = self.ddf
            tests[["lower", "upper"]] = self.conf_int()
        record = records.fit_record(self._spec, self._fit, self._position, tests)
        return record if tests is None else self._tests.described(record)

    def _linear(
        self,
        newdata: Any,
        random: bool,
        new_groups: str,
        groups: Any,
        exog_re: Any,
        candidates: Any,
    ) -> pd.Series:
        require_choice("new_groups", new_groups, ["population", "raise"])
        table = new_table(self._recipe, newdata, groups, exog_re, candidates, random=random)
        if table is None:
            return self._by_row(self._effects.fitted if random else self._effects.population)
        by_factor = self._effects.by_factor if random else None
        coefficients = self._effects.all_coefficients()
        return predict_rows(table, self._recipe, self._design, coefficients, by_factor, new_groups)

    def impute(self, data: Any, *, groups: Any = None, exog_re: Any = None) -> Any:
        """A copy of the table, with the gaps in the model's predictors filled as `predict` does.

        It needs `missing="impute"`. The copy is a pandas table, or an array for an array. `groups`
        and `exog_re` are for a model made from arrays, where `data` takes the place of `exog`.

        Examples
        --------
        >>> data = pm.datasets.simulate("L1", seed=0)
        >>> data.loc[:9, "x2"] = None
        >>> res = pm.lmm("y ~ . + (1 | group)", data, missing="impute").fit()
        >>> res.impute(data)["x2"].hasnans
        False
        """
        return imputed(self._recipe, gaps.filling_of(self._spec, "impute"), data, groups, exog_re)

    @built_once
    def check(self) -> pd.DataFrame:
        """Look in the residuals for what the model gets wrong, and say what mends it.

        Returns
        -------
        DataFrame
            By check: `statistic`, `pvalue`, and a `finding` with its `remedy`. The last two are
            empty where nothing is found, and the first two NaN where a check does not apply.

        Examples
        --------
        >>> data = pm.datasets.simulate("H1", seed=0)
        >>> table = pm.lmm("y ~ . + (1 | group)", data).fit().check()
        >>> table.loc["random slope", "remedy"]
        'Add (0 + x2 | group) to the formula'
        """
        spec = self._spec
        with single_blas_thread():
            return battery.table(spec.design, spec.recipe, spec.space, self._fit, self._position)

    def simulate(self, n: int = 1, *, seed: Any = None, random: str = "new") -> pd.DataFrame:
        """New responses for the rows of the fit, a column for each of `n` simulations.

        `random` is "new" to draw the random effects too, or "fitted" to keep the predicted ones.
        A binomial response comes as 0/1, or as a proportion of its trials. A Cox model gives two
        columns for each simulation, `time` and `event`.
        """
        require_count("n", n, 1)
        require_choice("random", random, ["new", "fitted"])
        rng, redraw = np.random.default_rng(seed), random == "new"
        values = simulated(self._design, self._step, self._effects, n, redraw, rng)
        return self._simulations(values).set_axis(self._recipe.index.copy())

    def _simulations(self, values: np.ndarray) -> pd.DataFrame:
        return pd.DataFrame(values.T)

    @property
    @built_once
    def path(self) -> pd.DataFrame:
        """One row per step; with `ebic`, or `cv` and `cv_se`, when that is the criterion."""
        return tables.path(self._fit, self._criteria, self._spec.response)

    @property
    @built_once
    def coef_path(self) -> pd.DataFrame:
        """The fixed effects, steps × columns."""
        return tables.coefficient_path(self._design, self._fit, self._spec.reported)

    @property
    def step(self) -> int:
        """The row of `path` that these results describe."""
        return self._position

    def at(self, step: int) -> Self:
        """The full results at another row of `path`; negative numbers count from the end."""
        count = len(self._fit.steps)
        if not isinstance(step, Integral) or not -count <= step < count:
            raise InputError(f"step must be a row of `path`, from 0 to {count - 1}, not {step!r}.")
        return type(self)(self._model, self._fit, int(step) % count)

    @property
    def first_stage(self) -> Self | None:
        """The fit whose coefficients gave the adaptive weights; None if not adaptive."""
        first = self._fit.first_stage
        return type(self)(self._model, first, first.chosen) if first else None

    def _path_record(self) -> PathRecord:
        return records.path_record(
            self.path, self._fit, self._position, self._spec.response.wording
        )

    def plot_path(self, *, ax: "Axes | None" = None) -> "Figure":
        """The criterion against μ = λσ², with the choice marked and the model sizes on top."""
        return plots.criterion_path(self._path_record(), ax)

    def plot_coef_path(self, *, n_labels: int = 10, ax: "Axes | None" = None) -> "Figure":
        """The standardised penalised coefficients against μ, the `n_labels` main ones named."""
        coefficients = records.standardized_path(self._design, self._fit)
        return plots.coefficient_path(self._path_record(), coefficients, n_labels, ax)

    def plot_ranef(
        self, factor: str | None = None, *, alpha: float = 0.05, ax: "Axes | None" = None
    ) -> "Figure":
        """Caterpillar plots with conditional intervals: a panel for each effect of each factor."""
        deviations = self.ranef_sd()
        effects = {
            name: EffectsRecord(table, deviations[name].to_numpy())
            for name, table in self.ranef().items()
        }
        return plots.caterpillars(effects, factor, wald.critical_value(alpha), ax)

    def plot_missing(self, *, ax: "Axes | None" = None) -> "Figure":
        """The gaps that `missing="impute"` filled: the rows, group by group, × the predictors."""
        return pattern(gaps.record(self._spec, self._step.columns), ax)
