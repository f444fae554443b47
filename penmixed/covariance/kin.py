"""A factor whose levels may be related: its matrix's root, and products with its columns of Z."""

from typing import Any, NamedTuple

import numpy as np

from penmixed.covariance.spectrum import matrix_root


def family_root(matrix: np.ndarray, family: np.ndarray) -> Any:
    """R, sparse if the families are small. `matrix` becomes RᵀR, from which rounding parts it."""
    from scipy.sparse import block_diag, csr_array

    if not family.any():
        root = matrix_root(matrix)
        matrix[:] = root.T @ root
        return root
    order, roots = family.argsort(kind="stable"), []
    for members in np.split(order, np.flatnonzero(np.diff(family[order])) + 1):
        roots.append(root := matrix_root(matrix[np.ix_(members, members)]))
        matrix[np.ix_(members, members)] = root.T @ root
    whole = csr_array(block_diag(roots))[:, order.argsort()]
    return whole.toarray() if 4 * whole.nnz > matrix.size else whole


class Loadings(NamedTuple):
    """U for a factor whose part of H is U(Ψ ⊗ I)Uᵀ."""

    codes: np.ndarray
    n_levels: int
    z: np.ndarray  # effects × rows
    root: Any  # of the known matrix, or None
    columns: np.ndarray  # of the space's Z

    @property
    def rank(self) -> int:
        return self.n_levels if self.root is None else self.root.shape[0]

    def take(self, rows: np.ndarray) -> "Loadings":
        return self._replace(codes=self.codes[rows], z=self.z[:, rows])

    def gather(self, x: np.ndarray) -> np.ndarray:
        """Uᵀx, as effects × rank."""
        sums = np.array([np.bincount(self.codes, z * x, self.n_levels) for z in self.z])
        return sums if self.root is None else (self.root @ sums.T).T

    def by_row(self, effects: np.ndarray) -> np.ndarray:
        """From effects × rank to each row's own effects."""
        return (effects if self.root is None else effects @ self.root)[:, self.codes]

    def forms(self, x: np.ndarray) -> np.ndarray:
        """Σ (Uᵀx)(Uᵀx)ᵀ over the rows of `x`, as effects × effects."""
        from scipy.sparse import csc_array

        places, shape = (self.codes, np.arange(len(self.codes) + 1)), (self.n_levels, x.shape[1])
        sums = [csc_array((z, *places), shape) @ x.T for z in self.z]
        flat = np.array([(s if self.root is None else self.root @ s).ravel() for s in sums])
        return flat @ flat.T

    def dense(self, turn: np.ndarray) -> np.ndarray:
        """(UΛ)ᵀ for this Λ, effect by effect."""
        if self.root is None:
            by_row = np.arange(self.n_levels)[:, None] == self.codes
        else:
            root = self.root if isinstance(self.root, np.ndarray) else self.root.toarray()
            by_row = root[:, self.codes]
        return np.vstack([by_row * z for z in turn.T @ self.z])
