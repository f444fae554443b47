"""The debiased lasso (van de Geer et al., 2014) in the inner product of the fitted H⁻¹.

With z the residual of a lasso of column j on the others, the estimate is
βⱼ + zᵀH⁻¹r / zᵀH⁻¹xⱼ, and its standard error σ √(zᵀH⁻¹z) / zᵀH⁻¹xⱼ. The start is an unshrunk fit
of the best subset, and z is orthogonal to its columns: if they hold the true ones, no bias is left.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from penmixed.covariance.space import CovarianceSpace
from penmixed.design.data import Design
from penmixed.design.levels import Strata
from penmixed.design.step import Step
from penmixed.errors import PenmixedWarning, listing, require_between, require_choice, warn
from penmixed.inference import wald
from penmixed.inference.cluster_robust import Sandwich, lone_cluster_note
from penmixed.inference.clusters import Clusters
from penmixed.inference.multiplicity import ADJUSTMENTS, adjusted
from penmixed.inference.nodewise import Nodewise, Residual
from penmixed.inference.satterthwaite import Satterthwaite
from penmixed.inference.start import doubt_about, starting_columns
from penmixed.inference.working import blind_covariance, working_model
from penmixed.response.families import response_class
from penmixed.runtime.parallel import Workers, single_blas_thread
from penmixed.selection.fit import Fit
from penmixed.solver.effects import Effects
from penmixed.solver.separation import separating_columns
from penmixed.solver.unpenalized import unpenalized_step

_COLUMNS_PER_TASK = 512
# With fewer degrees of freedom, a column's own effect inflates the variance that tests it.
_FEW = 30


@dataclass(frozen=True)
class DebiasOptions:
    alpha: float
    adjust: str
    workers: Workers
    clusters: Clusters | None

    def __post_init__(self) -> None:
        require_between("alpha", self.alpha, 0, 1)
        require_choice("adjust", self.adjust, ADJUSTMENTS)


def table(
    design: Design,
    space: CovarianceSpace,
    fit: Fit,
    columns: np.ndarray,
    options: DebiasOptions,
    concerns: Callable[[Fit], list[tuple[str, type[Warning]]]],
) -> pd.DataFrame:
    """`concerns` words the warnings of the unpenalised fit that the estimates rest on."""
    in_model, notes = np.flatnonzero(np.isfinite(design.penalty_factor)), []
    clusters = options.clusters
    with single_blas_thread():
        effects = Effects(design, space, fit.steps[fit.chosen])
        room = effects.covariance.residual_df(effects.covariance.traces())
        room *= design.n_observations / design.n_rows
        # A binary response carries less, and its full fit is biased long before.
        rows_per_column = 2 if effects.response.has_scale else 20
        if rows_per_column * len(in_model) <= room or fit.kind == "unpenalized":
            start = _fitted(design, space, in_model)
            coef, se, df = _unpenalized(design, space, start, in_model, clusters)[:, columns]
        else:
            design = design.in_memory("debias()")
            start = _fitted(design, space, starting_columns(design, space, fit))
            tasks = np.array_split(columns, max(math.ceil(len(columns) / _COLUMNS_PER_TASK), 1))
            outcomes = options.workers.run(
                partial(_debiased, design, space, start, clusters), tasks, "Nodewise fits"
            )
            (coef, se, df), notes = np.hstack(outcomes), doubt_about(design, space, start)
        separating = separating_columns(design, space, start)
        inherited = concerns(Fit("unpenalized", [start], separating=separating))

    names = [design.names[j] for j in columns]
    if undefined := [design.names[j] for j in columns[np.isnan(se)] if j not in separating]:
        notes.append(
            f"No inference is possible for {listing(undefined)}: a column that is constant or "
            "excluded, or that others duplicate, has no effect of its own. These rows are NaN."
        )
    if (lone := np.isnan(df) & ~np.isnan(se)).any():
        se[lone] = np.nan
        notes.append(lone_cluster_note([design.names[j] for j in columns[lone]]))
    for note, category in inherited + [(note, PenmixedWarning) for note in notes]:
        warn(note, category)
    p_values, margin = wald.p_values(coef / se, df), wald.critical_value(options.alpha, df) * se
    values = {"coef": coef, "se": se, "z": coef / se, "pvalue": p_values}
    values["pvalue_adj"] = adjusted(p_values, len(in_model), options.adjust)
    found = pd.DataFrame(values | {"lower": coef - margin, "upper": coef + margin}, index=names)
    if clusters:
        found["df"] = df
    found.attrs["notes"] = [note for note, _ in inherited] + notes
    return found


def _fitted(design: Design, space: CovarianceSpace, columns: np.ndarray) -> Step:
    return unpenalized_step(design, columns, space, reml=response_class(design.family).has_scale)


def _by_counting(design: Design, start: Step, j: int) -> tuple[float, float]:
    """Where there is no REML: the degrees of freedom, and what they do to the standard error."""
    columns = np.append(start.columns[start.columns != j], j)
    df = float(wald.between_within_df(design, columns)[-1])
    replicates = min((f.n_levels for f in design.factors if f.n_levels > df), default=df)
    return df, math.sqrt(replicates / df)


def _unpenalized(
    design: Design,
    space: CovarianceSpace,
    step: Step,
    columns: np.ndarray,
    clusters: Clusters | None,
) -> np.ndarray:
    """With few columns, the fit of them all: estimates, standard errors, degrees of freedom."""
    estimates, effects = np.full((3, len(design.names)), np.nan), Effects(design, space, step)
    if clusters:
        sandwich = Sandwich.of_step(design, step, working_model(design, effects, step), clusters)
        errors, df = np.sqrt(sandwich.covariance.diagonal()), sandwich.dfs(np.eye(len(step.coef)))
    elif response_class(design.family).has_scale:
        errors = np.sqrt(wald.covariance(design, effects, step).diagonal())
        df = Satterthwaite(design, space, step, True).of_contrasts(np.eye(len(errors)))
    else:
        df, inflation = np.transpose([_by_counting(design, step, j) for j in step.columns])
        errors = inflation * np.sqrt(wald.covariance(design, effects, step).diagonal())
    estimates[:, step.columns] = step.coef, errors, df
    # The twin of an aliased column would be credited with the effects of both.
    kept, aliased = (
        c[design.spread[c] > 0] for c in (step.columns, np.setdiff1d(columns, step.columns))
    )
    if len(aliased):
        shares = np.linalg.lstsq(design.x[kept].T, design.x[aliased].T, rcond=None)[0]
        estimates[:, kept[np.abs(shares).max(axis=1) > 1e-6]] = np.nan
    return estimates


class _Debiaser:
    def __init__(
        self, design: Design, space: CovarianceSpace, start: Step, clusters: Clusters | None
    ) -> None:
        self._design, self._start, effects = design, start, Effects(design, space, start)
        self._working, self._clusters = working_model(design, effects, start), clusters
        self._excess = effects.response.excess_noise(start, effects.covariance)
        has_reml = effects.response.has_scale and not clusters
        self._df = Satterthwaite(design, space, start, True) if has_reml else None
        self._nodewise = Nodewise(design, self._working.covariance, start.columns)
        blind = blind_covariance(design, effects, start)
        self._finder = Nodewise(design, blind, start.columns) if blind else self._nodewise

    def __call__(self, columns: np.ndarray) -> np.ndarray:
        """Estimates, standard errors and degrees of freedom, as three rows."""
        wanted = np.unique(columns[np.isfinite(self._design.penalty_factor[columns])])
        estimates = np.full((len(self._design.names), 3), np.nan)
        for j, found in self._finder.residuals(wanted):
            if found is not None:
                estimates[j] = self._estimate(j, found)
        return estimates[columns].T

    def _estimate(self, j: int, found: Residual) -> tuple[float, float, float]:
        design, start = self._design, self._start
        values, z, leverage = (
            found if self._finder is self._nodewise else self._nodewise.adopted(j, found[0])
        )
        coef = start.coef[start.columns == j].sum() + z.solved @ self._working.residual / leverage
        if self._clusters:
            # With z among the columns, the column's own effect stays out of the residuals.
            basis, position = self._nodewise.including(values)
            sandwich = Sandwich(self._working, self._clusters, basis, position[None] / leverage)
            return coef, math.sqrt(sandwich.covariance.item()), sandwich.df(np.eye(1))
        df, inflation = (
            (self._df.of_functional(z), 1.0) if self._df else _by_counting(design, start, j)
        )
        excess = self._excess * float(z.solved**2 @ (1 / self._working.covariance.weights))
        return coef, inflation * math.sqrt(start.scale * (z.quadratic + excess)) / leverage, df


def _debiased(
    design: Design,
    space: CovarianceSpace,
    start: Step,
    clusters: Clusters | None,
    columns: np.ndarray,
) -> np.ndarray:
    estimates = _Debiaser(design, space, start, clusters)(columns)
    for k, j in enumerate(columns.tolist()):
        if not estimates[2, k] < _FEW or j in start.columns or not _is_between(design, j):
            continue
        own = _fitted(design, space, np.append(start.columns, j))
        if own.converged and j not in separating_columns(design, space, own):
            estimates[:, [k]] = _Debiaser(design, space, own, clusters)(columns[[k]])
    return estimates


def _is_between(design: Design, j: int) -> bool:
    return any(Strata(design, factor).classify(np.array([j]))[0] < 2 for factor in design.factors)
