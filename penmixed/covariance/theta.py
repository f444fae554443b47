"""The parameters of a covariance."""

import math
from typing import NamedTuple

import numpy as np

# lme4's threshold for a singular fit, 1e-4 on the scale of relative standard deviations.
_SINGULAR_VARIANCE = 1e-8
_FAR = 3.0  # times the scale of the residuals


class Latent(NamedTuple):
    """The expected weights of rows with Student's residuals."""

    weights: np.ndarray
    nu: float


class Theta(NamedTuple):
    """Valid parameters, those of Ψ first, with the eigenvectors and eigenvalues of Ψ/σ²."""

    values: np.ndarray
    axes: np.ndarray
    variances: np.ndarray
    latent: Latent | None = None
    certainty: np.ndarray | None = None  # by row, the share of its variance not due to filled cells

    def lenient(self) -> "Theta | None":
        """All rows count alike, except those far from the fit. None without estimated weights."""
        if self.latent is None:
            return None if self.certainty is None else self._replace(certainty=None)
        u, nu = self.latent
        latent = Latent(np.minimum(u * (nu + _FAR**2) / (nu + 1), 1), nu)
        return self._replace(latent=latent, certainty=None)

    @property
    def is_singular(self) -> bool:
        return bool((self.variances < _SINGULAR_VARIANCE).any())


class Extra(NamedTuple):
    """A parameter beside those of Ψ, within bounds."""

    name: str
    start: float
    low: float = 0.0
    high: float = math.inf

    def frame(self, value: float) -> tuple[float, float]:
        """The direction that points inward, and the room; see `Diagonal.frame`."""
        at_bound = value <= self.low or value >= self.high
        return -1.0 if value >= self.high else 1.0, 0.0 if at_bound else math.inf
