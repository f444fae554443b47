"""H = B + UΛΛᵀUᵀ at one θ, by Woodbury's identity with S = I + ΛᵀUᵀB⁻¹UΛ = LLᵀ."""

from typing import TYPE_CHECKING

import numpy as np
from scipy.linalg import lapack, solve_triangular

from penmixed.covariance.kernels import VANISHING_VARIANCE
from penmixed.covariance.marginal import Covariance, Derivatives, Solution
from penmixed.covariance.spectrum import SpectralCovariance, Spectrum
from penmixed.covariance.theta import Theta

if TYPE_CHECKING:
    from penmixed.covariance.composite import CompositeSpace


class CompositeCovariance(Covariance):
    space: "CompositeSpace"

    def __init__(self, space: "CompositeSpace", theta: Theta) -> None:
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
            axes, variances = (
                theta.axes[np.ix_(part.columns, part.columns)],
                theta.variances[part.columns],
            )
            if not len(part.columns):
                axes, variances = np.eye(1), theta.values[part.entries[:, 0]]
            self._roots.append(axes * np.sqrt(variances + VANISHING_VARIANCE))
            self._duals.append(axes / np.sqrt(variances + VANISHING_VARIANCE))
        self.logdet = self._base.logdet
        if space.parts:
            self._u_explained = self._base.explained(space.u_sums)
            self._half = self._turned(space.u_products - self._u_explained.T @ self._u_explained)
            self._lower, failed = lapack.dpotrf(
                np.eye(len(space.u)) + self._turned(self._half.T), lower=1
            )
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
        return solve_triangular(self._lower, self._turned(x), lower=True, check_finite=False)

    def explained(self, sums: np.ndarray) -> np.ndarray:
        split = len(self.space.u_sums)
        by_base = self._base.explained(sums[:split])
        if not self.space.parts:
            return by_base
        return np.vstack([by_base, self._reduced(sums[split:] - self._u_explained.T @ by_base)])

    def solve(self, x: np.ndarray) -> Solution:
        space, base = self.space, self._base
        if not space.parts:
            return base.solve(x)
        if isinstance(base, SpectralCovariance):
            sums = space.base.sum_by_effect(x)
            pull = (
                space.u @ (self.weights * x)
                - base.explained(sums[:, None])[:, 0] @ self._u_explained
            )
        else:
            pull = space.u @ base.solve(x).solved
        spherical = lapack.dpotrs(self._lower, self._turned(pull), lower=1)[0]
        effects = self._turned(spherical, back=True)
        if isinstance(base, SpectralCovariance):
            solution = base.solve(x - effects @ space.u, sums - space.u_sums @ effects)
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
            products = self._base.slope_products(space.u_sums)
            taken = np.vdot(inverse, self._turned(self._turned(products).T))
        else:
            taken = self._base.summed_slopes(np.ascontiguousarray(self._reduced(space.u)))
        out[space.base_parameters] -= taken
        # UᵀH⁻¹U = Λ⁻ᵀS⁻¹ΛᵀUᵀB⁻¹U, which stays exact as a variance vanishes.
        for part, dual in zip(space.parts, self._duals, strict=True):
            left, right = (m[part.rows].reshape(part.width, -1) for m in (inverse, self._half.T))
            parameter, a, b = part.entries.T
            np.add.at(out, parameter, (dual @ (left @ right.T))[a, b])
        return out

    def directions(self, solution: Solution) -> np.ndarray:
        return self.space.applied(solution.solved)

    def derivatives(self, x: np.ndarray) -> Derivatives:
        (solved, _, quadratic, _), traces = self.solve(x), self.traces()
        v = np.ascontiguousarray(self.space.applied(solved).T)
        return Derivatives(solved, quadratic, traces, v.dot(solved), self.gram_of(v))

    def _covariances(self) -> list[np.ndarray]:
        """Ψ/σ² of each factor, in the data's units."""
        root = self.space.root_in_data_units(self.theta)
        ends = np.cumsum([len(factor.names) for factor in self.space.factors])
        return [block @ block.T for block in np.split(root, ends)[:-1]]

    def random_effects(self, solution: Solution) -> list[np.ndarray]:
        """(Ψ ⊗ A)ZᵀH⁻¹r, for every level of a known matrix A."""
        found = []
        for factor, psi in zip(self.space.factors, self._covariances(), strict=True):
            count = factor.n_levels if factor.relation is None else len(factor.relation.matrix)
            sums = [
                np.bincount(factor.effect_rows, z * solution.solved, count) for z in factor.values.T
            ]
            effects = np.transpose(sums) @ psi
            found.append(effects if factor.relation is None else factor.relation.matrix @ effects)
        return found

    def conditional_variances(self) -> list[np.ndarray]:
        found, whitening = [], self.space.whitening or (lambda x: x)
        for factor, psi in zip(self.space.factors, self._covariances(), strict=True):
            matrix = None if factor.relation is None else factor.relation.matrix
            prior = np.ones(factor.n_levels) if matrix is None else matrix.diagonal()
            variances, rows = np.outer(prior, psi.diagonal()), factor.effect_rows
            for levels in np.array_split(
                np.arange(len(prior)), 1 + len(prior) * len(rows) // 2_000_000
            ):
                links = levels[:, None] == rows if matrix is None else matrix[np.ix_(levels, rows)]
                for effect, z in enumerate(psi @ factor.values.T):
                    variances[levels, effect] -= self._block_squares(
                        np.ascontiguousarray(whitening(links * z))
                    )
            found.append(np.maximum(variances, 0.0))
        return found
