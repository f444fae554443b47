"""Dense algebra with B = I + S, for blocks S = Σ K ∘ aaᵀ that are positive semi-definite.

Vectors are rows. What depends on S alone keeps its relative precision as a row of S vanishes.
"""

import math
from functools import cached_property

import numpy as np
from scipy.linalg import blas, lapack

# Pairs of K, as blocks × size × size, and a, as blocks × size.
Summands = list[tuple[np.ndarray, np.ndarray]]

# The largest relative change of a weight for which a factorisation still serves: to solve by
# iteration, and to expand the determinant and the inverse's diagonal about it.
_ITERABLE, _EXPANDABLE = 0.3, 0.01
# A bound on what the expansion leaves out of the shares, as a root mean square. It moves an
# estimate by less than the solver's tolerance, a millionth of a standard error.
_REMAINDER = 2e-8
_PASS = 12  # one pass over a matrix takes as long as its product with so many vectors


def _summed(summands: Summands) -> np.ndarray:
    total = None
    for matrix, a in summands:
        term = matrix * a[:, :, None]
        term *= a[:, None, :]
        total = term if total is None else np.add(total, term, out=total)
    assert total is not None
    return total


def _diagonal(stack: np.ndarray) -> np.ndarray:
    """A view that can be written to."""
    return np.einsum("...ii->...i", stack)


def _off_diagonal_squares(stack: np.ndarray, subscripts: str) -> np.ndarray:
    kept = _diagonal(stack).copy()
    _diagonal(stack)[:] = 0.0
    squares = np.einsum(subscripts, stack, stack)
    _diagonal(stack)[:] = kept
    return squares


def _shares(own: np.ndarray, lower: np.ndarray, inverted: np.ndarray) -> np.ndarray:
    """The diagonal of I − B⁻¹ from that of S, L and L⁻¹, with no subtraction from one."""
    pivots = own - _off_diagonal_squares(lower, "...ij,...ij->...i")
    return pivots / (1 + pivots) - _off_diagonal_squares(inverted, "...ij,...ij->...j")


class Stack:
    """Many small blocks of one size."""

    def __init__(self, summands: Summands) -> None:
        total = _summed(summands)
        self._own = _diagonal(total).copy()
        _diagonal(total)[:] += 1.0
        try:
            self._lower = np.linalg.cholesky(total)
            self._inverted = np.linalg.inv(self._lower)
        except np.linalg.LinAlgError:
            self._lower = self._inverted = np.full(total.shape, np.nan)
        self.logdet = 2 * float(np.log(_diagonal(self._lower)).sum())

    def solve(self, x: np.ndarray) -> np.ndarray:
        by_block = x.reshape(len(x), *self._own.shape).transpose(1, 0, 2)
        solved = by_block @ self._inverted.transpose(0, 2, 1) @ self._inverted
        return solved.transpose(1, 0, 2).reshape(x.shape)

    @property
    def shares(self) -> np.ndarray:
        return _shares(self._own, self._lower, self._inverted).ravel()

    def forms(self, matrix: np.ndarray, x: np.ndarray) -> np.ndarray:
        """x (B⁻¹ ∘ matrix) xᵀ."""
        by_block = x.reshape(len(x), *self._own.shape).transpose(1, 0, 2)
        middle = (self._inverted.transpose(0, 2, 1) @ self._inverted) * matrix
        return (by_block @ middle @ by_block.transpose(0, 2, 1)).sum(axis=0)


class Factored:
    """One large block. Every a is proportional to the root of the `weights`."""

    def __init__(self, summands: Summands, weights: np.ndarray) -> None:
        total, self.weights = _summed(summands)[0].T, weights
        self._own = total.diagonal().copy()
        _diagonal(total)[:] += 1.0
        self._lower, failed = lapack.dpotrf(total, lower=1, overwrite_a=1)
        if failed:
            self._lower.fill(np.nan)
        self.logdet = 2 * float(np.log(self._lower.diagonal()).sum())

    def solve(self, x: np.ndarray) -> np.ndarray:
        if len(x) != 1:
            return lapack.dpotrs(self._lower, x.T, lower=1)[0].T if len(x) else x
        half = blas.dtrsv(self._lower, x[0], lower=1)
        return blas.dtrsv(self._lower, half, lower=1, trans=1)[None]

    def solve_small(self, x: np.ndarray) -> np.ndarray:
        """For a correction, which needs fewer digits: one pass, if the inverse is at hand."""
        if not len(x) or "_inverse" not in vars(self):
            return self.solve(x)
        if len(x) > 1:
            return blas.dsymm(1.0, self._inverse, x.T, lower=1).T
        return blas.dsymv(1.0, self._inverse, x[0], lower=1)[None]

    @cached_property
    def shares(self) -> np.ndarray:
        self._inverted = lapack.dtrtri(self._lower, lower=1)[0]
        return _shares(self._own, self._lower, self._inverted)

    @cached_property
    def _inverse(self) -> np.ndarray:
        """Its lower triangle, in the memory of L⁻¹."""
        _ = self.shares
        return lapack.dlauum(self._inverted, lower=1, overwrite_c=1)[0]

    @cached_property
    def _couplings(self) -> np.ndarray:
        squares = np.square(self._inverse)
        _diagonal(squares)[:] = 0.0
        return squares

    def coupled(self, x: np.ndarray) -> np.ndarray:
        """The product with the squares of B⁻¹ off its diagonal."""
        return blas.dsymv(1.0, self._couplings, x, lower=1)

    def forms(self, matrix: np.ndarray, x: np.ndarray) -> np.ndarray:
        return blas.dsymm(1.0, self._inverse * matrix[0].T, x.T, lower=1).T @ x.T


class Block:
    """One large block, factorised only if the `anchor`, which has other weights, will not do."""

    def __init__(self, summands: Summands, weights: np.ndarray, anchor: Factored | None) -> None:
        self._summands, self._weights, self.anchor = summands, weights, anchor
        self._change = weights / anchor.weights - 1 if anchor else np.full(len(weights), np.inf)
        self._distance = float(np.abs(self._change).max())

    def _factored(self) -> Factored:
        if self.anchor is None or self._distance != 0:
            self.anchor, self._distance = Factored(self._summands, self._weights), 0.0
        return self.anchor

    def solve(self, x: np.ndarray) -> np.ndarray:
        """B = E(B₀ + Γ)E for diagonal E and Γ, so each turn gains a factor of the largest |Γ|."""
        if self.anchor is None or not 0 < self._distance < _ITERABLE:
            return self._factored().solve(x)
        gaps, scale = -self._change / (1 + self._change), np.sqrt(1 + self._change)
        turns = math.ceil(math.log(1e-15) / math.log(np.abs(gaps).max()))
        if 6 * turns * max(len(x), _PASS) > 2 * len(gaps):
            return self._factored().solve(x)
        solved = term = self.anchor.solve(x / scale)
        for _ in range(turns - 1):
            term = self.anchor.solve_small(-gaps * term)
            solved = solved + term
        return solved / scale

    @cached_property
    def _determinant_and_shares(self) -> tuple[float, np.ndarray]:
        anchor, change = self.anchor, self._change
        if anchor is not None and 0 < self._distance < _EXPANDABLE:
            # Exact in the diagonal of B₀⁻¹, and of second order in the rest.
            remainder = self._distance * anchor.coupled(np.abs(change))
            if math.sqrt(np.mean(remainder**2)) < _REMAINDER:
                own, others = anchor.shares * change, anchor.coupled(change)
                logdet = anchor.logdet + float(np.log1p(own).sum() - change @ others / 2)
                return logdet, (1 + change) * (anchor.shares / (1 + own) - others)
        return self._factored().logdet, self._factored().shares

    @property
    def logdet(self) -> float:
        return self._determinant_and_shares[0]

    @property
    def shares(self) -> np.ndarray:
        return self._determinant_and_shares[1]

    def forms(self, matrix: np.ndarray, x: np.ndarray) -> np.ndarray:
        return self._factored().forms(matrix, x)
