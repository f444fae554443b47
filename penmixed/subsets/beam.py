"""The search among subsets at one θ: a beam that runs up and down the sizes until it settles.

A step down and up again is a swap, and two of each swap a pair. Among correlated columns that is
how a stand-in for two true columns gives way to both.
"""

import heapq
from collections.abc import Iterable

import numpy as np

from penmixed.subsets.whitened import Remainder, Whitened

Subset = tuple[int, ...]  # of units, sorted
_MAX_PASSES = 6


class Units:
    """What enters as one: a column, or all the candidate columns of a term."""

    def __init__(self, candidates: np.ndarray, term_of_column: np.ndarray | None) -> None:
        """A unit is known by its first column."""
        self.wide: dict[int, list[int]] = {}
        self.count = len(candidates)
        if term_of_column is not None:
            edges = np.flatnonzero(np.diff(term_of_column[candidates])) + 1
            parts = np.split(candidates, edges)
            self.wide = {int(part[0]): part.tolist() for part in parts if len(part) > 1}
            self.count = len(parts)

    def columns(self, subset: Subset) -> list[int]:
        return [j for unit in subset for j in self.wide.get(unit, (unit,))]


class Beam:
    """Keeps every subset that it has scored. The score is −2 llf, plus `cost` for each column."""

    def __init__(self, whitened: Whitened, units: Units, cost: float) -> None:
        self._whitened, self._units, self._cost = whitened, units, cost
        self._scores: dict[int, dict[Subset, float]] = {}
        self._expanded: set[Subset] = set()
        self._blocks = {j: whitened.rows(wide)[:, wide] for j, wide in units.wide.items()}
        self._in_wide = [j for wide in units.wide.values() for j in wide]

    def best(self, size: int, count: int) -> list[tuple[Subset, float]]:
        """Rounding must not decide between duplicates, so the earlier column wins a near tie."""
        scores = self._scores.get(size, {})
        return heapq.nsmallest(count, scores.items(), key=lambda item: (item[1], item[0]))

    def search(self, starts: Iterable[Subset], sizes: range, width: int) -> None:
        for subset in starts:
            self._expand(subset, width)
        for turn in range(_MAX_PASSES):
            before = len(self._expanded)
            for size in reversed(sizes) if turn % 2 else sizes:
                for subset, _ in self.best(size, width):
                    self._expand(subset, width)
            if len(self._expanded) == before:
                return

    def _note(self, subset: Subset, rss: float, n_columns: int) -> None:
        score = self._cost * n_columns - 2 * self._whitened.llf(
            max(rss, 1e-14 * self._whitened.total)
        )
        self._scores.setdefault(len(subset), {}).setdefault(subset, round(score, 7))

    def _expand(self, subset: Subset, width: int) -> None:
        """Score the subset, the best additions to it, and each removal from it."""
        if subset in self._expanded:
            return
        self._expanded.add(subset)
        columns, floor = self._units.columns(subset), self._whitened.floor
        if self._units.wide:
            columns = self._independent(columns)
        if (left := self._whitened.given(columns)) is None:
            self._scores.get(len(subset), {}).pop(subset, None)
            return
        self._note(subset, left.rss, len(columns))
        gains = self._whitened.gains(left)
        gains[self._in_wide] = 0.0
        # A small subset has few rivals, so each of them brings more candidates.
        count = min(max(width // max(len(subset), 1) ** 2, 3), len(gains))
        threshold = max(np.partition(gains, -count)[-count] * (1 - 1e-9), 1e-300)
        for j in np.flatnonzero(gains >= threshold)[: 4 * count].tolist():
            self._note(tuple(sorted((*subset, j))), left.rss - gains[j], len(columns) + 1)
        for j, wide in self._units.wide.items():
            if j not in subset:
                loadings = left.loadings[:, wide]
                values, vectors = np.linalg.eigh(self._blocks[j] - loadings.T @ loadings)
                if (kept := values > floor[wide].min()).any():
                    gain = ((left.products[wide] @ vectors[:, kept]) ** 2 / values[kept]).sum()
                    self._note(
                        tuple(sorted((*subset, j))), left.rss - gain, len(columns) + kept.sum()
                    )
        self._note_removals(subset, columns, left)

    def _independent(self, columns: list[int]) -> list[int]:
        """A term's columns can be aliased, as an interaction's are with an empty cell."""
        gram, kept = self._whitened.rows(columns)[:, columns], []
        for k, j in enumerate(columns):
            if gram[k, k] > 10 * self._whitened.floor[j]:
                kept.append(j)
                gram -= np.outer(gram[k], gram[k] / gram[k, k])
        return kept

    def _note_removals(self, subset: Subset, columns: list[int], left: Remainder) -> None:
        coef = left.explained.dot(left.root)
        losses = (coef**2 / np.einsum("ij,ij->j", left.root, left.root)).tolist()
        for k, unit in enumerate(subset):
            if self._units.wide:
                own = np.flatnonzero(np.isin(columns, self._units.columns((unit,))))
                root = left.root[:, own]
                loss, lost = coef[own] @ np.linalg.solve(root.T @ root, coef[own]), len(own)
            else:
                loss, lost = losses[k], 1
            self._note(subset[:k] + subset[k + 1 :], left.rss + loss, len(columns) - lost)
