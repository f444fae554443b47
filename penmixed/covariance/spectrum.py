"""W⁻¹ + τK for one known matrix K. After one eigendecomposition, any τ costs a product."""

import math
from typing import Any

import numpy as np
from scipy.linalg import eigh

from penmixed.covariance.marginal import Solution

# Eigenvalues this far below the largest are the rounding noise of a singular matrix.
_RANK_TOLERANCE = 1e-11
# A sparse product pays for a matrix of so many cells, if at most this share of them is filled.
_MIN_SPARSE_CELLS, _MAX_FILL = 40_000, 0.05


def families(matrix: np.ndarray) -> np.ndarray:
    """For each level, the first of those that a chain of non-zero entries links it to."""
    found = np.full(len(matrix), -1)
    for first in range(len(matrix)):
        reached = [first] if found[first] < 0 else []
        while len(reached):
            found[reached] = first
            linked = np.zeros(len(matrix), dtype=bool)
            for level in reached:
                linked |= matrix[level] != 0
            reached = np.flatnonzero(linked & (found < 0)).tolist()
    return found


def compact(matrix: Any) -> Any:
    """Sparse if products are then quicker, and otherwise dense."""
    from scipy.sparse import csr_array

    filled = np.count_nonzero(matrix) if isinstance(matrix, np.ndarray) else matrix.nnz
    return csr_array(matrix) if _is_sparse(int(filled), math.prod(matrix.shape)) else dense(matrix)


def _is_sparse(filled: int, cells: int) -> bool:
    return cells >= _MIN_SPARSE_CELLS and filled <= _MAX_FILL * cells


def dense(matrix: Any) -> np.ndarray:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def scaled_rows(matrix: Any, factors: np.ndarray) -> Any:
    """Of a dense matrix, or one of compressed rows."""
    if isinstance(matrix, np.ndarray):
        return factors[:, None] * matrix
    scaled = matrix.copy()
    scaled.data *= np.repeat(factors, np.diff(matrix.indptr))
    return scaled


def positive_part(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues that are not zero, and their vectors as rows. `matrix` is overwritten."""
    values, vectors = eigh(matrix.T, overwrite_a=True, check_finite=False, driver="evd")
    first = np.searchsorted(values, _RANK_TOLERANCE * max(values[-1], 1e-300))
    return values[first:], np.ascontiguousarray(vectors.T[first:])


def matrix_root(matrix: np.ndarray) -> np.ndarray:
    """R with RᵀR = `matrix`, which is overwritten."""
    values, vectors = positive_part(matrix)
    return vectors * np.sqrt(values)[:, None]


def _by_families(matrix: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, Any]:
    """`positive_part` of the matrix scaled by `sizes`. Small families leave the vectors sparse."""
    from scipy.sparse import block_diag, csr_array

    counts = np.bincount(family := families(matrix))
    if not _is_sparse(counts.dot(counts), matrix.size):
        return positive_part(matrix * np.outer(sizes, sizes))
    order = family.argsort(kind="stable")
    parts = [
        np.linalg.eigh(matrix[np.ix_(own, own)] * np.outer(sizes[own], sizes[own]))
        for own in np.split(order, counts[counts > 0].cumsum()[:-1])
    ]
    values = np.concatenate([part[0] for part in parts])
    kept = np.flatnonzero(values >= _RANK_TOLERANCE * max(values.max(), 1e-300))
    vectors = csr_array(block_diag([csr_array(part[1].T) for part in parts]))
    return values[kept], vectors[kept][:, order.argsort()]


class Spectrum:
    """W^½ K W^½ = Q diag(values) Qᵀ, where QᵀW^½ is `vectors` times any sparse `reduction`."""

    def __init__(
        self, values: np.ndarray, vectors: Any, reduction: Any, weights: np.ndarray
    ) -> None:
        self.values, self.weights = values, weights
        self._vectors, self._reduction = vectors, reduction
        # Kept, since SciPy would build it anew for each product from the left.
        self._expansion = None if reduction is None else reduction.T.tocsr()
        self._transposed = vectors.T
        self.logdet_weights = float(np.log(weights).sum())

    @classmethod
    def of_levels(
        cls, matrix: np.ndarray, codes: np.ndarray, z: np.ndarray, weights: np.ndarray
    ) -> "Spectrum":
        """K = Z matrix Zᵀ."""
        from scipy.sparse import csr_array

        sizes = np.sqrt(np.bincount(codes, weights * z * z))
        entries = weights * z / np.maximum(sizes, 1e-150)[codes]
        values, vectors = _by_families(matrix, sizes)
        if len(codes) == len(sizes) and isinstance(vectors, np.ndarray):  # nothing to reduce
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

    def sum_by_effect(self, columns: Any) -> Any:
        """Sparse only if the columns and the eigenvectors both are."""
        reduced = columns.T if self._reduction is None else self._reduction @ columns.T
        return self._vectors @ reduced

    def spread(self, sums: np.ndarray) -> np.ndarray:
        """The transpose of `sum_by_effect`."""
        by_level = self._transposed @ sums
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
        self._root = np.sqrt(self._taken)
        self.logdet = -float(np.log(self._kept).sum()) - spectrum.logdet_weights

    def explained(self, sums: Any) -> Any:
        return scaled_rows(sums, self._root)

    def solve(self, x: np.ndarray, sums: np.ndarray | None = None) -> Solution:
        """Given the `sums` of x, this takes one pass over the eigenvectors instead of two."""
        weights = self._spectrum.weights
        sums = self._spectrum.sum_by_effect(x) if sums is None else sums
        solved = weights * x - self._spectrum.spread(self._taken * sums)
        quadratic = solved.dot(solved / weights) + (self._taken * self._kept).dot(sums**2)
        return Solution(solved, sums, float(quadratic))

    def traces(self) -> np.ndarray:
        return np.array([self._spectrum.values.dot(self._kept)])

    def slope_products(self, sums: Any) -> Any:
        """XᵀB⁻¹KB⁻¹X for this covariance B, from the columns' sums."""
        scaled = scaled_rows(sums, np.sqrt(self._spectrum.values) * self._kept)
        return scaled.T @ scaled
