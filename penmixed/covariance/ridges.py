"""Directions in which the variance parameters can move without changing the covariance of y.

V = σ²W⁻¹ + Σ ψₖGₖ is linear in its parameters, so these are the linear relations among the
matrices. With two visits and a random slope, for instance, W⁻¹ is itself a sum of the Gₖ.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

_DEPENDENT = 1e-13  # a smaller eigenvalue of the matrices' correlations, per matrix, is rounding
_NEGLIGIBLE = 1e-6  # a smaller part in a relation is rounding: about the root of the above
_VANISHED = 1e-12  # a matrix this much smaller than the largest is zero, and must not be scaled up
_VALID = 1e-8  # a projection that moves θ by a smaller share has only rounded it
_BISECTIONS, _MAX_FACTOR = 20, 1e15  # six digits place a midpoint; doubles resolve no wider range


class Ridges(NamedTuple):
    flat: np.ndarray  # one row for each e with Σ eₖGₖ = 0
    noise: np.ndarray | None  # d with Σ dₖGₖ = W⁻¹, if there is one

    @classmethod
    def nearest(cls, gram: np.ndarray) -> "Ridges":
        """The combination of the Gₖ that comes closest to W⁻¹, treated as if it were equal."""
        return cls(cls.exact(gram).flat, np.linalg.lstsq(gram[:-1, :-1], gram[-1, :-1], None)[0])

    @classmethod
    def exact(cls, gram: np.ndarray) -> "Ridges":
        """From the inner products of the Gₖ and W⁻¹."""
        sizes = np.sqrt(gram.diagonal())
        sizes = np.where(sizes > _VANISHED * sizes.max(), sizes, sizes.max())
        values, vectors = np.linalg.eigh(gram / np.outer(sizes, sizes))
        null = vectors[:, values < _DEPENDENT * len(values)]
        if np.abs(null[-1]).max(initial=0) < _NEGLIGIBLE:
            return cls(null[:-1].T / sizes[:-1], None)
        # Turn the basis so that only its first vector involves the noise.
        null = (null @ np.linalg.svd(null[-1:])[2].T).T / sizes
        return cls(null[1:, :-1], -null[0, :-1] / null[0, -1])

    @property
    def exist(self) -> bool:
        return self.noise is not None or len(self.flat) > 0

    def center(self, theta: np.ndarray, project: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """(θ + d)/s − d gives H/s, and so s times σ². Take s in the middle of its valid range."""
        assert self.noise is not None
        noise, total = self.noise, theta + self.noise

        def is_valid(s: float) -> bool:
            values = total - s * noise
            return bool(np.abs(project(values) - values).max() <= _VALID * np.abs(total).max())

        def edge(valid: float, invalid: float) -> float:
            for _ in range(_BISECTIONS):
                middle = (valid + invalid) / 2
                valid, invalid = (middle, invalid) if is_valid(middle) else (valid, middle)
            return valid

        top = 2.0
        while is_valid(top) and top < _MAX_FACTOR:
            top *= 2
        return total * 2 / ((0.0 if is_valid(0.0) else edge(1.0, 0.0)) + edge(top / 2, top)) - noise

    def hold(
        self, theta: np.ndarray, traces: np.ndarray, gradient: np.ndarray, information: np.ndarray
    ) -> None:
        """Amend the derivatives, so that Newton's steps do not slide along a ridge.

        Along the noise's ridge this holds log|H|, whose gradient is `traces`.
        """
        if self.noise is not None:
            gradient -= traces * (gradient @ (theta + self.noise)) / (traces @ (theta + self.noise))
        for normal in [*self.flat, *([] if self.noise is None else [traces])]:
            size = np.abs(normal) @ np.sqrt(np.abs(information.diagonal())) / (normal @ normal)
            information += size**2 * np.outer(normal, normal)
