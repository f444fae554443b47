"""The bound on Student's likelihood at one θ, with β, σ², ν and the rows' weights at their optima.

Each round is a step of mean-field EM: the Gaussian β-step at the weights u, then
uᵢ = (ν + 1)/(ν + sᵢ), where sᵢ is the row's expected squared residual over its variance.
"""

import math
from typing import NamedTuple

import numpy as np

from penmixed.covariance.marginal import Covariance
from penmixed.covariance.theta import Latent, Theta
from penmixed.response.student import LEAST_NU, Student, best_nu, log_constant, robust_spread
from penmixed.solver.acceleration import Anderson
from penmixed.solver.gaussian import GaussianProfile
from penmixed.solver.problem import Iterate, Problem
from penmixed.solver.working_set import WorkingSet

_MAX_ROUNDS = 300
# The weights may be off by this many times the accuracy that is asked of β. Their error bounds
# that of β from above, and is spread over all the rows.
_SLACK = 10.0
# Of the response's own spread. σ² heads for zero once most rows can be fitted exactly.
_LEAST_SCALE, _STALLED_SCALE = 1e-20, 1e-4


class _Round(NamedTuple):
    covariance: Covariance
    gram: np.ndarray
    penalty: float
    optimal: bool
    scale: float
    llf: float
    updated: Latent


class StudentProfile(GaussianProfile):
    """A θ without weights takes those of the last evaluation."""

    def __init__(self, problem: Problem, working: WorkingSet) -> None:
        super().__init__(problem, working)
        assert isinstance(problem.response, Student)
        self._latent = problem.response.first_weights(problem.target)
        self._spread = robust_spread(problem.target * np.sqrt(problem.space.weights)) ** 2
        self._anderson = Anderson()

    def _round(self, mu: float, theta: Theta, latent: Latent) -> _Round:
        covariance, u = self._covariance(theta._replace(latent=latent)), latent.weights
        gram, penalty, optimal = self._fit_beta(mu, covariance)
        solution, weights = covariance.solve(self._working.residual()), covariance.weights
        self._scale = scale = max(solution.quadratic / self._df, 1e-300)
        unknown, logdet = weights * covariance.leverages(), covariance.logdet
        if self._problem.reml:
            for column in self._whitened_free(gram):
                unknown += covariance.solve(column.copy()).solved ** 2 / weights
            logdet += 2 * float(np.log(gram.diagonal()[: self._n_free]).sum())
        weighted = solution.solved**2 / (weights * scale) + unknown
        squares = weighted / u
        nu = best_nu(squares, latent.nu)
        # The normal densities of the rows give way to Student's.
        gain = (weighted - np.log(u) - (nu + 1) * np.log1p(squares / nu)).sum() / 2
        llf = self._llf(scale, logdet) + float(gain) + len(u) * log_constant(nu)
        updated = Latent((nu + 1) / (nu + squares), nu)
        return _Round(covariance, gram, penalty, optimal, scale, llf, updated)

    def evaluate(self, mu: float, theta: Theta, accuracy: float) -> Iterate:
        latent, error = theta.latent or self._latent, math.inf
        here, logs = self._round(mu, theta, latent), np.log(latent.weights)
        self._anderson.interrupt()
        for _ in range(_MAX_ROUNDS):
            change = np.log(here.updated.weights) - logs
            error = math.sqrt(change.dot(change)) / _SLACK
            if not error > accuracy or here.scale < _LEAST_SCALE * self._spread:
                break
            logs, before = self._anderson.next(logs, change), here
            here = self._round(mu, theta, Latent(np.exp(logs), here.updated.nu))
            # Extrapolation finds saddles as readily as maxima. A plain round never descends.
            if not self.rise(before, here) < 1e-11 * self._df:
                self._anderson.forget()
                logs, here = np.log(before.updated.weights), self._round(mu, theta, before.updated)
        else:
            error = math.inf
        latent = Latent(np.exp(logs), here.updated.nu)
        if math.isfinite(here.llf):
            self._latent = latent
        iterate = self._iterate(here.covariance, here.gram, here.penalty, here.optimal)
        return iterate._replace(
            theta=theta._replace(latent=latent),
            llf=here.llf,
            beta_error=max(iterate.beta_error, error) if error == error else math.inf,
            # A row that is discounted does not hold the fit back from interpolating the others.
            residual_df=iterate.residual_df * float(np.minimum(latent.weights, 1).mean()),
        )

    def return_to(self, iterate: Iterate) -> None:
        super().return_to(iterate)
        self._latent = iterate.theta.latent or self._latent

    def is_degenerate(self, mu: float, iterate: Iterate, *, stalled: bool = False) -> bool:
        assert iterate.theta.latent is not None
        least = _STALLED_SCALE if stalled and iterate.theta.latent.nu == LEAST_NU else _LEAST_SCALE
        return iterate.scale < least * self._spread or super().is_degenerate(
            mu, iterate, stalled=stalled
        )
