"""The Gaussian likelihood at one θ, with β and σ² at their optima."""

import math
from typing import Protocol

import numpy as np
from scipy.linalg import solve_triangular

from penmixed.covariance.marginal import Covariance
from penmixed.covariance.rows import RowSpace
from penmixed.covariance.theta import Theta
from penmixed.penalties import kernels
from penmixed.solver.problem import Iterate, Problem
from penmixed.solver.working_set import WorkingSet

BETA_TOLERANCE = 1e-9  # in standard errors: far below θ's, whose gradient takes β as exact
_ROUNDING = 1e-15  # of the response's norm, which no β-step can get below
# Beyond this ratio of a variance to σ², doubles no longer resolve the likelihood.
_MAX_VARIANCE = 1e13
_LEAST_DF = 1e-4  # with fewer residual degrees of freedom, the random effects interpolate
# Rounding usually stalls the steps before those limits, so a stalled fit has looser ones.
_STALLED_VARIANCE, _STALLED_DF = 1e6, 0.1
_EXACT_ROW = 0.25  # a row that is fitted exactly gives the llf a slope of ½ in its log variance


class Merit(Protocol):
    @property
    def llf(self) -> float: ...

    @property
    def penalty(self) -> float: ...

    @property
    def scale(self) -> float: ...


class GaussianProfile:
    def __init__(self, problem: Problem, working: WorkingSet) -> None:
        self._problem, self._working, self._n_free = problem, working, len(problem.free)
        self._df = problem.space.n_rows - (self._n_free if problem.reml else 0)
        self._scale = 0.0
        self._spare: Covariance | None = None
        self._lost = np.zeros(len(problem.space.extras), dtype=bool)  # by the unpenalised columns

    def _covariance(self, theta: Theta) -> Covariance:
        """Valid until the next call, so it never leaves this class."""
        if self._spare is not None:
            self._spare.move_to(theta)
            return self._spare
        covariance = self._problem.space.covariance(theta)
        self._spare = covariance if covariance.is_reusable else None
        return covariance

    def _fit_beta(self, mu: float, covariance: Covariance) -> tuple[np.ndarray, float, bool]:
        """The Gram matrix after elimination, the penalty, and whether β is optimal."""
        working, n_free = self._working, self._n_free
        kernels.eliminate_free(gram := working.gram(covariance), n_free)
        penalty, optimal, unexplained = 0.0, True, gram.item(n_free, n_free)
        if len(working.columns) and unexplained > 0:
            scale = self._scale or unexplained / self._df
            tolerance = BETA_TOLERANCE * math.sqrt(scale) + _ROUNDING * math.sqrt(unexplained)
            penalty, optimal = self._problem.operator.minimize(
                gram, working.coef, working.columns, mu, tolerance
            )
        kernels.recover_free(gram, n_free, working.coef)
        return gram, penalty, optimal

    def evaluate(self, mu: float, theta: Theta, accuracy: float) -> Iterate:
        """The β-step is exact, whatever `accuracy` would do."""
        covariance = self._covariance(theta)
        return self._iterate(covariance, *self._fit_beta(mu, covariance))

    def _iterate(
        self, covariance: Covariance, gram: np.ndarray, penalty: float, optimal: bool
    ) -> Iterate:
        df, theta, residual = self._df, covariance.theta, self._working.residual()
        solved, quadratic, traces, slopes, information = covariance.derivatives(residual)
        scale, logdet, gradient = quadratic / df, covariance.logdet, traces.copy()
        if self._problem.reml and math.isfinite(scale):
            logdet += self._restrict(covariance, gram, gradient)
        kernels.profile_scale(gradient, slopes, information, scale, df)
        residual_df, llf = covariance.residual_df(traces), self._llf(scale, logdet)
        self._scale, error = scale, 0.0 if optimal else math.inf
        return Iterate(
            theta, solved, scale, llf, penalty, error, gradient, information, traces, residual_df
        )

    def _llf(self, scale: float, logdet: float) -> float:
        return -0.5 * (self._df * (math.log(max(2 * math.pi * scale, 1e-300)) + 1) + logdet)

    def _whitened_free(self, gram: np.ndarray) -> np.ndarray:
        """A basis of the unpenalised columns that is orthonormal under H⁻¹."""
        root, free = np.triu(gram[: self._n_free, : self._n_free]), self._problem.free
        return solve_triangular(root, free, trans="T") if len(free) else free

    def _restrict(self, covariance: Covariance, gram: np.ndarray, gradient: np.ndarray) -> float:
        """REML's log|XᵀH⁻¹X|, whose gradient is added."""
        for column in self._whitened_free(gram):
            solution = covariance.solve(column.copy())
            gradient -= solution.solved.dot(covariance.directions(solution))
        return 2 * float(np.log(gram.diagonal()[: self._n_free]).sum())

    def return_to(self, iterate: Iterate) -> None:
        self._scale = iterate.scale

    def rise(self, current: Merit, trial: Merit) -> float:
        """Change in ½ log|H| + ½ n log(rᵀH⁻¹r + 2P − 2P₀), with P₀ the current penalty.

        The β-step minimises this merit exactly, and its gradient in θ is the likelihood's.
        """
        change = 2 * (trial.penalty - current.penalty) / (self._df * max(trial.scale, 1e-300))
        return current.llf - trial.llf + 0.5 * self._df * math.log(max(1 + change, 1e-300))

    def _loses_rows(self, mu: float, iterate: Iterate) -> bool:
        """Whether selected columns have fitted some rows exactly, and taken their variance away."""
        if not isinstance(space := self._problem.space, RowSpace) or not space.extras:
            return False
        pull = np.abs(iterate.gradient[space.n_variances :]) / space.ranges
        lost = space.vanishing(iterate.theta) & (pull > _EXACT_ROW)
        if mu == math.inf:
            self._lost = lost
        return bool((lost & ~self._lost).any())

    def is_degenerate(self, mu: float, iterate: Iterate, *, stalled: bool = False) -> bool:
        """Whether σ² is heading for zero."""
        if self._loses_rows(mu, iterate):
            return True
        largest = max(iterate.theta.variances.tolist(), default=0.0)
        if stalled:
            return iterate.residual_df < _STALLED_DF or not largest < _STALLED_VARIANCE
        return iterate.residual_df < _LEAST_DF or not largest < _MAX_VARIANCE
