"""The levels of a design: which columns vary only between the groups of a factor.

Such a column has as many replicates as there are groups, however many rows there are.
"""

import copy
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from penmixed.design.data import Design, RandomFactor

# A column with this share of its variance at a level competes with that level's random effects.
MOSTLY = 0.9
_WHOLLY = 1 - 1e-10
_BLOCK_CELLS = 1_000_000


class Strata:
    """One factor's strata: the groups' means, and what its random slopes add to those."""

    def __init__(self, design: Design, factor: RandomFactor) -> None:
        self._design, self.factor = design, factor
        self._numbers: np.ndarray | None = None
        self._sizes = np.bincount(factor.codes)
        self._starts = np.cumsum(self._sizes) - self._sizes

    @cached_property
    def _order(self) -> np.ndarray:
        return self.factor.codes.argsort(kind="stable")

    def narrowed(self, kept: np.ndarray) -> "Strata":
        """For columns that are known by their position in `kept`."""
        strata = copy.copy(self)
        strata._numbers = kept
        return strata

    @cached_property
    def _slopes(self) -> list[np.ndarray]:
        """The random columns by sorted row, centred and orthonormal within each group."""
        basis = [np.repeat(self._sizes**-0.5, self._sizes)]
        for column in self.factor.values[self._order].T:
            floor = 1e-18 * self._by_row(column**2)
            for earlier in basis:
                column = column - earlier * self._by_row(earlier * column)
            squares = self._by_row(column**2)
            if (varies := squares > floor).any():
                basis.append(column / np.sqrt(np.where(varies, squares, np.inf)))
        return basis[1:]

    def _by_row(self, values: np.ndarray) -> np.ndarray:
        return np.repeat(np.add.reduceat(values, self._starts), self._sizes)

    @property
    def ranks(self) -> tuple[int, int]:
        """The dimensions of the means and of the slopes."""
        return len(self._sizes), round(sum(float(slope @ slope) for slope in self._slopes))

    def _blocks(self, columns: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        columns = columns if self._numbers is None else self._numbers[columns]
        width = max(_BLOCK_CELLS // self._design.n_rows, 1)
        for first in range(0, len(columns), width):
            span = slice(first, first + width)
            yield span, self._design.x[columns[span]].take(self._order, axis=1)

    def shares(self, columns: np.ndarray, *, slopes: bool = False) -> np.ndarray:
        """The share of each column's variance in the means, and in the means and slopes."""
        shares = np.zeros((2, len(columns)))
        for span, block in self._blocks(columns):
            shares[:, span] = np.add.reduceat(block, self._starts, axis=1) ** 2 @ (1 / self._sizes)
            for slope in self._slopes if slopes else ():
                sums = np.add.reduceat(block * slope, self._starts, axis=1)
                shares[1, span] += np.einsum("ij,ij->i", sums, sums)
        return shares / max(self._design.n_rows - 1, 1)

    def classify(self, columns: np.ndarray) -> np.ndarray:
        """0 for a column that lies mostly in the means, 1 in the slopes, and 2 for the rest."""
        return (self.shares(columns, slopes=True) < MOSTLY).sum(axis=0)


def constant_within(design: Design, columns: np.ndarray) -> np.ndarray:
    """For each column, the coarsest factor within whose groups it is constant, or -1."""
    found, own = np.full(len(columns), -1), columns < design.x.n_head
    found[~own] = design.x.levels[columns[~own] - design.x.n_head]
    for k in finest_first(design):
        shares = Strata(design, design.factors[k]).shares(columns[own])[0]
        found[np.flatnonzero(own)[shares > _WHOLLY]] = k
    return found


def finest_first(design: Design) -> list[int]:
    """The factors that have several rows per level."""
    grouping = [k for k, factor in enumerate(design.factors) if factor.n_levels < design.n_rows]
    return sorted(grouping, key=lambda k: -design.factors[k].n_levels)
