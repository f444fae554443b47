"""One Markov chain over subsets, θ and g.

Most of the probability lies on a few hundred columns. Moves within that pool are cheap, so many of
them alternate with one over all columns. The pool is fixed before any draw is kept.
"""

from typing import NamedTuple

import numpy as np

from penmixed.inclusion.kernels import gibbs_moves
from penmixed.inclusion.posterior import G_GRID, Density, Prior
from penmixed.solver.problem import Problem

_POOL = 400
_DRAWS_PER_SWEEP, _MOVES_PER_DRAW = 5, 8
_FIRST_MOVES = 150


class Chain(NamedTuple):
    probabilities: np.ndarray  # averages of conditional ones, which vary less than frequencies
    draws: list[tuple[int, ...]]


class Sampler:
    def __init__(
        self, problem: Problem, prior: Prior, start: list[int], seed: np.random.SeedSequence
    ) -> None:
        self._problem, self._prior, self._rng = problem, prior, np.random.default_rng(seed)
        self._densities: dict[int, Density] = {}
        self._growth = np.exp(np.diff([prior.of_size(k) for k in range(prior.max_size + 2)]))
        self._subset, self._level = start, 1
        places = range(len(prior.thetas))
        self._place = max(places, key=lambda k: self._density(k).log(start, G_GRID[self._level]))
        self._pool, self._grams = np.empty(0, dtype=np.int64), dict[int, np.ndarray]()
        self._position = np.full(len(prior.copies), -1)

    def _density(self, place: int) -> Density:
        if place not in self._densities:
            self._densities[place] = Density(self._problem, self._prior, self._prior.thetas[place])
        return self._densities[place]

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
        rows: np.ndarray,
        row_of: np.ndarray,
        columns: np.ndarray,
        subset: list[int],
        count: int,
        tally: np.ndarray,
    ) -> list[int]:
        density, members = self._density(self._place), np.array(subset + [0] * count, np.int64)
        work, uniforms = np.empty((len(members) + 4, len(tally))), self._rng.random((count, 2))
        model = density.whitened.total, density.df, self._growth
        size = gibbs_moves(
            rows, row_of, columns, *model, members, len(subset), uniforms, work, tally
        )
        return members[:size].tolist()

    def _move_anywhere(self, tally: np.ndarray) -> None:
        density, row_of = self._density(self._place), np.empty(len(tally), dtype=np.int64)
        row_of[self._subset] = np.arange(len(self._subset))
        rows, columns = (
            density.whitened.rows(self._subset),
            density.columns(G_GRID[self._level], np.s_[:]),
        )
        self._subset = self._moves(rows, row_of, columns, self._subset, 1, tally)

    def _move_in_the_pool(self, tally: np.ndarray) -> list[tuple[int, ...]]:
        """Members from outside the pool come after it, and stay where they are."""
        density, size, spare = self._density(self._place), len(self._pool), self._prior.max_size
        if self._place not in self._grams:
            self._grams[self._place] = np.pad(
                density.whitened.gram(self._pool.tolist()), (0, spare)
            )
        gram, outside = self._grams[self._place], [j for j in self._subset if self._position[j] < 0]
        which = np.concatenate([self._pool, outside]).astype(np.int64)
        rows = density.whitened.rows(outside)[:, which]
        gram[size : len(which), : len(which)], gram[: len(which), size : len(which)] = rows, rows.T
        columns = density.columns(G_GRID[self._level], which)
        columns[2, size:] = 0.0
        subset = [k for k in self._position[self._subset].tolist() if k >= 0]
        subset += range(size, len(which))
        counts, row_of, draws = np.zeros(len(which)), np.arange(len(which)), []
        for _ in range(_DRAWS_PER_SWEEP):
            subset = self._moves(gram, row_of, columns, subset, _MOVES_PER_DRAW, counts)
            draws.append(tuple(which[subset].tolist()))
        tally += counts[:size]
        self._subset = list(draws[-1])
        return draws

    def _move_on_the_grids(self) -> None:
        """Metropolis steps of one or two places in θ, then in g."""
        here = self._density(self._place).log(self._subset, G_GRID[self._level])
        for in_theta, draw in zip((True, False), self._rng.random(2), strict=True):
            step = (-2, -1, 1, 2)[int(4 * draw)]
            place, level = self._place + step * in_theta, self._level + step * (not in_theta)
            if 0 <= place < len(self._prior.thetas) and 0 <= level < len(G_GRID):
                there = self._density(place).log(self._subset, G_GRID[level])
                if -self._rng.exponential() < there - here:
                    self._place, self._level, here = place, level, there
