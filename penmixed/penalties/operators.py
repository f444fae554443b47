"""Penalties bound to a problem's columns: the entry scores, and the β-step."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from penmixed.penalties import kernels

_MAX_SWEEPS = 100_000
# Multiplications per kernel call. Python sees Ctrl-C only between calls.
_WORK_PER_CALL = 300_000_000


class Operator(ABC):
    is_concave = False

    def __init__(self, weights: np.ndarray, exclusive: np.ndarray) -> None:
        self.weights = weights  # slope of the penalty at zero, per unit of μ
        self.exclusive = exclusive  # columns of which a duplicate adds nothing
        self._reciprocals = 1 / weights

    def scores(self, slopes: np.ndarray) -> np.ndarray:
        """For each column, the μ below which it leaves zero, given XᵀH⁻¹r."""
        return np.abs(slopes) * self._reciprocals

    def with_companions(self, columns: np.ndarray) -> np.ndarray:
        """The columns, sorted, and those that must enter the working set with them."""
        return columns

    def minimize(
        self, gram: np.ndarray, coef: np.ndarray, columns: np.ndarray, mu: float, tolerance: float
    ) -> tuple[float, bool]:
        """Update the last entries of `coef` in place; return the penalty and whether KKT holds."""
        sweeps = min(2 + _WORK_PER_CALL // (1 + len(columns)) ** 2, _MAX_SWEEPS)
        for _ in range(_MAX_SWEEPS // sweeps):
            penalty, optimal = self._descend(gram, coef, columns, mu, tolerance, sweeps)
            if optimal:
                break
        return penalty, optimal

    @abstractmethod
    def value(self, coef: np.ndarray, columns: np.ndarray, mu: float) -> float:
        """The penalty on these coefficients of these columns."""

    @abstractmethod
    def _descend(
        self,
        gram: np.ndarray,
        coef: np.ndarray,
        columns: np.ndarray,
        mu: float,
        tolerance: float,
        sweeps: int,
    ) -> tuple[float, bool]: ...


class SeparableOperator(Operator):
    """A penalty whose derivative is piecewise linear; `kernels.descend` defines the pieces."""

    def __init__(
        self,
        weights: np.ndarray,
        curvatures: np.ndarray,
        pieces: Sequence[tuple[float, float, float]],
        *,
        ridge: bool = False,
    ) -> None:
        super().__init__(weights, np.full(len(weights), not ridge))
        self._curvatures, self._pieces = curvatures, np.array(pieces, dtype=float)
        self.is_concave = any(bend < 0 for _, bend, _ in pieces)
        self._ridge = ridge  # the curvature is proportional to μ

    def value(self, coef: np.ndarray, columns: np.ndarray, mu: float) -> float:
        if not len(columns) or mu == 0:
            return 0.0
        sizes, taus, bends = np.abs(coef), mu * self.weights[columns], self._curvatures[columns]
        total, low = 0.0, 0 * sizes
        for slope, bend, end in self._pieces.tolist():
            high = sizes if end == math.inf else np.minimum(sizes, end * taus / bends)
            bend *= mu if self._ridge else 1.0
            total, low = (
                total + (high - low).dot(slope * taus + bend / 2 * bends * (high + low)),
                high,
            )
        return float(total)

    def _descend(
        self,
        gram: np.ndarray,
        coef: np.ndarray,
        columns: np.ndarray,
        mu: float,
        tolerance: float,
        sweeps: int,
    ) -> tuple[float, bool]:
        pieces = self._pieces * [1, mu, 1] if self._ridge else self._pieces
        work, numbers = np.zeros((len(gram) + 4, len(gram))), np.zeros((2, len(gram)), np.int64)
        weights, curvatures = self.weights, self._curvatures
        return kernels.descend(
            gram, coef, columns, weights, curvatures, mu, pieces, tolerance, sweeps, work, numbers
        )


class GroupOperator(Operator):
    """μ Σ ‖weights ∘ β‖₂ over groups, whose columns are adjacent."""

    def __init__(self, weights: np.ndarray, groups: np.ndarray, alone: np.ndarray) -> None:
        super().__init__(weights, alone)
        self._groups, self._candidate = groups, np.isfinite(weights)

    def scores(self, slopes: np.ndarray) -> np.ndarray:
        norms = np.sqrt(np.bincount(self._groups, (slopes * self._reciprocals) ** 2))
        return norms[self._groups] * self._candidate

    def value(self, coef: np.ndarray, columns: np.ndarray, mu: float) -> float:
        squares = np.bincount(self._groups[columns], (coef * self.weights[columns]) ** 2)
        return mu * float(np.sqrt(squares).sum()) if len(columns) else 0.0

    def with_companions(self, columns: np.ndarray) -> np.ndarray:
        return np.flatnonzero(np.isin(self._groups, self._groups[columns]) & self._candidate)

    def _descend(
        self,
        gram: np.ndarray,
        coef: np.ndarray,
        columns: np.ndarray,
        mu: float,
        tolerance: float,
        sweeps: int,
    ) -> tuple[float, bool]:
        start = len(gram) - len(columns)
        weights = self.weights[columns]
        block = gram[start:, start:] / np.outer(weights, weights)
        linear, scaled = gram[start - 1, start:] / weights, coef[start:] * weights
        bounds = np.flatnonzero(np.diff(self._groups[columns], prepend=-1, append=-1))
        # The norm is the same in any orthonormal basis; take the one that decouples each group.
        spans = [slice(a, b) for a, b in pairwise(bounds) if b - a > 1]
        rotations = [np.linalg.eigh(block[span, span])[1] for span in spans]
        for span, rotation in zip(spans, rotations, strict=True):
            block[span] = rotation.T @ block[span]
            block[:, span] = block[:, span] @ rotation
            linear[span], scaled[span] = linear[span] @ rotation, scaled[span] @ rotation
        slope, pull = linear - block @ scaled, np.empty(len(scaled))
        optimal = kernels.descend_groups(block, slope, scaled, pull, bounds, mu, tolerance, sweeps)
        for span, rotation in zip(spans, rotations, strict=True):
            scaled[span] = rotation @ scaled[span]
        coef[start:] = scaled / weights
        return mu * float(np.sqrt(np.add.reduceat(scaled**2, bounds[:-1])).sum()), optimal
