"""The posterior over subsets.

Given σ² and θ, the coefficient of each column in the model is N(0, g σ²/xᵀPx), independently,
where P is H⁻¹ with the unpenalised columns projected off. So √g is a typical z-value. σ² and all
coefficients are integrated out; θ and g range over grids.

An effect beyond the grid has a g of its own. Under the shared one, most of it would count as noise,
and hide the other columns.
"""

import math
import threading
from typing import NamedTuple

import numpy as np

from penmixed.covariance.space import CovarianceSpace
from penmixed.covariance.theta import Theta
from penmixed.design.data import Design
from penmixed.inclusion.kernels import log_likelihood
from penmixed.inclusion.shared_rows import Shared, SharingWhitened, shared_by_all
from penmixed.penalties.kinds import Lasso
from penmixed.solver.prepared import Prepared
from penmixed.solver.problem import Problem
from penmixed.subsets.whitened import Whitened

G_GRID = (25.0, 100.0, 400.0, 1600.0, 6400.0, 25600.0)
SIZE_DECAY = 0.8  # the prior probability of each size, relative to the one before
# The likelihood's power. Among correlated columns, a prior that is a little wrong about the sizes
# of effects makes the full posterior overconfident.
POWER = 0.85
_MAX_THETAS = 13
_CACHED_COLUMNS = 100_000  # at each θ, over all values of g
_STAND_IN = 100.0  # a column that loses less z² than this in a huge effect's place shares its prior


class Prior(NamedTuple):
    thetas: list[Theta]
    copies: np.ndarray  # by column: how many duplicates it stands for; 0 if it is no candidate
    max_size: int
    own_g: np.ndarray  # by column; zero where the shared g holds

    def of_size(self, size: int) -> float:
        """The log prior of one subset: all subsets of a size are equally likely."""
        p = int(self.copies.sum())
        ways = math.lgamma(p + 1) - math.lgamma(size + 1) - math.lgamma(max(p - size, 0) + 1)
        return size * math.log(SIZE_DECAY) - ways if size <= self.max_size else -math.inf


def own_g(problem: Problem, theta: Theta, subset: list[int]) -> np.ndarray:
    """z² for the members whose effects are beyond the grid, and for their stand-ins."""
    found = np.zeros(len(problem.columns))
    if not subset:
        return found
    whitened = Whitened(problem, problem.space.covariance(theta), problem.target)
    if (left := whitened.given(subset)) is None:
        return found
    scale = left.rss / (problem.space.n_rows - len(problem.free) - len(subset))
    sizes = (left.explained @ left.root) ** 2 * whitened.squares[subset] / scale
    squares = np.where(whitened.squares > whitened.floor, whitened.squares, np.inf)
    for j, size, row in zip(subset, sizes, whitened.rows(subset), strict=True):
        if size > G_GRID[-1]:
            alike = size * (1 - row**2 / (squares * row[j])) < _STAND_IN
            alike[j] = True
            found[alike] = np.maximum(found[alike], size)
    return found


def theta_grid(space: CovarianceSpace, fitted: Theta, null: Theta) -> list[Theta]:
    """Multiples of the fitted Ψ/σ², from well below to well above the fitted and the null one."""
    is_variance = space.reach > 0
    if not is_variance.any():
        return [fitted]
    reach = space.reach[is_variance]
    start = space.start().values
    shape = fitted.values + 0.1 * start / np.maximum(space.reach * start, 1)
    held = np.zeros(len(shape), dtype=bool)
    held[-1] = space.lags is not None
    unit = float(np.mean(reach * shape[is_variance]))
    ends = [math.log1p(np.mean(reach * theta.values[is_variance])) for theta in (fitted, null)]
    error = math.sqrt(2 / space.n_groups.max())
    low, high = max(min(ends) - 3 * error, 0.0), max(ends) + 3 * error
    heights = np.linspace(low, high, min(math.ceil((high - low) / error / 1.5) + 1, _MAX_THETAS))
    return [
        space.project(np.where(held, fitted.values, shape * math.expm1(height) / unit))
        for height in heights
    ]


class Density:
    """The posterior at one θ of the grid."""

    def __init__(self, problem: Problem, prior: Prior, theta: Theta, shared: Shared | None) -> None:
        df = problem.space.n_rows - len(problem.free)
        self._prior, self.df = prior, round(POWER * df)
        covariance = problem.space.covariance(theta)
        if shared and covariance.weights is problem.space.weights:
            self.whitened: Whitened = SharingWhitened(problem, covariance, shared)
        else:
            self.whitened = Whitened(problem, covariance, problem.target)
        whitened = self.whitened
        self._logdet = (covariance.logdet + whitened.logdet_free) * self.df / df
        usable = whitened.squares > whitened.floor
        self._weights = prior.copies * np.sqrt(np.where(usable, whitened.squares, 0.0))
        self._columns: dict[float, np.ndarray] = {}

    def columns(self, g: float) -> np.ndarray:
        """As the kernels take them."""
        if g not in self._columns:
            if len(self._columns) * len(self._weights) > _CACHED_COLUMNS:
                del self._columns[next(iter(self._columns))]
            whitened, gs = self.whitened, np.maximum(self._prior.own_g, g)
            squares, weights = whitened.squares * (1 + 1 / gs), self._weights / np.sqrt(gs)
            self._columns[g] = np.array([squares, whitened.products, weights])
        return self._columns[g]

    def gram(self, columns: np.ndarray) -> np.ndarray:
        return self.whitened.gram(columns) if len(columns) else np.empty((0, 0))

    def log(self, subset: np.ndarray, gram: np.ndarray, g: float) -> float:
        """Up to the prior of the subset, whose Gram matrix is given."""
        work, total = np.empty((len(subset) + 1,) * 2), self.whitened.total
        return (
            log_likelihood(gram, subset, self.columns(g), total, self.df, work) - self._logdet / 2
        )


class Densities:
    """Those of the grid, made on demand. Chains in one thread share them, and their Gram rows."""

    def __init__(self, design: Design, prior: Prior) -> None:
        self._design, self.prior = design, prior
        self._by_thread: dict[int, tuple[Problem, Shared | None, dict[int, Density]]] = {}

    def __getitem__(self, place: int) -> Density:
        if (thread := threading.get_ident()) not in self._by_thread:
            problem = Prepared(self._design, Lasso()).problem
            self._by_thread[thread] = problem, shared_by_all(problem), {}
        problem, shared, made = self._by_thread[thread]
        if place not in made:
            made[place] = Density(problem, self.prior, self.prior.thetas[place], shared)
        return made[place]
