"""The residual of one column after a lasso on the others, in the inner product of H⁻¹."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from penmixed.covariance.marginal import Covariance, Solution
from penmixed.design.data import Design
from penmixed.design.scaling import Scaling
from penmixed.inference.lassos import Found, Frame, ImplicitFrame, WhiteFrame, lassos
from penmixed.penalties.operators import SeparableOperator
from penmixed.runtime.parallel import spans

# The penalty is this share of √(2 log p / n), times the size of z. It follows z down, as in the
# scaled lasso. A heavier one gives intervals that cover too seldom among correlated columns.
PENALTY_SHARE = 0.25
# Up to this many rows, a dense root of H⁻¹ is cheap. It pays from about so many columns on.
_MAX_WHITENED_ROWS, _MIN_WHITENED_TARGETS = 500, 32
_BATCH, _BATCH_CELLS = 128, 4_000_000  # lassos that share their passes over X

Residual = tuple[np.ndarray, Solution, float]


class _Column(NamedTuple):
    target: np.ndarray  # what the other free columns leave of it
    basis: np.ndarray  # of those
    solved_basis: np.ndarray
    unit: float
    means: np.ndarray | None


class Nodewise:
    """The columns `free` are not penalised."""

    def __init__(self, design: Design, covariance: Covariance, free: np.ndarray) -> None:
        self._design, self._covariance = design, covariance
        self.scaling = scaling = Scaling(design.restricted_to(free))
        self._x = scaling.columns_for(design.is_penalized)
        solved = np.array([covariance.solve(column).solved for column in scaling.basis])
        root = np.linalg.cholesky(solved.reshape(scaling.basis.shape) @ scaling.basis.T)
        self._to_orthonormal = np.linalg.inv(root)
        self._basis = self._to_orthonormal @ scaling.basis
        self._solved_basis = self._to_orthonormal @ solved.reshape(scaling.basis.shape)
        self.norms = np.sqrt(np.maximum(covariance.squares(self._x), 0))
        is_candidate = design.is_penalized & (self.norms > 0)
        is_candidate[free] = False
        weights = np.where(is_candidate, self.norms, np.inf)
        self._operator = SeparableOperator(weights, np.ones(len(weights)), [(1, 0, math.inf)])
        count = int(np.isfinite(design.penalty_factor).sum())
        self._level = PENALTY_SHARE * math.sqrt(2 * math.log(max(count, 2)) / design.n_rows)

    def _apart(self, j: int) -> _Column:
        scaling, basis, solved_basis = self.scaling, self._basis, self._solved_basis
        if not len(own := np.flatnonzero(scaling.free == j)):
            target = self._x[j] - (solved_basis @ self._x[j]) @ basis
            return _Column(target, basis, solved_basis, float(scaling.units[j]), None)
        # In the orthonormal basis, this direction is all of column j that the others lack.
        dual = self._to_orthonormal @ scaling.free_map[own[0]]
        turn = np.eye(len(dual)) - np.outer(dual, dual / dual.dot(dual))
        target, means = dual @ basis / dual.dot(dual), scaling.absorbed_means(own[0])
        return _Column(target, turn @ basis, turn @ solved_basis, 1.0, means)

    def adopted(self, j: int, values: np.ndarray) -> Residual:
        """As `residuals`, for a z that was found in another inner product."""
        target, basis, solved_basis, unit, _ = self._apart(j)
        z = self._covariance.solve(values := values - (solved_basis @ values) @ basis)
        return values, z, float(z.solved @ target) * unit

    def residuals(self, columns: np.ndarray) -> Iterator[tuple[int, Residual | None]]:
        """For each column j, in any order: z, H⁻¹z, and zᵀH⁻¹xⱼ in the data's units.

        None if other columns duplicate column j.
        """
        is_free = np.isin(columns, self.scaling.free)
        for j in columns[is_free].tolist():
            target, basis, solved_basis, _, means = self._apart(j)
            own = ImplicitFrame(self._x, self._covariance, basis, solved_basis, target, means)
            [found] = lassos(own, self._operator, self._level, [(j, target)])
            yield (
                j,
                self._checked(found, target, target - found.coef @ own.rows(found.members), 1.0),
            )
        shared = ImplicitFrame(self._x, self._covariance, self._basis, self._solved_basis)
        frame: Frame = shared
        others, (p, n) = columns[~is_free], self._x.shape
        if n <= _MAX_WHITENED_ROWS and len(others) >= _MIN_WHITENED_TARGETS:
            frame = WhiteFrame(shared, self._operator.weights)
        for batch in spans(len(others), min(_BATCH, _BATCH_CELLS // max(p, n))):
            targets = shared.rows(which := others[batch])
            has_rest = np.abs(targets).max(axis=1) > 1e-7
            yield from ((j, None) for j in which[~has_rest].tolist())
            targets, which = targets[has_rest], which[has_rest]
            tasks = list(zip(which.tolist(), frame.rows(which), strict=True))
            fits = lassos(frame, self._operator, self._level, tasks)
            for found, target in zip(fits, targets, strict=True):
                values = target - shared.projected(found.coef.dot(self._x[found.members]))
                unit = float(self.scaling.units[found.column])
                yield found.column, self._checked(found, target, values, unit)

    def _checked(
        self, found: Found, target: np.ndarray, values: np.ndarray, unit: float
    ) -> Residual | None:
        z, j = self._covariance.solve(values), found.column
        leverage = float(z.solved.dot(target)) * unit
        # KKT bounds z's product with every other column by this; a duplicate meets the bound.
        if not leverage > found.mu * self.norms[j] * self._design.spread[j] * (1 + 1e-6):
            return None
        return values, z, leverage

    def including(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """An orthonormal basis of the free columns and z, and z's coordinates in it."""
        within = self._solved_basis @ z
        rest = z - within @ self._basis
        size = math.sqrt(max(self._covariance.solve(rest).quadratic, 0))
        if size <= 1e-7 * np.linalg.norm(within):
            return self._basis, within
        return np.vstack([self._basis, rest / size]), np.append(within, size)
