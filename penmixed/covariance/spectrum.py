"""W⁻¹ + τK for one known matrix K. After one eigendecomposition, any τ costs a product."""

from typing import Any

import numpy as np
from scipy.linalg import eigh

from penmixed.covariance.marginal import Solution

# Eigenvalues this far below the largest are the rounding noise of a singular matrix.
_RANK_TOLERANCE = 1e-11


def positive_part(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues that are not zero, and their vectors as rows. `matrix` is overwritten."""
    values, vectors = eigh(matrix.T, overwrite_a=True, check_finite=False, driver="evd")
    first = np.searchsorted(values, _RANK_TOLERANCE * max(values[-1], 1e-300))
    return values[first:], np.ascontiguousarray(vectors.T[first:])


def matrix_root(matrix: np.ndarray) -> np.ndarray:
    """R with RᵀR = `matrix`, which is overwritten."""
    values, vectors = positive_part(matrix)
    return vectors * np.sqrt(values)[:, None]


class Spectrum:
    """W^½ K W^½ = Q diag(values) Qᵀ, where QᵀW^½ is `vectors` times any sparse `reduction`."""

    def __init__(
        self, values: np.ndarray, vectors: np.ndarray, reduction: Any, weights: np.ndarray
    ) -> None:
        self.values, self.weights = values, weights
        self._vectors, self._reduction = vectors, reduction
        # Kept, since SciPy would build it anew for each product from the left.
        self._expansion = None if reduction is None else reduction.T.tocsr()
        self.logdet_weights = float(np.log(weights).sum())

    @classmethod
    def of_levels(
        cls, matrix: np.ndarray, codes: np.ndarray, z: np.ndarray, weights: np.ndarray
    ) -> "Spectrum":
        """K = Z matrix Zᵀ."""
        from scipy.sparse import csr_array

        sizes = np.sqrt(np.bincount(codes, weights * z * z))
        entries = weights * z / np.maximum(sizes, 1e-150)[codes]
        values, vectors = positive_part(matrix * np.outer(sizes, sizes))
        if len(codes) == len(sizes):  # nothing to reduce
            vectors = vectors.take(codes, axis=1)
            vectors *= entries
            return cls(values, vectors, None, weights)
        return cls(values, vectors, csr_array((entries, (codes, np.arange(len(codes))))), weights)

    @classmethod
    def of_root(cls, root: np.ndarray, weights: np.ndarray) -> "Spectrum":
        """K = rootᵀ root, for a root with no more rows than columns."""
        weighted = root * np.sqrt(weights)
        values, vectors = positive_part(weighted @ weighted.T)
        vectors = (vectors / np.sqrt(values)[:, None]) @ weighted
        vectors *= np.sqrt(weights)
        return cls(values, vectors, None, weights)

    def sum_by_effect(self, columns: np.ndarray) -> np.ndarray:
        reduced = columns.T if self._reduction is None else self._reduction @ columns.T
        return self._vectors @ reduced

    def spread(self, sums: np.ndarray) -> np.ndarray:
        """The transpose of `sum_by_effect`."""
        by_level = sums @ self._vectors
        return by_level if self._expansion is None else self._expansion @ by_level

    def images(self, x: np.ndarray) -> np.ndarray:
        """Kx, then W⁻¹x."""
        scaled = x / self.weights
        return np.column_stack(
            [self.spread(self.values * self.sum_by_effect(scaled)) / self.weights, scaled]
        )


class SpectralCovariance:
    """What a `CompositeCovariance` needs of its base."""

    def __init__(self, spectrum: Spectrum, tau: float) -> None:
        self._spectrum, self._kept = spectrum, 1 / (1 + tau * spectrum.values)
        self._taken = tau * spectrum.values * self._kept
        self._root = np.sqrt(self._taken)[:, None]
        self.logdet = -float(np.log(self._kept).sum()) - spectrum.logdet_weights

    def explained(self, sums: np.ndarray) -> np.ndarray:
        return self._root * sums

    def solve(self, x: np.ndarray, sums: np.ndarray | None = None) -> Solution:
        """Given the `sums` of x, this takes one pass over the eigenvectors instead of two."""
        weights = self._spectrum.weights
        sums = self._spectrum.sum_by_effect(x) if sums is None else sums
        solved = weights * x - self._spectrum.spread(self._taken * sums)
        quadratic = solved.dot(solved / weights) + (self._taken * self._kept).dot(sums**2)
        return Solution(solved, sums, float(quadratic))

    def traces(self) -> np.ndarray:
        return np.array([self._spectrum.values.dot(self._kept)])

    def slope_products(self, sums: np.ndarray) -> np.ndarray:
        """XᵀB⁻¹KB⁻¹X for this covariance B, from the columns' sums."""
        scaled = (np.sqrt(self._spectrum.values) * self._kept)[:, None] * sums
        return scaled.T @ scaled
