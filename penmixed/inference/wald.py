"""Wald inference for a fit without penalty."""

from statistics import NormalDist
from typing import Any

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from penmixed.covariance.marginal import Covariance
from penmixed.design.data import Design
from penmixed.design.scaling import Scaling
from penmixed.design.step import Step
from penmixed.errors import require_between
from penmixed.inference.hessian import hessian_root
from penmixed.response.baseline import profiled
from penmixed.response.ordinal import Ordinal
from penmixed.solver.effects import Effects


def definite(gram: np.ndarray) -> np.ndarray:
    """Separation leaves a direction with no information, which rounding must not make negative."""
    values = np.linalg.eigvalsh(gram)
    return gram + max(1e-15 * len(gram) * values[-1] - values[0], 0.0) * np.eye(len(gram))


def covariance_root(scaling: Scaling, marginal: Covariance) -> tuple[np.ndarray, np.ndarray]:
    """R with RRᵀ = (XᵀH⁻¹X)⁻¹, and RᵀXᵀH⁻¹, for the unpenalised columns X."""
    basis = scaling.basis
    solved = np.array([marginal.solve(column).solved for column in basis])
    inverse_root = solve_triangular(cholesky(definite(solved @ basis.T)), np.eye(len(basis)))
    return scaling.free_map @ inverse_root, inverse_root.T @ solved


def covariance(design: Design, effects: Effects, step: Step, n_agq: int = 1) -> np.ndarray:
    """In the order of `step.columns`: σ²(XᵀH⁻¹X)⁻¹, or from the Hessian of another likelihood."""
    count = len(step.columns)
    return with_thresholds(design, effects, step, n_agq)[:count, :count] if count else np.eye(0)


def with_thresholds(design: Design, effects: Effects, step: Step, n_agq: int = 1) -> np.ndarray:
    """Those of an ordinal response follow the columns. Under separation they are NaN."""
    count = effects.response.n_parameters if isinstance(effects.response, Ordinal) else 0
    if not len(step.columns) + count:
        return np.eye(0)
    scaling = Scaling(design.restricted_to(step.columns))
    order = scaling.free.argsort()[step.columns.argsort().argsort()]
    root = None if effects.response.has_scale else hessian_root(scaling, effects, step, n_agq)
    if root is None:
        root, scores = covariance_root(scaling, profiled(effects.given, effects.covariance))
        if excess := effects.response.excess_noise(step, effects.covariance):
            noise = (scores / effects.covariance.weights) @ scores.T
            root = root @ np.linalg.cholesky(np.eye(len(noise)) + excess * noise)
        root = np.vstack([root, np.full((count, len(root)), np.nan)])
    root = np.vstack([root[order], root[len(order) :]])
    return step.scale * root @ root.T


def p_values(z: Any, df: Any = None) -> Any:
    """Two-sided: from the normal distribution, or from Student's given `df`."""
    from scipy.special import ndtr, stdtr

    return 2 * (ndtr(-abs(z)) if df is None else stdtr(np.minimum(df, 1e10), -abs(z)))


def between_within_df(design: Design, columns: np.ndarray) -> np.ndarray:
    """Degrees of freedom for each column's t statistic, by counting.

    A column that varies mostly between a factor's levels, or has a random slope on it, has only
    as many replicates as there are levels. Series count as levels.
    """
    x = design.x[columns].T
    df = np.full(len(columns), float(design.n_rows - len(columns)))
    groupings = [(factor.codes, factor.names) for factor in design.factors]
    if design.series and len(np.unique(design.series.codes)) > 1:
        groupings.append((np.unique(design.series.codes, return_inverse=True)[1], []))
    for codes, effects in groupings:
        sizes = np.bincount(codes)
        means = [np.bincount(codes, column) ** 2 @ (1 / sizes) for column in x.T]
        between = np.array(means) >= 0.9 * np.einsum("ij,ij->j", x, x)
        slope = np.isin([design.names[j] for j in columns], effects) & ~between
        df[between] = np.minimum(df[between], len(sizes) - between.sum())
        df[slope] = np.minimum(df[slope], len(sizes) - 1)
    return np.maximum(df, 1)


def critical_value(alpha: float, df: Any = None) -> Any:
    require_between("alpha", alpha, 0, 1)
    if df is None:
        return -NormalDist().inv_cdf(alpha / 2)
    from scipy.special import stdtrit

    return -stdtrit(np.minimum(df, 1e10), alpha / 2)
