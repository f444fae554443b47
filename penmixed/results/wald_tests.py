"""Standard errors, degrees of freedom and contrasts of an unpenalised fit."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from penmixed.description.specification import Specification
from penmixed.errors import InputError
from penmixed.inference import wald
from penmixed.inference.cluster_robust import Sandwich, lone_cluster_note
from penmixed.inference.clusters import Clusters
from penmixed.inference.satterthwaite import Satterthwaite, combined
from penmixed.inference.working import working_model
from penmixed.report.records import FitRecord
from penmixed.results.hypotheses import read_hypotheses, require_consistent
from penmixed.runtime.parallel import single_blas_thread
from penmixed.selection.fit import Fit
from penmixed.solver.effects import Effects


class WaldTests:
    """Everything here is in the order of the results' `params`."""

    def __init__(self, spec: Specification, fit: Fit, position: int, effects: Effects) -> None:
        self._spec, self._fit, self._step, self._effects = spec, fit, fit.steps[position], effects
        self._places = np.searchsorted(spec.reported, self._step.columns)

    def notes(self) -> list[str]:
        return []

    def described(self, record: FitRecord) -> FitRecord:
        """With what a summary should say about these tests."""
        return record

    @cached_property
    def with_thresholds(self) -> np.ndarray:
        return wald.with_thresholds(self._spec.design, self._effects, self._step, self._fit.n_agq)

    @cached_property
    def covariance(self) -> np.ndarray:
        """In the order of the step's columns."""
        return self.with_thresholds[: len(self._places), : len(self._places)]

    @cached_property
    def _satterthwaite(self) -> Satterthwaite:
        return Satterthwaite(self._spec.design, self._spec.space, self._step, self._fit.reml)

    def dfs(self, contrasts: np.ndarray) -> np.ndarray:
        if not self._spec.response.has_scale or not len(contrasts):
            return np.full(len(contrasts), np.inf)
        return self._satterthwaite.of_contrasts(contrasts)

    def _labelled(self, values: np.ndarray) -> pd.Series:
        names = [self._spec.design.names[j] for j in self._step.columns]
        return pd.Series(values, names).reindex(self._spec.names)

    def table(self) -> pd.DataFrame:
        names, order = [self._spec.design.names[j] for j in self._step.columns], self._spec.names
        return pd.DataFrame(self.covariance, names, names).reindex(index=order, columns=order)

    def ddf(self) -> pd.Series:
        return self._labelled(self.dfs(np.eye(len(self._places))))

    def _hypotheses(self, given: Any) -> tuple[np.ndarray, np.ndarray]:
        """The matrix, in the order of the step's columns, and the values that it should give."""
        matrix, values = read_hypotheses(given, self._spec.names)
        if np.delete(matrix, self._places, axis=1).any():
            raise InputError("A contrast involves a column that was not estimated.")
        return matrix[:, self._places], values

    def t_test(self, given: Any) -> Any:
        from statsmodels.stats.contrast import ContrastResults

        matrix, values = self._hypotheses(given)
        df = self.dfs(matrix)
        errors = np.sqrt(((matrix @ self.covariance) * matrix).sum(axis=1))
        errors[np.isnan(df)] = np.nan
        effect = matrix @ self._step.coef
        excess = effect - values
        if np.isinf(df).all():
            return ContrastResults(
                effect=effect, statistic=excess / errors, sd=errors, distribution="norm"
            )
        return ContrastResults(effect=effect, t=excess / errors, sd=errors, df_denom=df)

    def wald_test(self, given: Any) -> Any:
        from statsmodels.stats.contrast import ContrastResults

        matrix, values = self._hypotheses(given)
        require_consistent(matrix, values)
        excess = matrix @ self._step.coef - values
        covariance = matrix @ self.covariance @ matrix.T
        sizes = np.sqrt(covariance.diagonal())
        rank = int(np.linalg.matrix_rank(covariance / np.outer(sizes, sizes), tol=1e-10))
        statistic = float(
            excess
            / sizes
            @ np.linalg.pinv(covariance / np.outer(sizes, sizes), 1e-10)
            @ (excess / sizes)
        )
        if not self._spec.response.has_scale:
            return ContrastResults(
                chi2=statistic,
                df_denom=rank,
                statistic=statistic,
                distribution="chi2",
                dist_args=(rank,),
            )
        uncorrelated = np.linalg.eigh(covariance)[1][:, -rank:].T @ matrix
        return ContrastResults(
            F=statistic / rank, df_denom=combined(self.dfs(uncorrelated)), df_num=rank
        )


class ClusterTests(WaldTests):
    """The same, from the cluster-robust covariance."""

    @cached_property
    def _clusters(self) -> Clusters:
        assert self._fit.clusters is not None
        return Clusters(self._spec.design, self._fit.clusters)

    @cached_property
    def _sandwich(self) -> Sandwich:
        design, step = self._spec.design, self._step
        with single_blas_thread():
            working = working_model(design, self._effects, step)
            return Sandwich.of_step(design, step, working, self._clusters)

    @cached_property
    def covariance(self) -> np.ndarray:
        return self._sandwich.covariance if len(self._places) else np.empty((0, 0))

    def dfs(self, contrasts: np.ndarray) -> np.ndarray:
        return self._sandwich.dfs(contrasts) if len(contrasts) else np.empty(0)

    @cached_property
    def _column_df(self) -> np.ndarray:
        return self.dfs(np.eye(len(self._places)))

    @property
    def _lone(self) -> list[str]:
        return [self._spec.design.names[j] for j in self._step.columns[np.isnan(self._column_df)]]

    def ddf(self) -> pd.Series:
        return self._labelled(self._column_df)

    def table(self) -> pd.DataFrame:
        table = super().table()
        table.loc[self._lone] = table.loc[:, self._lone] = np.nan
        return table

    def notes(self) -> list[str]:
        return [lone_cluster_note(self._lone)] if self._lone else []

    def described(self, record: FitRecord) -> FitRecord:
        errors = {"Std. errors": f"cluster-robust (CR2), from {self._clusters}"}
        return record._replace(further=record.further | errors, notes=record.notes + self.notes())

    def wald_test(self, given: Any) -> Any:
        """Hotelling's T², with the degrees of freedom of the sandwich."""
        from statsmodels.stats.contrast import ContrastResults

        matrix, values = self._hypotheses(given)
        require_consistent(matrix, values)
        kept = self._sandwich.independent(matrix)
        matrix, values, rank = matrix[kept], values[kept], len(kept)
        df = self._sandwich.df(matrix)
        if np.isnan(df):
            raise InputError(
                "This hypothesis rests on a single cluster, so it has no cluster-robust test."
            )
        if rank >= len(self._clusters.sizes) or df - rank + 1 <= 0:
            raise InputError(
                f"The {self._clusters} are too few for a cluster-robust test of {rank} hypotheses "
                "at once. Test fewer, or each apart with t_test."
            )
        covariance = matrix @ self.covariance @ matrix.T
        sizes = np.sqrt(covariance.diagonal())
        excess = (matrix @ self._step.coef - values) / sizes
        statistic = float(excess @ np.linalg.solve(covariance / np.outer(sizes, sizes), excess))
        df_denom = df - rank + 1
        return ContrastResults(F=statistic * df_denom / (df * rank), df_denom=df_denom, df_num=rank)
