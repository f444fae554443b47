"""Known matrices under weights that change, as in Laplace's approximation.

No eigenbasis survives a change of weights. In H = B + UΛΛᵀUᵀ, B is either dense blocks among the
cells of some factors, or the ordinary random terms, and U holds the rest: whichever costs least.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack, solve_triangular

from penmixed.covariance.cells import CellCovariance, Cells, Partition, partition
from penmixed.covariance.composite import MAX_DENSE_CELLS
from penmixed.covariance.kernels import VANISHING_VARIANCE
from penmixed.covariance.kin import Loadings, family_root
from penmixed.covariance.known import KnownCovariance, KnownSpace
from penmixed.covariance.marginal import Covariance, Solution
from penmixed.covariance.space import CovarianceSpace
from penmixed.covariance.spectrum import families
from penmixed.covariance.theta import Extra, Theta
from penmixed.design.data import RandomFactor
from penmixed.errors import InputError, listing

# Each of a path's hundreds of evaluations may cost as much as one dense block of this size.
MAX_BLOCK = 5_000


class Plan(NamedTuple):
    work: float  # of an evaluation, as the cube of the size of a block that costs as much
    base: list[int]  # the factors in B
    cells: Partition | None  # None if they are ordinary


def require_small_families(matrix: np.ndarray, name: str) -> None:
    """A first look at the cost, before anything is spent on checking the matrix."""
    if len(matrix) > MAX_BLOCK and (size := np.bincount(families(matrix)).max()) > MAX_BLOCK:
        raise InputError(
            f"The matrix for {name!r} links {size:,} levels of the data; glmm's limit is "
            f"{MAX_BLOCK:,}, because it factorises them at every step. Use a pedigree of separate "
            "families, fewer individuals, or lmm."
        )


def _cheapest(factors: Sequence[RandomFactor], family: list[np.ndarray]) -> Plan:
    n, sizes = len(factors[0].codes), [f.n_levels * len(f.names) for f in factors]

    def planned(base: list[int], cells: Partition | None) -> Plan:
        width = float(sum(sizes) - sum(sizes[k] for k in base))
        blocks = np.zeros(0) if cells is None else cells.sizes.astype(float)
        # A pass over memory costs as much as a hundred operations on each entry.
        work = float(blocks**2 @ (blocks + 3 * width)) + 4 * n * width * (width + 100)
        return Plan(work if n * width <= MAX_DENSE_CELLS else np.inf, base, cells)

    plans = [planned([k for k, f in enumerate(factors) if f.relation is None], None)]
    order = sorted(range(len(factors)), key=lambda k: (not factors[k].relation, -sizes[k]))
    for count in range(1, len(order) + 1):
        base = order[:count]
        plans.append(
            planned(base, partition([factors[k] for k in base], [family[k] for k in base]))
        )
    return min(plans, key=lambda plan: plan.work)


class RelatedSpace(KnownSpace):
    def __init__(
        self,
        factors: Sequence[RandomFactor],
        weights: np.ndarray,
        extras: Sequence[Extra],
        precision: float,
        ceiling: float | None = None,
    ) -> None:
        """The `ceiling` is for the variance of a known matrix with under two rows per level."""
        super().__init__(factors, weights, extras, precision)
        self.factors = list(factors)
        self.capped = self._allow_for_relations(ceiling, (len(weights) + 1) / 2)
        self._families = [
            families(f.relation.observed) if f.relation else np.arange(f.n_levels) for f in factors
        ]
        self.plan = _cheapest(factors, self._families)
        if self.plan.work > MAX_BLOCK**3:
            raise InputError(
                f"With a `relmat`, the random terms of {listing([f.name for f in factors])} cost "
                f"glmm more at every step than {MAX_BLOCK:,} related individuals, which is its "
                "limit. Drop a random slope or a random term, or use fewer rows."
            )

    def _absorb_unit(self, k: int, size: float) -> float:
        """The solver's limits on a variance are on the link's scale, whatever the matrix's unit."""
        for array in self.z, self.to_data:
            array[:, self.spans[k][0]] /= np.sqrt(size or 1.0)
        return 1.0

    @cached_property
    def _decomposed(self) -> tuple[list[Loadings], Cells | CovarianceSpace]:
        """Put off until a fit needs it."""
        loadings, matrices, base = [], [], self.plan.base
        for k, factor in enumerate(self.factors):
            matrix, columns = (
                factor.relation.observed if factor.relation else None,
                self.spans[k][0],
            )
            root = None if matrix is None else family_root(matrix, self._families[k])
            loadings.append(
                Loadings(factor.codes, factor.n_levels, self.z.T[columns], root, columns)
            )
            matrices.append(matrix)
        if self.plan.cells is None:
            return loadings, CovarianceSpace([self.factors[k] for k in base], self.weights)
        return loadings, Cells(
            self.plan.cells, [loadings[k] for k in base], [matrices[k] for k in base]
        )

    @property
    def loadings(self) -> list[Loadings]:
        return self._decomposed[0]

    @property
    def base(self) -> Cells | CovarianceSpace:
        return self._decomposed[1]

    def start(self) -> Theta:
        """Well below a ceiling, so that a true maximum is met before the false rise towards it."""
        values = super().start().values
        values[self.capped] = self.project(np.full(len(values), 1e100)).values[self.capped] / 10
        return self.project(values)

    def at_ceiling(self, theta: Theta) -> list[str]:
        """The names of the factors whose variance is there."""
        stuck = self.project(2 * theta.values).values < 1.001 * theta.values
        firsts = {f.name: self.spans[k][1][0] for k, f in enumerate(self.factors)}
        return [name for name, first in firsts.items() if first in self.capped and stuck[first]]

    def covariance(self, theta: Theta) -> Covariance:
        return self.weighted(theta, self.weights)

    def weighted(
        self, theta: Theta, weights: np.ndarray, near: Covariance | None = None
    ) -> Covariance:
        is_own = isinstance(near, RelatedCovariance) and near.space is self
        return RelatedCovariance(self, theta, weights, near if is_own else None)  # type: ignore[arg-type]

    def applied(self, x: np.ndarray) -> np.ndarray:
        v = np.zeros((len(x), self.n_parameters))
        effects = np.empty(self.z.shape[::-1])
        for each in self.loadings:
            effects[each.columns] = each.by_row(each.gather(x))
        for parameter, a, b in self.entries:
            v[:, parameter] += self.z[:, a] * effects[b]
        return v


class RelatedCovariance(KnownCovariance):
    """H⁻¹ = B⁻¹ − RᵀR, where R = L⁻¹ΛᵀUᵀB⁻¹ and LLᵀ = I + ΛᵀUᵀB⁻¹UΛ. `logdet` lacks log|W⁻¹|."""

    space: RelatedSpace

    def __init__(
        self,
        space: RelatedSpace,
        theta: Theta,
        weights: np.ndarray,
        near: "RelatedCovariance | None",
    ) -> None:
        self.space, self.theta, self.weights = space, theta, weights
        whole, base = theta.axes * np.sqrt(theta.variances + VANISHING_VARIANCE), space.plan.base
        self._roots = [whole[np.ix_(each.columns, each.columns)] for each in space.loadings]
        self._base: CellCovariance | Covariance
        if isinstance(space.base, Cells):
            before = near._base if near and isinstance(near._base, CellCovariance) else None
            self._base = CellCovariance(space.base, [self._roots[k] for k in base], weights, before)
        else:
            spans = [(np.empty(0, int),) * 2, *(space.spans[base[j]] for j in space.base.order)]
            own, self._base_parameters = map(np.concatenate, zip(*spans, strict=True))
            values, axes = theta.values[self._base_parameters], theta.axes[np.ix_(own, own)]
            self._base = space.base.weighted(Theta(values, axes, theta.variances[own]), weights)
        self._dense = [k for k in range(len(space.factors)) if k not in base]
        parts = [space.loadings[k].dense(self._roots[k]) for k in self._dense]
        self._u = self._reduced = np.vstack([np.empty((0, len(weights))), *parts])
        self._lower = self._products = np.empty((0, 0))
        if len(self._u):
            solved = self._by_base(self._u)
            self._products = solved @ self._u.T
            self._lower, failed = lapack.dpotrf(self._products + np.eye(len(solved)), lower=1)
            if failed:
                self._lower.fill(np.nan)
            self._reduced = self._halved(solved)

    def _halved(self, x: np.ndarray, trans: str = "N") -> np.ndarray:
        if not len(x):
            return x
        return solve_triangular(self._lower, x, trans, lower=True, check_finite=False)

    def _by_base(self, x: np.ndarray) -> np.ndarray:
        if isinstance(self._base, CellCovariance):
            return self._base.solve_many(x)
        return np.array([self._base.solve(np.ascontiguousarray(row)).solved for row in x])

    @property
    def logdet(self) -> float:  # type: ignore[override]
        """On demand: Newton's steps towards a mode need no factorisation of their own."""
        return self._base.logdet + 2 * float(np.log(self._lower.diagonal()).sum())

    def solve(self, x: np.ndarray) -> Solution:
        own = self._halved(self._reduced @ x, "T")
        solved, spherical, quadratic, _ = self._base.solve(x - own @ self._u)
        return Solution(solved, np.concatenate([own, spherical]), quadratic + float(own @ own))

    def by_row(self, spherical: np.ndarray) -> np.ndarray:
        split = len(self._u)
        return spherical[:split] @ self._u + self._base.by_row(spherical[split:])

    def leverages(self, other: np.ndarray | None = None) -> np.ndarray:
        assert other is None
        return self._base.leverages() + np.square(self._reduced / self.weights).sum(axis=0)

    def gram_of(self, columns: np.ndarray) -> np.ndarray:
        taken = self._reduced @ columns.T
        if not isinstance(self._base, CellCovariance):
            return self._base.gram_of(columns) - taken.T @ taken
        products = self._base.solve_many(columns) @ columns.T
        return (products + products.T) / 2 - taken.T @ taken

    def _block_squares(self, block: np.ndarray) -> np.ndarray:
        taken = np.square(self._reduced @ block.T).sum(axis=0)
        if not isinstance(self._base, CellCovariance):
            return self._base.squares(block) - taken
        return np.einsum("ij,ij->i", self._base.solve_many(block), block) - taken

    def traces(self) -> np.ndarray:
        space, out = self.space, np.zeros(self.space.n_parameters)
        forms = [np.zeros(root.shape) for root in self._roots]
        if isinstance(self._base, CellCovariance):
            for k, form in zip(space.plan.base, self._base.forms(), strict=True):
                forms[k] += form
        else:
            out[self._base_parameters] = self._base.traces()[: len(self._base_parameters)]
        if len(self._u):
            for k in space.plan.base:
                forms[k] -= space.loadings[k].forms(self._reduced)
            # ΛᵀUᵀH⁻¹UΛ, in a form that stays exact as a variance vanishes.
            turned, first = self._halved(self._halved(self._products), "T"), 0
            for k in self._dense:
                each, root = space.loadings[k], self._roots[k]
                span = slice(first, first := first + len(root) * each.rank)
                sums = np.einsum("aibi->ab", turned[span, span].reshape((len(root), each.rank) * 2))
                dual = root / np.square(root).sum(axis=0)
                forms[k] = dual @ sums @ dual.T
        whole = np.zeros(self.theta.axes.shape)
        for each, form in zip(space.loadings, forms, strict=True):
            whole[np.ix_(each.columns, each.columns)] = form
        parameter, a, b = space.entries.T
        return out + np.bincount(parameter, whole[a, b], space.n_parameters)
