"""Covariances that the sparse algebra cannot hold: H = B + UDUᵀ, with a cheap B and a dense U.

B is either the ordinary random terms, or one known matrix in its eigenbasis, whichever leaves the
narrower U. U holds all other terms: roots of known matrices, and factors that do not fit B.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import blas, lapack

from penmixed.covariance.kernels import VANISHING_VARIANCE
from penmixed.covariance.known import KnownCovariance, KnownSpace
from penmixed.covariance.marginal import Covariance, Solution
from penmixed.covariance.serial import Whitening
from penmixed.covariance.space import CovarianceSpace
from penmixed.covariance.spectrum import SpectralCovariance, Spectrum, compact, dense, matrix_root
from penmixed.covariance.theta import Extra, Theta
from penmixed.design.data import Design
from penmixed.errors import InputError

MAX_DENSE_CELLS = 200_000_000  # 1.6 GB
# Bounds on a known matrix's variance over σ², where its rank lets σ² go to zero.
RELATION_CEILING, POLYGENIC_CEILING = 1000.0, 100.0
POLYGENIC = -1  # in place of a factor's number


class Part(NamedTuple):
    """Adjacent rows of Uᵀ, effect by effect."""

    rows: slice
    width: int  # effects per level
    columns: np.ndarray  # of Z; empty for the polygenic term
    entries: np.ndarray  # parameter, and the two effects within this part

    def by_effect(self) -> list[slice]:
        count = (self.rows.stop - self.rows.start) // self.width
        firsts = (self.rows.start + a * count for a in range(self.width))
        return [slice(first, first + count) for first in firsts]


class CompositeSpace(KnownSpace):
    def __init__(self, design: Design, extras: Sequence[Extra], sparse: list[int]) -> None:
        """The factors numbered in `sparse` could be in B."""
        super().__init__(design.factors, design.weights, extras)
        self.factors, factors, n = design.factors, design.factors, design.n_rows
        sizes = {k: f.n_levels * len(f.names) for k, f in enumerate(factors)}
        known = [k for k, f in enumerate(factors) if f.relation and len(f.names) == 1]
        if design.polygenic is not None:
            sizes[POLYGENIC] = min(len(design.polygenic), n)
            self.reach[self.n_variances] = design.weights.mean()  # its variance is not per weight
            self.n_groups[self.n_variances] = sizes[POLYGENIC]
            known.append(POLYGENIC)
        self._allow_for_relations(RELATION_CEILING, n)
        largest = max(known, key=sizes.__getitem__, default=None)
        spectral = largest is not None and design.series is None
        spectral = spectral and sizes[largest] >= sum(sizes[k] for k in sparse)  # type: ignore[index]
        in_base = [largest] if spectral else sparse
        in_u = [k for k in sizes if k not in in_base]
        polygenic = sizes.get(POLYGENIC, 0) if POLYGENIC in in_base else 0
        if (cells := n * (sum(sizes[k] for k in in_u) + polygenic)) > MAX_DENSE_CELLS:
            raise InputError(
                f"This combination of covariances needs a dense matrix of {cells:,} cells, and the "
                f"limit is {MAX_DENSE_CELLS:,}. Drop a random term, or use fewer rows."
            )
        self.base: Spectrum | CovarianceSpace
        if largest is not None and spectral:
            self._use_spectrum(design, largest)
        else:
            self.base = CovarianceSpace([factors[k] for k in sparse], design.weights)
            spans = [self.spans[sparse[j]] for j in self.base.order]
            empty = (np.empty(0, int), np.empty(0, int))
            self.base_columns, self.base_parameters = map(
                np.concatenate, zip(empty, *spans, strict=True)
            )
        self.parts: list[Part] = []
        self._set_u(np.vstack([np.empty((0, n)), *(self._add_part(design, k) for k in in_u)]))

    def _use_spectrum(self, design: Design, k: int) -> None:
        weights, n = design.weights, design.n_rows
        self.base_parameters = np.array([self.n_variances]) if k == POLYGENIC else self.spans[k][1]
        if k != POLYGENIC:
            relation, z = design.factors[k].relation, self.z[:, self.spans[k][0][0]]
            assert relation is not None
            self.base = Spectrum.of_levels(relation.observed, design.factors[k].codes, z, weights)
        elif len(design.polygenic) < n:  # type: ignore[arg-type]
            self.base = Spectrum.of_root(_polygenic_root(design), weights)
        else:
            self.base = Spectrum.of_levels(
                _polygenic_matrix(design), np.arange(n), np.ones(n), weights
            )

    def _add_part(self, design: Design, k: int) -> np.ndarray:
        if k == POLYGENIC:
            u, columns = _polygenic_root(design), np.empty(0, int)
            entries = np.array([[self.n_variances, 0, 0]])
        else:
            factor, (columns, parameters) = design.factors[k], self.spans[k]
            if factor.relation is None:
                by_row = np.arange(factor.n_levels)[:, None] == factor.codes
            else:
                by_row = matrix_root(factor.relation.observed)[:, factor.codes]
            u = np.vstack([by_row * z for z in self.z.T[columns]])
            own = np.isin(self.entries[:, 0], parameters)
            entries = self.entries[own] - [0, columns[0], columns[0]]
        first = self.parts[-1].rows.stop if self.parts else 0
        self.parts.append(
            Part(slice(first, first + len(u)), max(len(columns), 1), columns, entries)
        )
        return u

    def _set_u(self, u: np.ndarray) -> None:
        """Beside a spectrum, U and its products are sparse if they can be."""
        weighted = u * np.sqrt(self.weights)
        self.u = self.compact_u = u
        if isinstance(self.base, Spectrum):
            self.compact_u, weighted = compact(u), compact(weighted)
            self.u_sums = compact(self.base.sum_by_effect(self.compact_u))
        else:
            self.u_sums = self.base.sum_by_effect(u)
        self.u_products = dense(weighted @ weighted.T)
        # The columns of U, for each effect of each part.
        self._blocks = [
            [self.compact_u[rows].T for rows in part.by_effect()] for part in self.parts
        ]

    def covariance(self, theta: Theta) -> Covariance:
        return super().covariance(theta) if self.lags else CompositeCovariance(self, theta)

    def whitened(self, whitening: Whitening) -> Self:
        assert isinstance(self.base, CovarianceSpace)
        white = super().whitened(whitening)
        white.base = self.base.whitened(whitening)
        white._set_u(whitening(self.u))
        return white

    def sum_by_effect(self, columns: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        return np.vstack(
            [self.base.sum_by_effect(columns), self.compact_u @ (columns * self.weights).T]
        )

    def applied(self, x: np.ndarray) -> np.ndarray:
        """The columns (∂H/∂θₖ)x; that of an autocorrelation is left zero."""
        v, sums = np.zeros((len(x), self.n_parameters)), self.compact_u @ x
        v[:, self.base_parameters] = self.base.images(x)[:, :-1]
        for part, u in zip(self.parts, self._blocks, strict=True):
            own = sums[part.rows].reshape(part.width, -1)
            for parameter, a, b in part.entries:
                v[:, parameter] += u[a] @ own[b]
        return v

    def rank_bound(self) -> int:
        has_polygenic = any(extra.name == "polygenic" for extra in self.extras)
        return (
            len(self.z) if has_polygenic and self.extras[0].high < np.inf else super().rank_bound()
        )


class CompositeCovariance(KnownCovariance):
    """H = B + UΛΛᵀUᵀ at one θ, by Woodbury's identity with S = I + ΛᵀUᵀB⁻¹UΛ = LLᵀ."""

    space: CompositeSpace

    def __init__(self, space: CompositeSpace, theta: Theta) -> None:
        self.space, self.theta, self.weights = space, theta, space.weights
        values = theta.values[space.base_parameters]
        self._base: SpectralCovariance | Covariance
        if isinstance(space.base, Spectrum):
            self._base = SpectralCovariance(space.base, float(values[0]))
        else:
            own = space.base_columns
            self._base = space.base.covariance(
                Theta(values, theta.axes[np.ix_(own, own)], theta.variances[own])
            )
        self._roots, self._duals = [], []
        for part in space.parts:
            own = part.columns
            axes, variances = theta.axes[np.ix_(own, own)], theta.variances[own]
            if not len(part.columns):
                axes, variances = np.eye(1), theta.values[part.entries[:, 0]]
            self._roots.append(axes * np.sqrt(variances + VANISHING_VARIANCE))
            self._duals.append(axes / np.sqrt(variances + VANISHING_VARIANCE))
        self.logdet = self._base.logdet
        if space.parts:
            self._u_explained = self._base.explained(space.u_sums)
            self._pulls = self._u_explained.T
            self._half = self._turned(space.u_products - dense(self._pulls @ self._u_explained))
            whole = self._turned(self._half.T)
            whole.flat[:: len(whole) + 1] += 1.0
            self._lower, failed = lapack.dpotrf(whole.T, lower=1, overwrite_a=1)
            self.logdet += np.nan if failed else 2 * float(np.log(self._lower.diagonal()).sum())

    def _turned(self, x: np.ndarray, *, back: bool = False) -> np.ndarray:
        """Λᵀx, or Λx."""
        out = np.empty(x.shape)
        for part, root in zip(self.space.parts, self._roots, strict=True):
            block = x[part.rows]
            if part.width == 1:
                np.multiply(block, root[0, 0], out=out[part.rows])
                continue
            turned = (root if back else root.T).dot(block.reshape(part.width, -1))
            out[part.rows] = turned.reshape(block.shape)
        return out

    def _reduced(self, x: np.ndarray) -> np.ndarray:
        """L⁻¹Λᵀx."""
        # Transposed, the rows are in the order that BLAS wants, and need no copy.
        turned = self._turned(x).T
        return blas.dtrsm(1.0, self._lower, turned, side=1, lower=1, trans_a=1, overwrite_b=1).T

    def explained(self, sums: np.ndarray) -> np.ndarray:
        split = self.space.u_sums.shape[0]
        by_base = self._base.explained(sums[:split])
        if not self.space.parts:
            return by_base
        return np.vstack([by_base, self._reduced(sums[split:] - self._pulls @ by_base)])

    def solve(self, x: np.ndarray) -> Solution:
        space, base = self.space, self._base
        if not space.parts:
            return base.solve(x)
        if isinstance(base, SpectralCovariance):
            sums = space.base.sum_by_effect(x)
            pull = space.compact_u @ (self.weights * x)
            pull -= self._pulls @ base.explained(sums[:, None])[:, 0]
        else:
            pull = space.u @ base.solve(x).solved
        spherical = lapack.dpotrs(self._lower, self._turned(pull), lower=1)[0]
        effects = self._turned(spherical, back=True)
        if isinstance(base, SpectralCovariance):
            solution = base.solve(x - effects @ space.compact_u, sums - space.u_sums @ effects)
        else:
            solution = base.solve(x - effects @ space.u)
        return solution._replace(quadratic=solution.quadratic + float(spherical @ spherical))

    def traces(self) -> np.ndarray:
        space, out = self.space, np.zeros(self.space.n_parameters)
        out[space.base_parameters] = self._base.traces()
        if not space.parts:
            return out
        inverse = lapack.dpotri(self._lower, lower=1)[0].T  # the other triangle is zero
        inverse = inverse + inverse.T
        inverse.flat[:: len(inverse) + 1] /= 2
        if isinstance(self._base, SpectralCovariance):
            products = dense(self._base.slope_products(space.u_sums))
            taken = np.vdot(inverse, self._turned(self._turned(products).T))
        else:
            taken = self._summed_slopes(self._base)
        out[space.base_parameters] -= taken
        # UᵀH⁻¹U = Λ⁻ᵀS⁻¹ΛᵀUᵀB⁻¹U, which stays exact as a variance vanishes.
        for part, dual in zip(space.parts, self._duals, strict=True):
            left, right = (m[part.rows].reshape(part.width, -1) for m in (inverse, self._half.T))
            parameter, a, b = part.entries.T
            np.add.at(out, parameter, (dual @ (left @ right.T))[a, b])
        return out

    def _summed_slopes(self, base: Covariance) -> np.ndarray:
        """Σ xᵀB⁻¹(∂B/∂θ)B⁻¹x over the rows x of L⁻¹ΛᵀUᵀ."""
        count = base.space.n_effects
        if not count:
            return np.empty(0)
        if base.space.z.shape[1] > 1 or count > len(self.space.u):
            return base.summed_slopes(self._reduced(self.space.u))
        # One variance ψ: the effects ψZᵀB⁻¹x of all the rows are then a single product.
        effects = self._reduced(self._u_explained.T) @ base.explained(np.eye(count))
        effects /= base.theta.variances[0] + VANISHING_VARIANCE
        return np.array([np.vdot(effects, effects)])


def _polygenic_matrix(design: Design) -> np.ndarray:
    assert design.polygenic is not None
    return design.x.outer_mean(design.polygenic)


def _polygenic_root(design: Design) -> np.ndarray:
    assert design.polygenic is not None
    if len(design.polygenic) < design.n_rows:
        return design.x[design.polygenic] / np.sqrt(len(design.polygenic))
    return matrix_root(_polygenic_matrix(design))
