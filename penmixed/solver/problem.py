"""What the solver is given, and what it returns."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from penmixed.columns.base import Columns
from penmixed.covariance.known import KnownSpace
from penmixed.covariance.space import CovarianceSpace
from penmixed.covariance.theta import Theta
from penmixed.design.levels import Strata
from penmixed.penalties.operators import Operator
from penmixed.response.base import Degeneracy, Response
from penmixed.response.laplace import Mode

THETA_TOLERANCE, ROUGH_TOLERANCE = 1e-6, 1e-3


class Problem(NamedTuple):
    response: Response
    target: np.ndarray  # what the unpenalised columns leave of it for least squares, or else zero
    free: np.ndarray  # a basis of the unpenalised columns, one column per row
    columns: Columns
    operator: Operator
    space: CovarianceSpace
    reml: bool
    free_columns: np.ndarray  # the positions in `columns` of those that `free` spans
    strata: Sequence[Strata]
    n_candidates: int | None = None  # where `columns` holds only a shortlist of them
    # What filled cells add to the rows' variances, given `free_coef`, `columns` and `coef`.
    fill_variances: Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray] | None = None

    # Of the KKT residuals, in standard errors of the parameters. It does not depend on any unit.
    tolerance: float = THETA_TOLERANCE

    @property
    def is_costly(self) -> bool:
        """Whether xᵀH⁻¹x for every column would take far longer than a product Xᵀv."""
        return isinstance(self.space, KnownSpace) or self.columns.array is None


class Point(NamedTuple):
    """A stationary point of Q at λ = μ/σ²."""

    mu: float
    theta: Theta
    free_coef: np.ndarray
    columns: np.ndarray  # penalised, with a non-zero coefficient
    coef: np.ndarray
    scale: float
    llf: float
    residual_df: float  # tr H⁻¹W⁻¹
    slope_noise: float  # ‖H⁻¹r‖: the spread of xᵀH⁻¹r for a standardised column of noise
    converged: bool
    degeneracy: Degeneracy | None

    @property
    def lam(self) -> float:
        return self.mu / self.scale


class Iterate(NamedTuple):
    """β at its optimum for this θ, and the derivatives of −llf in θ there."""

    theta: Theta
    solved: np.ndarray  # Xᵀ times this is σ² times the slope of llf in β
    scale: float
    llf: float
    penalty: float
    beta_error: float  # in standard errors; infinite if the β-step failed
    gradient: np.ndarray
    information: np.ndarray
    traces: np.ndarray  # the gradient of log|H|
    residual_df: float
    mode: Mode | None = None  # of Laplace's approximation
