"""A fit's residuals in the form that score tests need: u = Py, whose covariance is σ²P.

P = H⁻¹ − H⁻¹X(XᵀH⁻¹X)⁻¹XᵀH⁻¹ for the model's columns X, so a penalty's shrinkage drops out.
For a `glmm`, y and H are those of the Gaussian problem that touches the likelihood at its mode.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from penmixed.covariance.marginal import Covariance
from penmixed.design.data import Design
from penmixed.design.step import Step
from penmixed.solver.effects import Effects

_EXACT_ROWS = 600  # up to here, every row gets a probe of its own
_FEW_CELLS, _ROWS_PER_COLUMN = 200_000, 100


class Residuals:
    def __init__(self, design: Design, step: Step, effects: Effects, *, quick: bool) -> None:
        """`quick` leaves X out of P in long data, where it takes time and changes little."""
        self.design, self.step, self.effects = design, step, effects
        self.covariance, n, k = effects.covariance, design.n_rows, len(step.columns)
        self.weights = self.covariance.weights  # the rows' precisions, estimated ones included
        self.is_projected = not (quick and n * k > _FEW_CELLS and n > _ROWS_PER_COLUMN * k)
        x = _spanning(design, step.columns) if self.is_projected else np.empty((0, n))
        solved = np.array([self.covariance.solve(row).solved for row in x]).reshape(x.shape)
        values, vectors = np.linalg.eigh(solved @ x.T)
        kept = values > 1e-12 * values.max(initial=0.0)
        self.root = vectors[:, kept] / np.sqrt(values[kept])  # of (XᵀH⁻¹X)⁻¹
        self.basis, self.solved_basis = self.root.T @ x, self.root.T @ solved
        self.df = max(n - k, 1)
        self.shrinkage = self.basis @ effects.solution.solved
        self.u = effects.solution.solved - self.shrinkage @ self.solved_basis

    def times(self, v: np.ndarray) -> np.ndarray:
        """Pv."""
        return self.covariance.solve(v).solved - (self.solved_basis @ v) @ self.solved_basis

    @cached_property
    def diagonal(self) -> np.ndarray:
        """Of P. Near zero for a row that the model fits whatever its value."""
        whole = inverse_diagonal(self.design, self.covariance)
        left = whole - np.einsum("ij,ij->j", self.solved_basis, self.solved_basis)
        return np.maximum(left, 1e-8 * np.abs(whole) + 1e-12 * self.weights)

    @cached_property
    def deleted(self) -> np.ndarray:
        """Each row less its prediction from all others, scaled to the variance σ²."""
        return self.u / np.sqrt(self.diagonal)

    @cached_property
    def scale(self) -> float:
        """σ², or for a `glmm` any excess over the variance that its family implies."""
        if not self.effects.response.has_scale:
            return max(self.dispersion, 1.0)
        quadratic = self.effects.solution.quadratic - self.shrinkage @ self.shrinkage
        return max(float(quadratic) / self.df, 1e-300)

    @cached_property
    def dispersion(self) -> float:
        """Pearson's, but damped in rows that expect so little that one event would decide it."""
        damping = 1 / (1 + self.weights)
        return float(damping @ self.u**2 / (damping @ self.diagonal))

    @cached_property
    def kurtosis(self) -> float:
        """The excess of a continuous response's residuals over the normal's, if any."""
        squares = self.deleted**2
        excess = float(squares @ squares * len(squares) / squares.sum() ** 2) - 3
        return max(excess, 0.0) if self.effects.response.has_scale else 0.0

    def correlated(self, count: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Probes ε, each with Cε for the correlation matrix C of `deleted`."""
        root = np.sqrt(self.diagonal)
        for probe in _probes(len(root), count):
            yield probe, self.times(probe / root) / root

    @cached_property
    def redundancy(self) -> np.ndarray:
        """Σⱼ Cᵢⱼ²: how many rows share a row's squared residual. Up to two in groups of two."""
        n = len(self.u)
        total, count = np.zeros(n), max(20_000 // n, 1)
        for _, image in self.correlated(count):
            total += image**2
        return total

    def by_group(self, codes: np.ndarray, x: np.ndarray) -> np.ndarray:
        """xᵀH⁻¹x for the part of x in each group. Random signs cancel what links the groups."""
        size, design = int(codes.max()) + 1, self.design
        alone = len(design.factors) == 1 and design.is_ordinary
        total = np.zeros(size)
        for signs in [np.ones(size)] if alone else _probes(size, 16, exact=64):
            signed = signs[codes] * x
            total += np.bincount(codes, signed * self.covariance.solve(signed).solved, size)
        return np.maximum(total, 0.0)


def summing(codes: np.ndarray) -> Any:
    """The sparse matrix that sums rows by group."""
    from scipy.sparse import csc_array

    return csc_array((np.ones(len(codes)), codes, np.arange(len(codes) + 1)))


def _probes(size: int, count: int, exact: int = _EXACT_ROWS) -> Iterator[np.ndarray]:
    """Vectors whose outer products sum to I: exactly if they are short, and else on average."""
    if size <= exact:
        yield from np.eye(size)
        return
    rng = np.random.default_rng(0)
    for _ in range(count):
        yield (2.0 * rng.integers(2, size=size) - 1) / count**0.5


def inverse_diagonal(design: Design, covariance: Covariance) -> np.ndarray:
    weights = covariance.weights
    if design.is_ordinary:
        return weights * (1 - weights * covariance.leverages())
    if len(weights) <= _EXACT_ROWS:
        return covariance.squares(np.eye(len(weights)))
    root, total = np.sqrt(weights), np.zeros(len(weights))
    for probe in _probes(len(weights), 100):
        total += probe / root * covariance.solve(probe / root).solved
    return weights * np.maximum(total, 0.05 * total.mean())


def _spanning(design: Design, columns: np.ndarray) -> np.ndarray:
    """The columns, standardised as far as that keeps their span."""
    x, spread = np.array(design.x[columns]), design.spread[columns]
    if design.has_baseline:  # only its level: its shape hardly affects a test of another column
        return np.vstack([x, np.ones(design.n_rows)])
    if (spread == 0).any():
        x[spread == 0] = 1.0
        return x
    return x + (design.center[columns] / spread)[:, None]
