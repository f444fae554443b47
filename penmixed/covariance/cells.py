"""W⁻¹ + ZΨZᵀ at any weights, as dense blocks among the cells: the distinct rows of Z.

Rows of one cell differ only by their noise, and unrelated families have blocks of their own.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from penmixed.covariance.blocks import Block, Stack
from penmixed.covariance.kin import Loadings
from penmixed.covariance.marginal import Solution
from penmixed.design.data import RandomFactor

_STACKED = 48  # larger blocks are faster one at a time


class Partition(NamedTuple):
    """Cells are numbered block by block, from the smallest block up."""

    cell: np.ndarray  # by row
    example: np.ndarray  # by cell, one of its rows
    sizes: np.ndarray  # of the blocks


def partition(factors: Sequence[RandomFactor], families: Sequence[np.ndarray]) -> Partition:
    """`families` has, by factor, the family of each level."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    keys = np.column_stack([part for f in factors for part in (f.codes, f.values)])
    _, example, cell = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    count, leaders = len(example), []
    for factor, family in zip(factors, families, strict=True):
        _, first, own = np.unique(family[factor.codes[example]], True, True)
        leaders.append(first[own])
    links = np.tile(np.arange(count), len(factors)), np.concatenate(leaders)
    graph = coo_array((np.ones(len(links[0])), links), (count, count))
    block = connected_components(graph, directed=False)[1]
    sizes = np.bincount(block)
    order = np.lexsort((block, sizes[block]))
    return Partition(order.argsort()[cell.ravel()], example[order], np.sort(sizes))


class Cells:
    def __init__(
        self, parts: Partition, loadings: list[Loadings], matrices: list[np.ndarray | None]
    ) -> None:
        """`matrices` are the factors' known ones."""
        from scipy.sparse import csc_array

        self.cell, n = parts.cell, len(parts.cell)
        self.summing = csc_array((np.ones(n), self.cell, np.arange(n + 1)))
        self.loadings = [each.take(parts.example) for each in loadings]
        small = np.unique(parts.sizes[parts.sizes <= _STACKED], return_counts=True)
        shapes = [*zip(*small, strict=True), *((s, 1) for s in parts.sizes[parts.sizes > _STACKED])]
        # The cells of blocks that are factorised together, and each factor's matrix on them.
        self.groups: list[tuple[slice, list[np.ndarray]]] = []
        first = 0
        for size, count in shapes:
            span, stacks = slice(first, first := first + size * count), []
            for each, matrix in zip(self.loadings, matrices, strict=True):
                codes = each.codes[span].reshape(count, size)
                left, right = codes[:, :, None], codes[:, None, :]
                stacks.append(left == right if matrix is None else matrix[left, right])
            self.groups.append((span, stacks))


class CellCovariance:
    """With D² the cells' weights, the covariance of their means is D⁻¹(I + S)D⁻¹."""

    def __init__(
        self,
        cells: Cells,
        roots: list[np.ndarray],
        weights: np.ndarray,
        near: "CellCovariance | None",
    ) -> None:
        """`roots` has each factor's Λ."""
        self._cells, self._roots, self._weights = cells, roots, weights
        self._totals = np.bincount(cells.cell, weights)
        self._scale = np.sqrt(self._totals)
        self._scaled = [root.T @ each.z for root, each in zip(roots, cells.loadings, strict=True)]
        # A lone variance scales S as the weights do, so a factorisation outlives a change in it.
        self._lone = float(roots[0][0, 0]) ** 2 if sum(map(len, roots)) == 1 else None
        if near and not (self._lone or all(map(np.array_equal, roots, near._roots))):
            near = None
        self._blocks: list[tuple[slice, Stack | Block]] = []
        for k, (span, stacks) in enumerate(cells.groups):
            summands = [
                (stack, (a[span] * self._scale[span]).reshape(stack.shape[:2]))
                for stack, scaled in zip(stacks, self._scaled, strict=True)
                for a in scaled
            ]
            if stacks[0].shape[1] <= _STACKED:
                self._blocks.append((span, Stack(summands)))
                continue
            before = near._blocks[k][1] if near else None
            anchor = before.anchor if isinstance(before, Block) else None
            own = self._totals[span] * (self._lone or 1.0)
            self._blocks.append((span, Block(summands, own, anchor)))

    @property
    def logdet(self) -> float:
        return sum(block.logdet for _, block in self._blocks)

    def _between(self, means: np.ndarray) -> np.ndarray:
        scaled = means * self._scale
        return (
            np.hstack([block.solve(scaled[:, span]) for span, block in self._blocks]) * self._scale
        )

    def _solved(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """H⁻¹x for the rows of `x`, and its sums by cell."""
        cell, weights = self._cells.cell, self._weights
        if len(cell) == len(self._totals):
            means = (self._cells.summing @ x.T).T
            return (sums := self._between(means))[:, cell], sums
        means = (self._cells.summing @ (x * weights).T).T / self._totals
        sums = self._between(means)
        return weights * (x - means[:, cell] + (sums / self._totals)[:, cell]), sums

    def solve_many(self, x: np.ndarray) -> np.ndarray:
        return self._solved(x)[0]

    def _spherical(self, sums: np.ndarray) -> np.ndarray:
        pairs = zip(self._roots, self._cells.loadings, strict=True)
        return np.concatenate([(root.T @ each.gather(sums)).ravel() for root, each in pairs])

    def solve(self, x: np.ndarray) -> Solution:
        solved, sums = (each[0] for each in self._solved(x[None]))
        spherical = self._spherical(sums)
        return Solution(
            solved, spherical, float(solved @ (solved / self._weights) + spherical @ spherical)
        )

    def _by_cell(self, spherical: np.ndarray) -> np.ndarray:
        total, first = np.zeros(len(self._totals)), 0
        for scaled, each in zip(self._scaled, self._cells.loadings, strict=True):
            own = spherical[first : (first := first + len(scaled) * each.rank)]
            total += (scaled * each.by_row(own.reshape(len(scaled), -1))).sum(axis=0)
        return total

    def by_row(self, spherical: np.ndarray) -> np.ndarray:
        return self._by_cell(spherical)[self._cells.cell]

    def _shares(self) -> np.ndarray:
        return np.concatenate([block.shares for _, block in self._blocks])

    def leverages(self) -> np.ndarray:
        return (np.maximum(self._shares(), 0.0) / self._totals)[self._cells.cell]

    def forms(self) -> list[np.ndarray]:
        """By factor, the gradient of log|H| in the entries of Ψ."""
        if self._lone:
            return [np.array([[self._shares().sum() / self._lone]])]
        return [
            np.sum(
                [
                    block.forms(stacks[k], each.z[:, span] * self._scale[span])
                    for (span, block), (_, stacks) in zip(
                        self._blocks, self._cells.groups, strict=True
                    )
                ],
                axis=0,
            )
            for k, each in enumerate(self._cells.loadings)
        ]
