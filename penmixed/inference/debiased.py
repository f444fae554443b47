"""The debiased lasso (van de Geer et al., 2014) in the inner product of the fitted H⁻¹.

With z the residual of a lasso of column j on the others, the estimate is
βⱼ + zᵀH⁻¹r / zᵀH⁻¹xⱼ, and its standard error σ √(zᵀH⁻¹z) / zᵀH⁻¹xⱼ.
"""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from penmixed.covariance.factory import space_of
from penmixed.covariance.marginal import Covariance
from penmixed.covariance.space import CovarianceSpace
from penmixed.design.data import GAUSSIAN, Design
from penmixed.design.scaling import IllPosedError, Scaling
from penmixed.design.step import Step
from penmixed.errors import listing, require_between, require_choice, warn
from penmixed.inference import wald
from penmixed.runtime.parallel import Workers, single_blas_thread
from penmixed.solver.effects import Effects
from penmixed.solver.penalties import Lasso
from penmixed.solver.point import PointSolver
from penmixed.solver.prepared import Prepared

# The nodewise penalty is this share of √(2 log p / n), times the size of z. A light penalty that
# follows z down, as in the scaled lasso, is what keeps the bias small among correlated columns.
_PENALTY_SHARE = 0.25
_RESCALINGS = 3
_COLUMNS_PER_TASK = 32
_ADJUSTMENTS = ("holm", "bonferroni", "sidak", "holm-sidak", "hommel", "fdr_bh", "fdr_by")


@dataclass(frozen=True)
class DebiasOptions:
    alpha: float
    adjust: str
    workers: Workers

    def __post_init__(self) -> None:
        require_between("alpha", self.alpha, 0, 1)
        require_choice("adjust", self.adjust, _ADJUSTMENTS)


def table(
    design: Design,
    space: CovarianceSpace,
    step: Step,
    reml: bool,
    columns: np.ndarray,
    options: DebiasOptions,
) -> pd.DataFrame:
    in_model = np.flatnonzero(np.isfinite(design.penalty_factor))
    # Maximum likelihood's σ² does not allow for the coefficients that were fitted.
    unbiased = design.n_rows / (design.n_rows - len(step.columns))
    if mode := Effects(design, space, step).mode:
        # The Gaussian problem with the same slopes and weights, in which σ² is one.
        weights = np.maximum(mode.terms.weights, 1e-8)
        y = mode.eta + mode.terms.slope / weights - mode.shift
        design = replace(design, y=y, weights=weights, family=GAUSSIAN, trials=None)
        space = space_of(design)
    elif not reml:
        step = step._replace(scale=step.scale * unbiased)
    with single_blas_thread():
        covariance = space.covariance(space.theta_of(step))
        if 2 * len(in_model) <= covariance.residual_df(covariance.traces()):
            coef, se = _least_squares(design, covariance, step, in_model)[:, columns]
        else:
            coef, se = _nodewise(design, covariance, step, columns, options.workers)

    names = [design.names[j] for j in columns]
    if undefined := [name for name, value in zip(names, se, strict=True) if np.isnan(value)]:
        warn(
            f"No inference is possible for {listing(undefined)}: a column that is constant or "
            "excluded, or that others duplicate, has no effect of its own. These rows are NaN."
        )
    p_values, margin = wald.p_values(coef / se), wald.critical_value(options.alpha) * se
    values = {"coef": coef, "se": se, "z": coef / se, "pvalue": p_values}
    values["pvalue_adj"] = _adjusted(p_values, len(in_model), options.adjust)
    return pd.DataFrame(values | {"lower": coef - margin, "upper": coef + margin}, index=names)


def _adjusted(p_values: np.ndarray, family_size: int, method: str) -> np.ndarray:
    from statsmodels.stats.multitest import multipletests

    padded = np.ones(max(family_size, len(p_values)))
    padded[: len(p_values)] = np.nan_to_num(p_values, nan=1.0)
    with np.errstate(divide="ignore"):
        adjusted = multipletests(padded, method=method)[1][: len(p_values)]
    return np.where(np.isnan(p_values), np.nan, adjusted)


def _least_squares(
    design: Design, covariance: Covariance, step: Step, columns: np.ndarray
) -> np.ndarray:
    """With few columns the nodewise fits need no penalty, and the result is generalised LS."""
    scaling = Scaling(design.restricted_to(columns))
    root, solved = wald.covariance_root(scaling, covariance)
    estimates = np.full((2, len(design.names)), np.nan)
    estimates[0, scaling.free] = root @ (solved @ (design.y - design.offset))
    estimates[1, scaling.free] = np.sqrt(step.scale * (root**2).sum(axis=1))
    # The twin of an aliased column would be credited with the effects of both.
    kept = scaling.free[design.spread[scaling.free] > 0]
    if len(aliased := scaling.aliased[design.spread[scaling.aliased] > 0]):
        shares = np.linalg.lstsq(design.x[:, kept], design.x[:, aliased], rcond=None)[0]
        estimates[:, kept[np.abs(shares).max(axis=1) > 1e-6]] = np.nan
    return estimates


def _nodewise(
    design: Design, covariance: Covariance, step: Step, columns: np.ndarray, workers: Workers
) -> np.ndarray:
    norms = np.sqrt([covariance.solve(column).quadratic for column in design.x.T])
    factors = np.where(design.is_penalized, norms, design.penalty_factor)
    factors[design.is_penalized & (norms == 0)] = np.inf
    whitened = replace(design, penalty_factor=factors, standardize=True)
    outcomes = workers.run(
        partial(_debias_columns, whitened, covariance, step),
        np.array_split(columns, max(math.ceil(len(columns) / _COLUMNS_PER_TASK), 1)),
        "Nodewise fits",
    )
    return np.hstack(outcomes)


def _debias_columns(
    design: Design, covariance: Covariance, step: Step, columns: np.ndarray
) -> np.ndarray:
    residual = design.y - design.linear_predictor(step.columns, step.coef)
    n_columns = int(np.isfinite(design.penalty_factor).sum())
    level = _PENALTY_SHARE * math.sqrt(2 * math.log(max(n_columns, 2)) / design.n_rows)
    estimates = np.full((2, len(columns)), np.nan)
    for k, j in enumerate(columns.tolist()):
        factors, column = design.penalty_factor.copy(), design.columns(np.array([j]))[:, 0]
        norm, factors[j] = factors[j], np.inf
        if np.isinf(norm):
            continue
        node = replace(design, y=column, offset=np.zeros(len(column)), penalty_factor=factors)
        try:
            problem = Prepared(node, Lasso(), space=covariance.space).problem
        except IllPosedError:
            continue
        solver = PointSolver(problem)
        z = solver.solve_beta(math.inf, covariance)
        for _ in range(_RESCALINGS):
            mu = level * math.sqrt(z.quadratic)
            z = solver.solve_beta(mu, covariance)
        leverage = z.solved @ problem.response
        # KKT bounds z's product with every other column by this; a duplicate meets the bound.
        if leverage > mu * norm * design.spread[j] * (1 + 1e-6):
            estimates[0, k] = step.coef[step.columns == j].sum() + z.solved @ residual / leverage
            estimates[1, k] = math.sqrt(step.scale * z.quadratic) / leverage
    return estimates
