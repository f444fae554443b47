"""Covariance structures of one random term.

Ψ is linear in its parameters, which are its distinct entries. The gradient at a zero variance
is then informative, whereas zero is always stationary for a Cholesky factor.
"""

from typing import ClassVar

import numpy as np
from scipy.linalg import lapack

# Eigenvalues this far below the largest are rounding noise around zero.
_RANK_TOLERANCE = 1e-14
# A smaller variance counts as zero, since its axis could hardly turn towards a way out.
_NEGLIGIBLE_VARIANCE = 1e-9
# A fitted value comes back through its square root, a hair below its ceiling.
_AT_CEILING = 1 - 1e-12


class Diagonal:
    """Independent effects, each with its own variance."""

    keyword: ClassVar[str | None] = "diag"  # as in diag(1 + x | g)

    def __init__(self, size: int) -> None:
        self.size = size
        self.pattern = self._pattern()
        self.n_parameters = int(self.pattern.max()) + 1
        self._on_diagonal = self.pattern.diagonal().copy()
        self._axes, self._basis = np.eye(size), np.eye(self.n_parameters)
        self._walls = np.arange(self.n_parameters)

    def _pattern(self) -> np.ndarray:
        """Which parameter each entry of Ψ equals; -1 for a structural zero."""
        return np.diag(np.arange(1, self.size + 1)) - 1

    def conditioner(self, values: np.ndarray) -> np.ndarray:
        """A matrix R that keeps the structure and gives `values @ R` a mean square near one."""
        return np.diag(1 / np.sqrt(np.mean(values**2, axis=0)))

    def project(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The nearest valid parameters, with the eigenvectors and eigenvalues of their Ψ."""
        theta = np.maximum(theta, 0.0)
        return theta, self._axes, theta[self._on_diagonal]

    def frame(
        self, theta: np.ndarray, axes: np.ndarray, variances: np.ndarray, gradient: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Local coordinates in which the boundary of the valid set is aligned with the axes.

        Returns the basis, and `wall` and `room`: a move x along coordinate i meets the boundary's
        extra curvature max(gradient[wall[i]], 0) / room[i].
        """
        return self._basis, self._walls, theta + theta


class Homogeneous(Diagonal):
    """Independent effects with one common variance."""

    keyword = None  # an option of diag

    def _pattern(self) -> np.ndarray:
        return np.eye(self.size, dtype=np.int64) - 1

    def conditioner(self, values: np.ndarray) -> np.ndarray:
        return self._axes / np.sqrt(np.mean(values**2))


class Unstructured(Diagonal):
    """Any positive semi-definite matrix."""

    keyword = "us"

    def _pattern(self) -> np.ndarray:
        self._rows, self._columns = np.tril_indices(self.size)
        pattern = np.empty((self.size, self.size), dtype=np.int64)
        numbers = np.arange(len(self._rows))
        pattern[self._rows, self._columns] = pattern[self._columns, self._rows] = numbers
        self._copies = np.where(self._rows == self._columns, 1.0, 2.0)
        return pattern

    def conditioner(self, values: np.ndarray) -> np.ndarray:
        # Orthogonal columns make a slope on a calendar year as easy as one on a centred year.
        return np.linalg.inv(np.linalg.qr(values, mode="r") / np.sqrt(len(values)))

    def project(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        variances, axes, _ = lapack.dsyev(theta[self.pattern])
        variances, axes = variances[::-1].copy(), axes[:, ::-1].copy()
        floor = max(_RANK_TOLERANCE * variances[0], _NEGLIGIBLE_VARIANCE)
        if variances[-1] <= floor:
            variances = np.where(variances > floor, variances, 0.0)
            theta = ((axes * variances) @ axes.T)[self._rows, self._columns]
        return theta, axes, variances

    def frame(
        self, theta: np.ndarray, axes: np.ndarray, variances: np.ndarray, gradient: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        rank = np.count_nonzero(variances)
        if rank < self.size - 1:
            # Any basis of the null space will do; this one separates the ways out of it.
            null = axes[:, rank:]
            slope = (gradient / self._copies)[self.pattern]
            axes = np.hstack([axes[:, :rank], null @ np.linalg.eigh(null.T @ slope @ null)[1]])
        i, j = self._rows, self._columns
        left, right = axes[i], axes[j]
        basis = (left[:, i] * right[:, j] + left[:, j] * right[:, i]) * (self._copies / 2)
        # A covariance x between axes j < i forces a variance of x²/variances[j] on axis i.
        return np.ascontiguousarray(basis), self._on_diagonal[i], 2 * variances[j] / self._copies**2


STRUCTURES: dict[str, type[Diagonal]] = {
    "unstructured": Unstructured,
    "diagonal": Diagonal,
    "homogeneous": Homogeneous,
}
STRUCTURE_NAMES = {kind.keyword: name for name, kind in STRUCTURES.items() if kind.keyword}


def make_structure(name: str, size: int) -> Diagonal:
    return STRUCTURES[name](size) if size > 1 else Diagonal(1)


class Capped(Diagonal):
    """One variance with an upper bound."""

    def __init__(self, ceiling: float) -> None:
        super().__init__(1)
        self.ceiling = ceiling

    def project(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return super().project(np.where(theta > self.ceiling * _AT_CEILING, self.ceiling, theta))

    def frame(
        self, theta: np.ndarray, axes: np.ndarray, variances: np.ndarray, gradient: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        if theta[0] < self.ceiling:
            return super().frame(theta, axes, variances, gradient)
        return -self._basis, self._walls, np.zeros(1)
