"""What the solver is given, and what it returns."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from penmixed.covariance.space import CovarianceSpace, Theta
from penmixed.design.levels import Strata
from penmixed.solver.operators import Operator


class Problem(NamedTuple):
    response: np.ndarray
    free: np.ndarray  # a basis of the unpenalised columns, one column per row
    columns: np.ndarray  # all columns, one per row; the operator's weights say which may enter
    operator: Operator
    space: CovarianceSpace
    reml: bool
    free_columns: np.ndarray  # the positions in `columns` of those that `free` spans
    strata: Sequence[Strata]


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
    collapsed: bool  # σ² is heading for zero

    @property
    def lam(self) -> float:
        return self.mu / self.scale
