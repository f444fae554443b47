"""One Markov chain over subsets, θ and g.

Most of the probability lies on a few hundred columns. Moves within that pool are cheap, so many of
them alternate with one over all columns. The pool is fixed before any draw is kept.
"""

from typing import NamedTuple

import numpy as np

from penmixed.inclusion.kernels import gibbs_moves
from penmixed.inclusion.posterior import G_GRID, Densities

_POOL = 400
_DRAWS_PER_SWEEP, _MOVES_PER_DRAW = 5, 8
_FIRST_MOVES = 150


class Chain(NamedTuple):
    probabilities: np.ndarray  # averages of conditional ones, which vary less than frequencies
    draws: list[tuple[int, ...]]


class Sampler:
    def __init__(
        self, densities: Densities, start: list[int], seed: np.random.SeedSequence
    ) -> None:
        self._densities, self._rng = densities, np.random.default_rng(seed)
        self._prior = prior = densities.prior
        self._growth = np.exp(np.diff([prior.of_size(k) for k in range(prior.max_size + 2)]))
        self._subset, self._level = np.array(start, np.int64), 1
        self._pool, self._grams = np.empty(0, dtype=np.int64), dict[int, np.ndarray]()
        self._position = np.full(len(prior.copies), -1)
        self._known: np.ndarray | None = None  # the members' Gram matrix, if the last move left it
        self._place = max(
            range(len(prior.thetas)), key=lambda k: self._log(k, self._level, self._gram(k))
        )

    def run(self, n_draws: int) -> Chain:
        tally, n_sweeps = np.zeros(len(self._position)), -(-n_draws // _DRAWS_PER_SWEEP)
        for _ in range(_FIRST_MOVES):
            self._move_on_the_grids()
            self._move_anywhere(tally)
        self._choose_pool(tally)
        self._choose_pool(tally / _FIRST_MOVES + 3 * self._sweeps(n_sweeps // 4 + 1).probabilities)
        return self._sweeps(n_sweeps)

    def _choose_pool(self, scores: np.ndarray) -> None:
        pool = np.argsort(-np.where(self._prior.copies > 0, scores, -1), kind="stable")[:_POOL]
        self._pool, self._grams = np.sort(pool[self._prior.copies[pool] > 0]), {}
        self._position[:] = -1
        self._position[self._pool] = np.arange(len(self._pool))

    def _sweeps(self, count: int) -> Chain:
        tally, in_pool = np.zeros(len(self._position)), np.zeros(len(self._pool))
        draws: list[tuple[int, ...]] = []
        for _ in range(count):
            self._move_on_the_grids()
            self._move_anywhere(tally)
            draws += self._move_in_the_pool(in_pool)
        tally[self._pool] = in_pool / (_DRAWS_PER_SWEEP * _MOVES_PER_DRAW)
        return Chain(tally / count, draws)

    def _moves(
        self,
        table: tuple[np.ndarray, np.ndarray, np.ndarray],
        subset: np.ndarray,
        counts: tuple[int, int],
        work: np.ndarray,
        tally: np.ndarray,
    ) -> np.ndarray:
        """So many draws, with so many moves before each. All is as `gibbs_moves` has it."""
        density, (n_draws, n_moves), room = self._densities[self._place], counts, len(work) - 4
        members, draws = np.empty(room, np.int64), np.zeros((n_draws, room + 1), np.int64)
        members[: len(subset)] = subset
        uniforms = self._rng.random((n_draws * n_moves, 2))
        model = *table, density.whitened.total, density.df, self._growth
        gibbs_moves(*model, members, len(subset), uniforms, work, np.empty(room), tally, draws)
        return draws

    def _move_anywhere(self, tally: np.ndarray) -> None:
        density, row_of = self._densities[self._place], np.empty(len(tally), dtype=np.int64)
        row_of[self._subset] = np.arange(size := len(self._subset))
        # To stay in the cache, the factor overwrites the rows. In one move, it is a row behind.
        work = np.empty((size + 5, len(tally)))
        rows = density.whitened.rows(self._subset.tolist(), work[1 : size + 1])
        table = rows, row_of, density.columns(G_GRID[self._level])
        draw = self._moves(table, self._subset, (1, 1), work, tally)[0]
        self._subset = draw[1 : 1 + draw[0]]

    def _move_in_the_pool(self, tally: np.ndarray) -> list[tuple[int, ...]]:
        """Members from outside the pool come after it, and stay where they are."""
        density, size, spare = self._densities[self._place], len(self._pool), self._prior.max_size
        if self._place not in self._grams:
            self._grams[self._place] = np.pad(density.gram(self._pool), (0, spare))
        gram, subset, which = self._grams[self._place], self._position[self._subset], self._pool
        if outside := [k for k, at in enumerate(subset.tolist()) if at < 0]:
            which = np.concatenate([which, self._subset[outside]])
            rows, end = density.whitened.rows(which[size:].tolist()).take(which, axis=1), len(which)
            gram[size:end, :end], gram[:end, size:end] = rows, rows.T
            subset[outside] = range(size, end)
        columns = density.columns(G_GRID[self._level]).take(which, axis=1)
        columns[2, size:] = 0.0
        counts, work = np.zeros(len(which)), np.empty((spare + 5, len(which)))
        table, moves = (gram, np.arange(len(which)), columns), (_DRAWS_PER_SWEEP, _MOVES_PER_DRAW)
        draws = self._moves(table, subset, moves, work, counts)
        tally += counts[:size]
        sizes = draws[:, 0].tolist()
        last, named = draws[-1, 1 : 1 + sizes[-1]], which.take(draws[:, 1 : 1 + max(sizes)])
        self._subset, self._known = named[-1, : len(last)], gram[last[:, None], last]
        return [tuple(draw[:count]) for draw, count in zip(named.tolist(), sizes, strict=True)]

    def _gram(self, place: int) -> np.ndarray:
        """Of the members."""
        if place in self._grams and (at := self._position[self._subset]).min(initial=0) >= 0:
            return self._grams[place][at[:, None], at]
        return self._densities[place].gram(self._subset)

    def _log(self, place: int, level: int, gram: np.ndarray) -> float:
        return self._densities[place].log(self._subset, gram, G_GRID[level])

    def _move_on_the_grids(self) -> None:
        """Metropolis steps of one or two places in θ, then in g."""
        gram = self._gram(self._place) if self._known is None else self._known
        here, self._known = self._log(self._place, self._level, gram), None
        for in_theta, draw in zip((True, False), self._rng.random(2).tolist(), strict=True):
            step = (-2, -1, 1, 2)[int(4 * draw)]
            place, level = self._place + step * in_theta, self._level + step * (not in_theta)
            if 0 <= place < len(self._prior.thetas) and 0 <= level < len(G_GRID):
                other = self._gram(place) if in_theta else gram
                there = self._log(place, level, other)
                if -self._rng.exponential() < there - here:
                    self._place, self._level, here, gram = place, level, there, other
