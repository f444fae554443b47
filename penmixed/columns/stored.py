"""A design's standardised columns, where some of them stay in a store."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np

from penmixed.columns import block_sums
from penmixed.columns.array import ArrayColumns
from penmixed.columns.base import Columns
from penmixed.columns.sparse_store import SparseStore
from penmixed.columns.stores import Store

# Entries for each row and column, from which a pass costs far more than a few dense vectors.
_MANY_ENTRIES = 20


class Moments(NamedTuple):
    """By column of a store, on some rows."""

    origin: np.ndarray
    fill: np.ndarray  # for a missing entry: the mean in the rows of the whole fit
    center: np.ndarray
    spread: np.ndarray
    n_missing: int
    probed: np.ndarray  # the products of the centred columns with some vectors


def scattered(store: Store, rows: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Vectors over `rows` as vectors over all rows of the store."""
    return np.array([np.bincount(rows, vector, store.shape[0]) for vector in vectors])


def moments_of(
    store: Store, rows: np.ndarray, probes: list[np.ndarray], fill: np.ndarray | None = None
) -> Moments:
    n, origin = len(rows), np.nan_to_num(store.row(int(rows[0])), posinf=0.0, neginf=0.0)
    vectors = scattered(store, rows, np.array([np.ones(n), *probes]))
    sums = np.hstack(list(store.moments(vectors, origin)))
    present, gaps, squares = sums[: len(vectors)], sums[len(vectors) : -1], sums[-1]
    with np.errstate(invalid="ignore"):
        fill = origin + present[0] / np.maximum(n - gaps[0], 1) if fill is None else fill
        present, squares = (
            present + gaps * (fill - origin),
            squares + gaps[0] * (fill - origin) ** 2,
        )
        mean = present[0] / n
        variation = squares - n * mean**2
        spread = np.sqrt(np.where(variation > 1e-13 * squares, variation, 0.0) / max(n - 1, 1))
    center = np.where(np.isfinite(squares), origin + mean, np.nan)
    probed = present[1:] - np.outer(vectors[1:].sum(axis=1), mean)
    return Moments(origin, fill, center, spread, round(gaps[0].sum()), probed)


@dataclass(frozen=True, eq=False)
class StoredColumns(Columns):
    """The formula's own in `head`, then the store's columns `numbers`."""

    head: np.ndarray
    store: Store
    rows: np.ndarray
    numbers: np.ndarray
    moments: Moments
    levels: np.ndarray
    shifts: np.ndarray | None = None  # added to each column, where it must not be centred
    is_sliced: bool = False  # then `moments` are those of other rows

    def __post_init__(self) -> None:
        shape = len(self.head) + len(self.numbers), self.head.shape[1]
        vars(self).update(shape=shape, is_quick=self.store.is_quick)

    def _multipliers(self, numbers: np.ndarray) -> np.ndarray:
        spread = self.moments.spread[numbers]
        return 1 / np.where(spread > 0, spread, np.inf)

    def __getitem__(self, which: Any) -> np.ndarray:
        if not isinstance(which, slice) and np.ndim(which) == 0:
            return self[[which]][0]
        which = (
            np.arange(*which.indices(len(self)))
            if isinstance(which, slice)
            else np.asarray(which, np.int64)
        )
        own, out = which < self.n_head, np.empty((len(which), self.shape[1]))
        numbers = self.numbers[which[~own] - self.n_head]
        scaling = self.moments.fill[numbers], self.moments.center[numbers]
        stored = out[len(which) - len(numbers) :]
        self.store.standardize_into(
            stored, numbers, self.rows, *scaling, self._multipliers(numbers)
        )
        if own[len(which) - len(numbers) :].any():
            out[~own] = stored.copy()
        out[own] = self.head[which[own]]
        return out if self.shifts is None else out + self.shifts[which, None]

    def _products(self, vectors: np.ndarray) -> np.ndarray:
        store, (origin, fill, center, *_) = self.store, self.moments
        out, done = np.empty((len(vectors), store.shape[1])), 0
        for part in store.products(scattered(store, self.rows, vectors), origin, fill):
            out[:, done : done + part.shape[1]], done = part, done + part.shape[1]
        multipliers = self._multipliers(np.arange(store.shape[1]))
        for row, total in zip(out, vectors.sum(axis=1), strict=True):
            row += (origin - center) * total
            row *= multipliers
        return out if len(self.numbers) == store.shape[1] else out[:, self.numbers]

    def dot(self, vectors: np.ndarray) -> np.ndarray:
        rows = np.atleast_2d(vectors.T)
        out = np.hstack([rows @ self.head.T, self._products(rows)])
        if self.shifts is not None:
            out += np.outer(rows.sum(axis=1), self.shifts)
        return out[0] if vectors.ndim == 1 else out.T

    def norms(self) -> np.ndarray | None:
        store, n = self.store, self.shape[1]
        if self.is_sliced or not isinstance(store, SparseStore):
            return None
        if store.n_entries < _MANY_ENTRIES * sum(store.shape):
            return None
        norms = np.append(np.linalg.norm(self.head, axis=1), np.full(len(self.numbers), n**0.5))
        return norms if self.shifts is None else norms + n**0.5 * np.abs(self.shifts)

    def dot_of(self, which: np.ndarray, vector: np.ndarray) -> np.ndarray:
        if not isinstance(store := self.store, SparseStore):
            return super().dot_of(which, vector)
        own, total = which < self.n_head, vector.sum()
        numbers, (_, fill, center, *_) = self.numbers[which[~own] - self.n_head], self.moments
        raw = store.products_of(numbers, scattered(store, self.rows, vector[None])[0], fill)
        stored = (raw - center[numbers] * total) * self._multipliers(numbers)
        out = np.append(self.head[which[own]] @ vector, stored)
        return out if self.shifts is None else out + self.shifts[which] * total

    def _summed(self, function: Any, weights: np.ndarray) -> np.ndarray:
        multipliers = np.zeros(self.store.shape[1])
        multipliers[self.numbers] = weights[self.n_head :] * self._multipliers(self.numbers)
        scaling = self.rows, self.moments.fill, self.moments.center, multipliers
        return self.store.summed(partial(function, scaling, self.store.missing_code))

    def combined(self, coef: np.ndarray) -> np.ndarray:
        return coef[: self.n_head] @ self.head + self._summed(block_sums.combination, coef)

    def outer_mean(self, which: np.ndarray) -> np.ndarray:
        chosen = np.bincount(which, minlength=len(self))
        own = self.head[chosen[: self.n_head] > 0]
        return (own.T @ own + self._summed(block_sums.outer_products, chosen)) / len(which)

    def shifted(self, shifts: np.ndarray) -> Self:
        return replace(self, shifts=shifts)

    def sliced(self, rows: np.ndarray) -> Self:
        head = self.head.take(rows, axis=1)
        return replace(self, head=head, rows=self.rows[rows], is_sliced=True)

    def taken(self, rows: np.ndarray, center: np.ndarray, spread: np.ndarray) -> Self:
        k = self.n_head
        head = ArrayColumns(self.head).taken(rows, center[:k], spread[:k]).array
        moments = moments_of(self.store, self.rows[rows], [], self.moments.fill)
        center[k:], spread[k:] = moments.center[self.numbers], moments.spread[self.numbers]
        return replace(self, head=head, rows=self.rows[rows], moments=moments, is_sliced=False)
