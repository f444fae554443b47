"""Plain records of a fit: all that a summary or a plot is drawn from."""

from typing import NamedTuple

import numpy as np
import pandas as pd


class FactorRecord(NamedTuple):
    name: str
    n_levels: int
    levels_dropped: int
    covariance: pd.DataFrame
    terms: list[tuple[str, slice]]  # covariance structure, and its effects


class LevelRecord(NamedTuple):
    """The penalised columns that vary only between a factor's groups, or else within groups."""

    factor: str | None
    n_columns: int
    n_selected: int


class Choice(NamedTuple):
    """How a fit came to be at its step."""

    kind: str  # as in `Fit`
    penalty: str
    lam: float
    criterion: str  # in words
    step: int
    chosen: int
    n_steps: int


class FitRecord(NamedTuple):
    formula: str
    n_rows: int
    n_dropped: int
    weighted: bool
    factors: list[FactorRecord]
    scale: float | None  # None where there is no σ²
    polygenic: float | None  # the variance of that part
    explained: tuple[float, ...]  # marginal and conditional R², and the ICC
    variance: pd.Series | None  # the terms of the log residual variance
    is_bound: bool  # `llf` is only a lower bound
    further: dict[str, str]  # facts about the family and the covariance
    gaps: dict[str, str]  # and about filled cells
    choice: Choice
    reml: bool
    llf: float
    criteria: dict[str, float]
    converged: bool
    fixed: pd.DataFrame  # coef, and either `penalized` or se, z, df, pvalue, lower, upper
    n_candidates: int
    levels: list[LevelRecord]
    notes: list[str]
    n_agq: int
    ratio: str | None = None  # the name of exp(β), to show it
    thresholds: pd.DataFrame | None = None  # coef, and perhaps se


class PathRecord(NamedTuple):
    table: pd.DataFrame  # as `results.path`
    criterion: str
    step: int
    chosen: int
    axis: str  # what orders the steps: "mu", "n_selected", or their number as "step" or "terms"
    parameter: str  # what μ is called
    loss: str


class EffectsRecord(NamedTuple):
    """One factor's random effects, levels × effects."""

    values: pd.DataFrame
    deviations: np.ndarray


class CurvesRecord(NamedTuple):
    """The fit against one predictor, by row and with the other columns at their means."""

    table: pd.DataFrame  # x, data, population, fitted, group
    predictor: str
    response: str
    factor: str | None
    adjusted: bool


class GapsRecord(NamedTuple):
    is_gap: np.ndarray  # the table's predictors × the rows of the fit
    names: list[str]
    is_used: np.ndarray  # by the fitted model
    factor: str | None  # the rows are in the order of its groups


class HeldOutRecord(NamedTuple):
    title: str
    scores: np.ndarray  # the linear predictor
    expected: np.ndarray
    observed: np.ndarray
    weights: np.ndarray
