"""What all covariances with a known matrix share, however they solve with H."""

from abc import ABC, abstractmethod

import numpy as np

from penmixed.covariance.marginal import Covariance, Derivatives, Solution
from penmixed.covariance.space import CovarianceSpace
from penmixed.covariance.structures import Capped
from penmixed.design.data import RandomFactor


class KnownSpace(CovarianceSpace, ABC):
    is_plain = False
    block_cells = 2_000_000
    factors: list[RandomFactor]

    def _allow_for_relations(self, ceiling: float | None, least_levels: float) -> list[int]:
        """With few rows per level, the cut leaves their effects out, and Ψ is bounded.

        Returns the parameters that have the `ceiling`: lone variances of at least so many levels.
        """
        capped = []
        for k, factor in enumerate(self.factors):
            if factor.relation is None:
                continue
            parameters = self.spans[k][1]
            size = self._absorb_unit(
                k, factor.relation.matrix.diagonal()[factor.relation.positions].mean()
            )
            self.reach[parameters] *= size
            if 2 * factor.n_levels > len(self.z):
                self.absorbing[parameters] = 0.0
            if ceiling and factor.n_levels >= least_levels and len(factor.names) == 1:
                [place] = [
                    j for j, t in enumerate(self._terms) if t.parameters.start == parameters[0]
                ]
                self._terms[place] = self._terms[place]._replace(structure=Capped(ceiling / size))
                capped.append(int(parameters[0]))
        return capped

    def _absorb_unit(self, k: int, size: float) -> float:
        """What is left of the mean diagonal of factor k's matrix, after any rescaling of Z."""
        return size

    @abstractmethod
    def applied(self, x: np.ndarray) -> np.ndarray:
        """The columns (∂H/∂θₖ)x."""

    def images(self, x: np.ndarray) -> np.ndarray:
        return np.column_stack([self.applied(x)[:, : self.n_variances], x / self.weights])


class KnownCovariance(Covariance):
    space: KnownSpace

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
                np.arange(len(prior)), 1 + len(prior) * len(rows) // self.space.block_cells
            ):
                links = levels[:, None] == rows if matrix is None else matrix[np.ix_(levels, rows)]
                for effect, z in enumerate(psi @ factor.values.T):
                    variances[levels, effect] -= self._block_squares(
                        np.ascontiguousarray(whitening(links * z))
                    )
            found.append(np.maximum(variances, 0.0))
        return found
