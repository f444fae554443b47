"""Multi-split p-values (Meinshausen, Meier and Bühlmann, 2009), splitting whole groups."""

import math
from functools import partial

import numpy as np
import pandas as pd

from penmixed.covariance.family import CovarianceFamily
from penmixed.design import Design
from penmixed.effects import fitted_covariance
from penmixed.errors import require_count
from penmixed.fitting import Settings, fit_design
from penmixed.inference import wald
from penmixed.inference.halves import random_halves, warn_of_failures
from penmixed.parallel import run_tasks

# The smallest quantile of the splits' p-values that the aggregation considers. The usual 0.05
# lets a few splits decide, and in those a correlated column often stands in for a missed one.
_GAMMA_MIN = 0.25


def multisplit(
    design: Design,
    settings: Settings,
    *,
    n_splits: int,
    group: str | None,
    seed: int,
    n_jobs: int | None,
    progress: bool,
) -> pd.DataFrame:
    require_count("n_splits", n_splits, 1)
    outcomes = run_tasks(
        partial(_one_split, design, settings),
        random_halves(design, group, n_splits, seed),
        n_jobs=n_jobs,
        label="Splits",
        progress=progress,
    )
    warn_of_failures([converged for *_, converged in outcomes], "splits")
    p_values, counts = np.ones((n_splits, len(design.names))), np.zeros(len(design.names))
    for row, (columns, values, _) in zip(p_values, outcomes, strict=True):
        row[columns] = values
        counts[columns] += 1
    table = {"pvalue_adj": aggregate(p_values), "frequency": counts / n_splits}
    return pd.DataFrame(table, index=design.names)[design.is_penalized]


def aggregate(p_values: np.ndarray) -> np.ndarray:
    """(1 − log γ_min) times the least γ-quantile divided by γ, for splits × columns."""
    gammas = np.arange(1, len(p_values) + 1) / len(p_values)
    ratios = (np.sort(p_values, axis=0) / gammas[:, None])[gammas >= _GAMMA_MIN]
    return np.minimum(ratios.min(axis=0) * (1 - math.log(_GAMMA_MIN)), 1.0)


def _one_split(
    design: Design, settings: Settings, first: np.ndarray
) -> tuple[np.ndarray, np.ndarray, bool]:
    """The columns that the first half selects, and their Bonferroni p-values in the second."""
    screening = fit_design(design.take(np.flatnonzero(first)), settings)
    # The second half must have the rows to test them all.
    room = np.count_nonzero(~first) // 2
    steps = screening.steps[: screening.chosen + 1]
    chosen = next((step for step in reversed(steps) if len(step.columns) <= room), steps[0])
    selected = chosen.columns[design.is_penalized[chosen.columns]]
    if not len(selected):
        return selected, np.empty(0), chosen.converged

    second = design.take(np.flatnonzero(~first)).restricted_to(chosen.columns)
    family = CovarianceFamily(second.factors, second.weights)
    step = fit_design(second, Settings(np.zeros(1), reml=True), family).steps[0]
    p_values = np.ones(len(design.names))
    if step.converged:
        marginal = fitted_covariance(family, step)
        errors = np.sqrt(wald.covariance(second, marginal, step).diagonal())
        df = wald.between_within_df(second, step.columns)
        p_values[step.columns] = wald.p_values(step.coef / errors, df)
    adjusted = np.minimum(p_values[selected] * len(selected), 1.0)
    return selected, adjusted, chosen.converged and step.converged
