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
    degenerate: bool  # in the way that its response degenerates
    is_singular: bool
    extras: np.ndarray = np.empty(0)  # the parameters of θ beside Ψ, such as a dispersion
    inflation: float = 1.0  # of autocorrelated residuals
    polygenic: np.ndarray | None = None  # its effects, where a pickle lacks their columns
    row_weights: np.ndarray | None = None  # of Student's residuals, with their `nu`
    nu: float | None = None
    certainty: np.ndarray | None = None  # by row, the share of its variance not due to filled cells
    # A stack's penalised coefficients are too many for `columns`: for all columns, and Xβ by row.
    bulk_coef: np.ndarray | None = None
    bulk_fit: np.ndarray | None = None

    @property
    def noise(self) -> float:
        """σ². `scale` and `mu` go with the solver's H, which counts in innovations."""
        return self.scale * self.inflation

    def of_rows(self, rows: np.ndarray) -> "Step":
        """With its weights for these rows alone."""
        u, c = (None if each is None else each[rows] for each in (self.row_weights, self.certainty))
        return self._replace(row_weights=u, certainty=c)

    def all_coef(self, count: int) -> np.ndarray:
        return np.bincount(self.columns, self.coef, count).astype(float, copy=False)

    @property
    def unshrunk(self) -> np.ndarray:
        """The columns that no penalty holds back."""
        return self.columns[: None if self.lam == 0 else len(self.columns) - self.n_selected]
