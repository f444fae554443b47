"""The weights of the members' candidates, from out-of-fold predictions.

The best candidate of each member, and then the best weights, are noisy. So both are averaged over
draws that weigh the groups at random, as in the Bayesian bootstrap.
"""

import numpy as np

from penmixed.design.data import Design
from penmixed.design.step import Step
from penmixed.response.baseline import with_free_baseline
from penmixed.response.families import response_of
from penmixed.response.likelihood import Likelihood
from penmixed.response.student import robust_spread

_ROUNDS = 4  # of reweighting, where the loss is not a sum of squares
_NU = 4.0  # of the t distribution that discounts outlying errors
_LEAST_WEIGHT = 1e-6
_DRAWS = 40
_NEGLIGIBLE = 0.01  # a smaller weight is dropped, so that predictions need none of its columns


class Weighting:
    """Near a good blend, the loss of any other is rᵀMr for its residuals r.

    For an `lmm`, M holds the rows' weights. For a `glmm` it comes from Laplace's likelihood.
    """

    def __init__(
        self,
        design: Design,
        etas: np.ndarray,
        counts: list[int],
        step: Step,
        units: np.ndarray,
        seed: int,
    ) -> None:
        """`etas` is candidates × rows, with the empty model last. `step` supplies the variances."""
        self._design, self._step, self._response = design, step, response_of(design)
        self._starts, self._units = np.cumsum([0, *counts[:-1]]), units
        self._draws = np.random.default_rng(seed).exponential(size=(_DRAWS, units.max() + 1))
        is_exact = self._response.has_scale and design.residuals == "normal"
        eta = etas[-1]
        for _ in range(1 if is_exact else _ROUNDS):
            self._residuals, self._weighted = self._expansion(etas, eta)
            self.best = self.blend(np.ones(design.n_rows, dtype=bool))
            eta = self.best[0] @ etas

    def _expansion(self, etas: np.ndarray, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        design, response = self._design, self._response
        if not isinstance(response, Likelihood):
            residuals, weights = design.y - etas, design.weights
            if design.residuals == "student":
                errors = (design.y - eta) * np.sqrt(weights)
                weights = weights / (_NU + (errors / robust_spread(errors)) ** 2)
            return residuals, residuals * weights
        space = response.space()
        mode = response.given(space, eta, theta := space.theta_of(self._step))
        target, weights = mode.working(_LEAST_WEIGHT)
        covariance, left = with_free_baseline(mode, space.weighted(theta, weights), target - eta)
        residuals = left + (eta - etas)
        return residuals, np.array([covariance.solve(each).solved for each in residuals])

    def blend(self, rows: np.ndarray) -> np.ndarray:
        """For the rows of this mask: the stack's weights for all candidates, then each member's."""
        by_row = self._residuals * self._weighted * rows
        losses = self._draws @ np.array([np.bincount(self._units, own) for own in by_row]).T
        parts = np.split(np.where(np.isnan(losses), np.inf, losses), self._starts[1:], axis=1)
        choices = self._starts + np.transpose([own.argmin(axis=1) for own in parts])
        mix = np.zeros((1 + len(parts), len(by_row)))
        for chosen, draw in zip(choices, self._draws, strict=True):
            gram = self._residuals[chosen] * (rows * draw[self._units]) @ self._weighted[chosen].T
            mix[0, chosen] += _on_the_simplex(gram)
            mix[1 + np.arange(len(chosen)), chosen] += 1
        mix[0] *= (mix[1:] > 0).T @ (self.by_member(mix[0]) > _NEGLIGIBLE * _DRAWS)
        return mix / mix.sum(axis=1)[:, None]

    def by_member(self, weights: np.ndarray) -> np.ndarray:
        return np.add.reduceat(weights, self._starts)


def _on_the_simplex(gram: np.ndarray) -> np.ndarray:
    """The w ≥ 0 with a sum of one that minimises wᵀGw.

    It is proportional to the w ≥ 0 that minimises wᵀGw + (1 − Σw)².
    """
    from scipy.optimize import nnls

    gram = (gram + gram.T) / (2 * max(np.abs(gram.diagonal()).min(), 1e-300))
    values, vectors = np.linalg.eigh(gram)
    root = (vectors * np.sqrt(np.maximum(values, 0) + 1e-10)).T
    # A member that is no better than the empty model, which is last, must not take its weight.
    is_kept = np.append(gram.diagonal()[:-1] + gram[-1, -1] - 2 * gram[-1, :-1] > 1e-9, True)
    matrix = np.vstack([root, np.ones(len(gram))]) * is_kept
    weights = nnls(matrix, np.eye(len(matrix))[-1], maxiter=1000)[0]
    return weights / weights.sum()
