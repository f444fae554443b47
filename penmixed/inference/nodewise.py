"""The residual of one column after a lasso on the others, in the inner product of H⁻¹."""

import math
from typing import NamedTuple

import numpy as np

from penmixed.covariance.marginal import Covariance, Solution
from penmixed.design.data import Design
from penmixed.design.scaling import Scaling
from penmixed.penalties.operators import SeparableOperator

# The penalty is this share of √(2 log p / n), times the size of z. It follows z down, as in the
# scaled lasso. A heavier one gives intervals that cover too seldom among correlated columns.
PENALTY_SHARE = 0.25
ROUNDS = 2
_ADMITTED = 25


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

    def adopted(self, j: int, values: np.ndarray) -> tuple[np.ndarray, Solution, float]:
        """As `residual`, for a z that was found in another inner product."""
        target, basis, solved_basis, unit, _ = self._apart(j)
        z = self._covariance.solve(values := values - (solved_basis @ values) @ basis)
        return values, z, float(z.solved @ target) * unit

    def residual(self, j: int) -> tuple[np.ndarray, Solution, float] | None:
        """z, H⁻¹z, and zᵀH⁻¹xⱼ in the data's units; None if other columns duplicate column j."""
        target, basis, solved_basis, unit, means = self._apart(j)
        if j not in self.scaling.free and not np.abs(target).max() > 1e-7:
            return None
        values, z, mu = self._lasso(j, target, basis, solved_basis, means)
        leverage = float(z.solved @ target)
        # KKT bounds z's product with every other column by this; a duplicate meets the bound.
        if not leverage * unit > mu * self.norms[j] * self._design.spread[j] * (1 + 1e-6):
            return None
        return values, z, leverage * unit

    def including(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """An orthonormal basis of the free columns and z, and z's coordinates in it."""
        within = self._solved_basis @ z
        rest = z - within @ self._basis
        size = math.sqrt(max(self._covariance.solve(rest).quadratic, 0))
        if size <= 1e-7 * np.linalg.norm(within):
            return self._basis, within
        return np.vstack([self._basis, rest / size]), np.append(within, size)

    def _lasso(
        self,
        j: int,
        target: np.ndarray,
        basis: np.ndarray,
        solved_basis: np.ndarray,
        means: np.ndarray | None,
    ) -> tuple[np.ndarray, Solution, float]:
        """Each column in the data's own origin holds `means` times the target, if that is given."""
        covariance, operator = self._covariance, self._operator

        def rescored(z: Solution) -> np.ndarray:
            slopes = self._x.dot(z.solved)
            return operator.scores(
                slopes if means is None else slopes + means * z.solved.dot(target)
            )

        z, block, coef = covariance.solve(target), target[None], np.array([-1.0])
        members, scores, mu, values = np.empty(0, dtype=np.int64), rescored(z), 0.0, target
        for _ in range(ROUNDS):
            mu, is_new = self._level * math.sqrt(z.quadratic), True
            while True:
                scores[j] = scores[members] = 0.0
                newcomers = np.flatnonzero(scores > mu * (1 + 1e-7))
                if not (len(newcomers) or (is_new and len(members))):
                    break
                if len(newcomers) > (room := _ADMITTED + len(members)):
                    newcomers = newcomers[np.argpartition(-scores[newcomers], room)[:room]]
                added = self._x[newcomers]
                added = added if means is None else added + np.outer(means[newcomers], target)
                block = np.concatenate([block, added - (added @ solved_basis.T) @ basis])
                members, is_new = np.concatenate([members, newcomers]), False
                coef = np.concatenate([coef, np.zeros(len(newcomers))])
                tolerance = 1e-8 * math.sqrt(z.quadratic)
                operator.minimize(covariance.gram_of(block), coef, members, mu, tolerance)
                z = covariance.solve(values := -coef.dot(block))
                scores = rescored(z)
                kept = np.append(True, scores[members] > 0.9 * mu)
                block, coef, members = block[kept], coef[kept], members[kept[1:]]
        return values, z, mu
