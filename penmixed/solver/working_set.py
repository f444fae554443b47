"""The columns that the β-step works on, and their products, which do not depend on θ."""

from collections.abc import Callable

import numpy as np

from penmixed.columns.array import add_columns
from penmixed.covariance.marginal import Covariance
from penmixed.solver.problem import Problem

_DUPLICATE_CORRELATION = 1 - 1e-12  # all that rounding takes from a copy in other units
TIED = 1e-9  # scores or costs this close, relatively, belong to such copies
# Products are taken over so many cells at a time, so that no second copy of X is made.
_CHUNK_CELLS = 200_000


class WorkingSet:
    """Ordered as the kernels expect: unpenalised columns, the response, penalised columns."""

    def __init__(
        self, problem: Problem, fetch: Callable[[np.ndarray], np.ndarray] | None = None
    ) -> None:
        """`fetch` gives stored columns sooner than their store would."""
        self._problem, self._fetch = problem, fetch or problem.columns.__getitem__
        space = problem.space
        self._head = np.vstack([problem.free, problem.target])
        self.start = len(self._head)
        self.columns = np.empty(0, dtype=np.int64)
        self.coef = np.zeros(self.start)
        self.coef[-1] = -1.0
        self.products = (self._head * space.weights) @ self._head.T
        self.sums = space.sum_by_effect(self._head)
        self.outside = np.isfinite(problem.operator.weights)
        # Stored columns are fetched once, and kept here.
        self._array, self._fetched = problem.columns.array, self._head[:0]

    def _source(self, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """An array that holds these members, and their rows in it."""
        if self._array is not None:
            return self._array, columns
        return self._fetched, np.arange(len(columns))

    def residual(self) -> np.ndarray:
        coef = -self.coef
        total = coef[: self.start].dot(self._head)
        add_columns(*self._source(self.columns), coef[self.start :], total)
        return total

    def gram(self, covariance: Covariance) -> np.ndarray:
        if covariance.space.lags or covariance.weights is not self._problem.space.weights:
            # The columns' products change with θ.
            return covariance.gram_of(self.block())
        return covariance.gram(self.products, self.sums)

    def block(self) -> np.ndarray:
        """A copy of the members, one per row."""
        data, places = self._source(self.columns)
        return np.concatenate([self._head, data[places]])

    def admit(self, newcomers: np.ndarray) -> None:
        """Add columns at zero, but never the duplicate of a member.

        Duplicates tie exactly, and would share a coefficient by the accidents of rounding.
        """
        space = self._problem.space
        newcomers = self._problem.operator.with_companions(newcomers)
        newcomers = newcomers[self.outside[newcomers]]
        self.outside[newcomers] = False
        columns, old = np.concatenate([self.columns, newcomers]), len(self.coef)
        if self._array is None:
            self._fetched = np.concatenate([self._fetched, self._fetch(newcomers)])
        size, (data, places) = old + len(newcomers), self._source(columns)
        products = np.zeros((size, size))
        products[:old, :old] = self.products
        stride = max(_CHUNK_CELLS // size, 256)
        for first in range(0, data.shape[1], stride):
            rows = slice(first, first + stride)
            chunk = np.concatenate([self._head[:, rows], data[places, rows]])
            products[old:] += (chunk[old:] * space.weights[rows]).dot(chunk.T)
        sums = np.empty((len(self.sums), size))
        sums[:, :old], width = (
            self.sums,
            max(max(_CHUNK_CELLS, space.block_cells) // data.shape[1], 1),
        )
        for first in range(0, len(newcomers), width):
            block = data[places[len(self.columns) + first :][:width]]
            sums[:, old + first : old + first + width] = space.sum_by_effect(block)
        products[:old, old:] = products[old:, :old].T
        self.columns, self.products, self.sums = columns, products, sums
        self.coef = np.concatenate([self.coef, np.zeros(len(newcomers))])
        self._drop_duplicates(len(newcomers))

    def _drop_duplicates(self, n_new: int) -> None:
        block = self.products[self.start :, self.start :]
        norms, first = np.sqrt(block.diagonal()), len(block) - n_new
        alike = np.abs(block[first:]) > (_DUPLICATE_CORRELATION * norms[first:, None]) * norms
        if np.count_nonzero(alike) <= n_new:
            return
        operator = self._problem.operator
        cost, exclusive = operator.weights[self.columns] / norms, operator.exclusive[self.columns]
        new, other = np.nonzero(alike)
        new += first
        tied = np.isclose(cost[new], cost[other], rtol=TIED, atol=0)
        beaten = np.where(tied, other < new, cost[other] < cost[new])
        kept = np.ones(len(block), dtype=bool)
        kept[new[beaten & exclusive[new] & exclusive[other]]] = False
        self._keep(kept)

    def dismiss(self, scores: np.ndarray, level: float) -> None:
        """Let go of members at zero that score below `level`, once they are worth the copying."""
        if len(self.coef) - np.count_nonzero(self.coef) <= 4:
            return
        idle = (scores[self.columns] < level) & (self.coef[self.start :] == 0)
        if np.count_nonzero(idle) > 4 + len(idle) // 8:
            self.outside[self.columns[idle]] = True
            self._keep(~idle)

    def _keep(self, kept: np.ndarray) -> None:
        positions = np.concatenate([np.arange(self.start), self.start + np.flatnonzero(kept)])
        self.columns, self.coef = self.columns[kept], self.coef[positions]
        self.products = self.products.take(positions, axis=0).take(positions, axis=1)
        self.sums = self.sums.take(positions, axis=1)
        if self._array is None:
            self._fetched = self._fetched[kept]

    def assign(self, columns: np.ndarray, coef: np.ndarray) -> None:
        """Set the penalised coefficients: these values, and zero elsewhere."""
        self.admit(np.sort(columns))
        dense = np.zeros(len(self.outside))
        dense[columns] = coef
        self.coef[self.start :] = dense[self.columns]

    def restrict(self, columns: np.ndarray) -> None:
        """Make these the only members; those that were members keep their coefficients."""
        wanted = np.zeros(len(self.outside), dtype=bool)
        wanted[columns] = True
        if not (kept := wanted[self.columns]).all():
            self._keep(kept)
        self.outside = np.isfinite(self._problem.operator.weights)
        self.outside[self.columns] = False
        if len(self.columns) < len(columns):
            self.admit(np.sort(columns))
