"""The estimates at one step of a fit, with their labels."""

from collections import Counter
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from penmixed.design import Design, RandomFactor
from penmixed.effects import Effects
from penmixed.fitting import Fit
from penmixed.formula.recipe import Recipe
from penmixed.prepare import Step
from penmixed.selection.criteria import Criteria

if TYPE_CHECKING:
    from penmixed.model import PenalizedLMM


def effect_labels(factor: RandomFactor) -> list[str]:
    """Two terms on one factor may repeat an effect; the second is then Intercept.1."""
    seen: Counter[str] = Counter()
    labels = []
    for name in factor.names:
        labels.append(f"{name}.{seen[name]}" if seen[name] else name)
        seen[name] += 1
    return labels


class Estimates:
    """Immutable: every table is built afresh, so changing one cannot alter the results."""

    _model: "PenalizedLMM"
    _design: Design
    _recipe: Recipe
    _fit: Fit
    _position: int
    _step: Step

    def __init__(self, model: "PenalizedLMM", fit: Fit, position: int) -> None:
        vars(self).update(
            _model=model,
            _design=model._design,
            _recipe=model._recipe,
            _fit=fit,
            _position=position,
            _step=fit.steps[position],
        )

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"Results are immutable, so {name!r} cannot be set.")

    def __delattr__(self, name: str) -> None:
        raise AttributeError(f"Results are immutable, so {name!r} cannot be deleted.")

    @cached_property
    def _effects(self) -> Effects:
        return Effects(self._design, self._model._family, self._step)

    @cached_property
    def _criteria(self) -> Criteria:
        return Criteria(self._design)

    @property
    def model(self) -> "PenalizedLMM":
        """The model that was fitted."""
        return self._model

    def fixef(self, nonzero: bool = False) -> pd.Series:
        """The fixed effects by column name: all of them, or the non-zero ones."""
        values = np.zeros(len(self._design.names))
        values[self._step.columns] = self._step.coef
        if nonzero:
            shown = np.flatnonzero(values)
            return pd.Series(values[shown], index=[self._design.names[j] for j in shown])
        return pd.Series(values[self._model._reported], index=self._model.exog_names)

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
        """The penalised columns with a non-zero coefficient."""
        columns = np.sort(self._step.columns)
        return [self._design.names[j] for j in columns[self._design.is_penalized[columns]]]

    def ranef(self) -> dict[str, pd.DataFrame]:
        """The predicted random effects: for each factor, levels × effects."""
        return {
            factor.name: pd.DataFrame(values.copy(), recipe.levels(), effect_labels(factor))
            for factor, recipe, values in zip(
                self._design.factors, self._recipe.factors, self._effects.by_factor, strict=True
            )
        }

    @property
    def random_effects(self) -> dict[Any, pd.Series]:
        """A Series for each group, as in statsmodels; by (factor, level) for several factors."""
        tables = self.ranef()
        return {
            level if len(tables) == 1 else (name, level): effects
            for name, table in tables.items()
            for level, effects in table.iterrows()
        }

    def varcorr(self) -> dict[str, pd.DataFrame]:
        """The covariance matrix of each factor's random effects."""
        covariances, start = {}, 0
        for factor in self._design.factors:
            root, labels = self._step.root[start : start + len(factor.names)], effect_labels(factor)
            covariances[factor.name] = pd.DataFrame(self.scale * root @ root.T, labels, labels)
            start += len(labels)
        return covariances

    @property
    def cov_re(self) -> pd.DataFrame:
        """The block-diagonal whole of `varcorr()`; labelled "effect | factor" if it has several."""
        blocks = self.varcorr()
        if len(blocks) <= 1:
            return next(iter(blocks.values()), pd.DataFrame(dtype=float))
        labels = [f"{effect} | {name}" for name, block in blocks.items() for effect in block]
        return pd.DataFrame(block_diag(*blocks.values()), labels, labels)

    def coef(self, nonzero: bool = False) -> dict[str, pd.DataFrame]:
        """Fixed plus random effects by level, as in lme4; `nonzero` omits the zero columns."""
        fixed, tables = self.fixef(nonzero), {}
        for factor, effects in zip(self._design.factors, self.ranef().values(), strict=True):
            columns = pd.Index(dict.fromkeys([*fixed.index, *factor.names]))
            values = np.tile(fixed.reindex(columns, fill_value=0.0).to_numpy(), (len(effects), 1))
            for name, random in zip(factor.names, effects.to_numpy().T, strict=True):
                values[:, columns.get_loc(name)] += random
            tables[factor.name] = pd.DataFrame(values, effects.index, columns)
        return tables

    @property
    def scale(self) -> float:
        """The residual variance σ², for a row of weight one."""
        return self._step.scale

    @property
    def llf(self) -> float:
        """The log-likelihood, without the penalty; the restricted one for a REML fit."""
        return self._step.llf

    @property
    def aic(self) -> float:
        """−2 llf + 2 df, where df counts non-zero coefficients, variance parameters and σ²."""
        return self._criteria.of_step("aic", self._step)

    @property
    def bic(self) -> float:
        """−2 llf + df · log(nobs)."""
        return self._criteria.of_step("bic", self._step)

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
    def fittedvalues(self) -> pd.Series:
        """Fixed effects, random effects and offset, on the index of the rows used."""
        return self._by_row(self._effects.fitted)

    @property
    def resid(self) -> pd.Series:
        """The response less `fittedvalues`."""
        return self._by_row(self._design.y - self._effects.fitted)

    def _by_row(self, values: np.ndarray) -> pd.Series:
        return pd.Series(values.copy(), index=self._recipe.index.copy(), name=self._recipe.response)
