"""One fitted model, in the data's units: what the solver hands to everything after it."""

from typing import NamedTuple

import numpy as np


class Step(NamedTuple):
    lam: float
    mu: float
    columns: np.ndarray  # the unpenalised ones, then the selected ones
    coef: np.ndarray
    n_selected: int
    root: np.ndarray  # Ψ = scale · root rootᵀ, over the random columns of all factors
    scale: float
    llf: float
    converged: bool
    collapsed: bool  # σ² was heading for zero
    is_singular: bool
    extras: np.ndarray = np.empty(0)  # the parameters of θ beside Ψ, such as a dispersion
    inflation: float = 1.0  # of autocorrelated residuals

    @property
    def noise(self) -> float:
        """σ². `scale` and `mu` go with the solver's H, which counts in innovations."""
        return self.scale * self.inflation
