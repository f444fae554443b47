"""H⁻¹ with some parameters profiled out: P = H⁻¹ − H⁻¹Vᵀ(VH⁻¹Vᵀ + R)⁻¹VH⁻¹."""

import numpy as np

from penmixed.columns.base import Columns
from penmixed.covariance.marginal import Covariance, Solution


class Profiled(Covariance):
    """It serves products with P, and nothing about θ or the random effects."""

    def __init__(self, whole: Covariance, shifts: np.ndarray, ridge: np.ndarray) -> None:
        self._whole, self._shifts, self._ridge = whole, shifts, ridge
        self.space, self.theta = whole.space, whole.theta
        self.weights, self.logdet = whole.weights, whole.logdet
        solved = np.array([whole.solve(row).solved for row in shifts]).reshape(shifts.shape)
        values, vectors = np.linalg.eigh(solved @ shifts.T + ridge)
        self._largest = values.max(initial=0.0)
        kept = values > 1e-13 * self._largest
        self._taken = (vectors[:, kept] / np.sqrt(values[kept])).T @ solved

    def standing_for(self, residual: np.ndarray) -> np.ndarray:
        """The vector that P takes to H⁻¹ times `residual`."""
        slopes = self._shifts @ self._whole.solve(residual).solved
        values, vectors = np.linalg.eigh(self._ridge)
        # Near separation all of R can vanish, and dividing by it would only blow up rounding.
        kept = values > 1e-10 * self._largest
        along = vectors[:, kept] @ (slopes @ vectors[:, kept] / values[kept])
        return residual + along @ self._shifts

    def solve(self, x: np.ndarray) -> Solution:
        whole, taken = self._whole.solve(x), self._taken.dot(x)
        solved, quadratic = whole.solved - taken.dot(self._taken), whole.quadratic - taken @ taken
        return whole._replace(solved=solved, quadratic=max(float(quadratic), 0.0))

    def gram_of(self, columns: np.ndarray) -> np.ndarray:
        taken = columns.dot(self._taken.T)
        return self._whole.gram_of(columns) - taken.dot(taken.T)

    def squares(self, columns: np.ndarray | Columns) -> np.ndarray:
        return self._whole.squares(columns) - np.square(columns.dot(self._taken.T)).sum(axis=1)
