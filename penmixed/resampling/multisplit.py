"""Multi-split p-values (Meinshausen, Meier and Bühlmann, 2009), splitting whole groups."""

import math
from functools import partial

import numpy as np
import pandas as pd

from penmixed.design.data import Design
from penmixed.inference import wald
from penmixed.resampling.halves import warn_of_failures
from penmixed.response.families import response_of
from penmixed.runtime.parallel import Workers
from penmixed.selection.fitting import fit_design
from penmixed.selection.settings import Settings
from penmixed.solver.effects import Effects
from penmixed.solver.unpenalized import unpenalized_step

# The smallest quantile of the splits' p-values that the aggregation considers. The usual 0.05
# lets a few splits decide, and in those a correlated column often stands in for a missed one.
_GAMMA_MIN = 0.25


def multisplit(
    design: Design, settings: Settings, halves: list[np.ndarray], workers: Workers
) -> pd.DataFrame:
    outcomes = workers.run(partial(_one_split, design, settings), halves, "Splits")
    warn_of_failures([converged for *_, converged in outcomes], "splits")
    p_values, counts = np.ones((len(halves), len(design.names))), np.zeros(len(design.names))
    for row, (columns, values, _) in zip(p_values, outcomes, strict=True):
        row[columns] = values
        counts[columns] += 1
    table = {"pvalue_adj": aggregate(p_values), "frequency": counts / len(halves)}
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

    second = design.take(np.flatnonzero(~first))
    response = response_of(second)
    space = response.space()
    step = unpenalized_step(second, chosen.columns, space, reml=response.has_scale)
    p_values = np.ones(len(design.names))
    if step.converged:
        errors = np.sqrt(wald.covariance(second, Effects(second, space, step), step).diagonal())
        df = wald.between_within_df(second, step.columns)
        p_values[step.columns] = wald.p_values(step.coef / errors, df)
    adjusted = np.minimum(p_values[selected] * len(selected), 1.0)
    return selected, adjusted, chosen.converged and step.converged
