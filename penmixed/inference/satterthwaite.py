"""Satterthwaite's degrees of freedom, for an unpenalised Gaussian fit.

An estimate has the variance σ²c(θ). With σ² profiled out, its logarithm has the variance
2/df + gᵀA g, where g is the gradient of log σ̂²(θ)c(θ), and A the inverse Hessian of −llf in θ.
The degrees of freedom are two over that. Parameters on a boundary count as known, as in lmerTest.
"""

import numpy as np

from penmixed.covariance.marginal import Covariance, Solution
from penmixed.covariance.space import CovarianceSpace
from penmixed.design.data import Design
from penmixed.design.step import Step
from penmixed.penalties.kinds import Lasso
from penmixed.response.families import response_of, space_of
from penmixed.solver.gaussian import GaussianProfile
from penmixed.solver.prepared import Prepared
from penmixed.solver.working_set import WorkingSet

_STEP = 2e-4  # in standard errors of θ


class Satterthwaite:
    """It costs one evaluation of the likelihood for each parameter, and one more."""

    def __init__(self, design: Design, space: CovarianceSpace, step: Step, reml: bool) -> None:
        if step.row_weights is not None or step.certainty is not None:
            design, step = response_of(design).as_normal(step)
            space = space_of(design)
        prepared = Prepared(design.restricted_to(step.columns), Lasso(), reml=reml, space=space)
        working, scaling = WorkingSet(prepared.problem), prepared.scaling
        profile, theta = GaussianProfile(prepared.problem, working), space.theta_of(step)
        self._to_basis = scaling.free_map[scaling.free.argsort()[step.columns.argsort().argsort()]]
        self.df = design.n_rows - len(step.columns) * (reml or not space.n_parameters)
        self.covariance = space.covariance(theta)

        here = profile.evaluate(0.0, theta, 0.0)
        frame, wall, room = space.frame(theta, here.gradient)
        bends = np.maximum(here.gradient @ frame, 0)[wall] / np.where(room > 0, room, np.inf)
        frame, bends = frame[:, room > 0], bends[room > 0]
        sizes = np.sqrt(
            np.abs(np.einsum("ij,ik,kj->j", frame, here.information, frame)) + bends + 1e-30
        )
        self._directions = frame / sizes
        self._relative = self._inverse_gram(working, self.covariance)
        changes, self._of_scale, self._of_relative = [], np.zeros(len(sizes)), []
        for k, direction in enumerate(self._directions.T):
            moved = space.project(theta.values + _STEP * direction)
            there = profile.evaluate(0.0, moved, 0.0)
            changes.append((there.gradient - here.gradient) @ self._directions / _STEP)
            self._of_scale[k] = np.log(there.scale / here.scale) / _STEP
            self._of_relative.append(
                (self._inverse_gram(working, space.covariance(moved)) - self._relative) / _STEP
            )
        hessian = np.reshape(changes, (len(sizes),) * 2) + np.diag(bends / sizes**2)
        values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
        self._root = vectors[:, values > 1e-3] / np.sqrt(values[values > 1e-3])  # without ridges

    @staticmethod
    def _inverse_gram(working: WorkingSet, covariance: Covariance) -> np.ndarray:
        return np.linalg.inv(working.gram(covariance)[:-1, :-1])

    def _from_slopes(self, slopes: np.ndarray) -> np.ndarray:
        spread = np.square((slopes + self._of_scale) @ self._root).sum(axis=-1)
        return 2 / (2 / self.df + spread)

    def of_contrasts(self, contrasts: np.ndarray) -> np.ndarray:
        """For each row, whose entries follow `step.columns`."""
        rows = contrasts @ self._to_basis
        base, *slopes = (
            ((rows @ m) * rows).sum(axis=1) for m in [self._relative, *self._of_relative]
        )
        return self._from_slopes((np.reshape(slopes, (-1, len(rows))) / base).T)

    def of_functional(self, z: Solution) -> float:
        """For the estimate zᵀH⁻¹y."""
        slopes = z.solved @ self.covariance.directions(z) @ self._directions
        return float(self._from_slopes(slopes / z.quadratic))


def combined(dfs: np.ndarray) -> float:
    """For an F test, from those of its uncorrelated contrasts (Fai and Cornelius, 1996)."""
    if np.ptp(dfs) < 1e-8 or dfs.min() <= 2:
        return float(dfs.mean()) if np.ptp(dfs) < 1e-8 else 2.0
    mean = float((dfs / (dfs - 2)).sum())
    return 2 * mean / (mean - len(dfs))
