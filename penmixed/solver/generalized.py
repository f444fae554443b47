"""Laplace's likelihood at one θ, with β at its optimum: a series of weighted Gaussian β-steps."""

import math
from typing import cast

import numpy as np

from penmixed.covariance.theta import Theta
from penmixed.penalties import kernels
from penmixed.response.baseline import Baselined
from penmixed.response.laplace import LONGEST_STEP, SURE_STEP, Laplace, Mode, Shift, learn
from penmixed.response.likelihood import Likelihood
from penmixed.solver.problem import Iterate, Problem
from penmixed.solver.working_set import WorkingSet

_MAX_STEPS, _IMPATIENT_STEPS = 200, 50
# The Gram matrix is renewed once the linear predictor has moved this far.
_STALE = 0.15
_SLOW = 15  # steps, after which a baseline's exact information is worth its cost
_MAX_VARIANCE = 1e4  # on the scale of the link; every group's rows are then separated
_RUN_AWAY = 15.0  # a linear predictor past this, with odds of millions, comes from separation
_FITTED = 1e-6  # a row of less weight is fitted perfectly
_LOST = 0.01  # in standard errors: a β-step that ends further off than this has failed


class LaplaceProfile:
    """The directions of a baseline are further unpenalised columns, ahead of the working set."""

    def __init__(self, problem: Problem, working: WorkingSet) -> None:
        assert isinstance(problem.response, Likelihood)
        self._problem, self._working, self._n_free = problem, working, len(problem.free)
        self._likelihood = problem.response
        self._laplace = Laplace(problem.response, problem.space)
        self._members: np.ndarray | None = None
        self._gram_at: np.ndarray | None = None
        self._gram, self._block = np.empty((0, 0)), working.block()
        self._mode: Mode | None = None
        self._shifts, self._is_slow = self._block[:0], False
        self._start()

    def _start(self) -> None:
        target, working = self._likelihood.start() - self._likelihood.offset, self._working
        working.coef[: self._n_free] = self._problem.free @ target / len(target)
        working.coef[working.start :] = 0.0
        self._mode = None

    def _fixed(self, coef: np.ndarray) -> np.ndarray:
        return self._likelihood.offset + coef.dot(self._block)

    def evaluate(self, mu: float, theta: Theta, accuracy: float) -> Iterate:
        working, operator = self._working, self._problem.operator
        if self._members is not working.columns:
            self._members, self._block, self._gram_at = working.columns, working.block(), None
            # Coefficients that ran away under separation are no start for other columns.
            if mu == 0 and self._mode is not None and np.abs(self._mode.eta).max() > _RUN_AWAY:
                self._start()
        mode = self._laplace.mode(self._fixed(working.coef), theta, self._mode, accuracy)
        (slopes, rest), error = self._slopes(mode), math.inf
        penalty = operator.value(working.coef[working.start :], working.columns, mu)
        for turn in range(_IMPATIENT_STEPS if self._likelihood.has_wild_offset else _MAX_STEPS):
            if not (math.isfinite(mode.llf) and mode.converged):
                break
            if turn == _SLOW and isinstance(mode.rows, Baselined):
                self._is_slow, self._gram_at = True, None
            if self._gram_at is None or np.abs(mode.eta - self._gram_at).max() > _STALE:
                self._renew(mode)
            step = self._step(mu, slopes, accuracy)
            expected = self._gram.dot(step)
            error = math.sqrt(abs(step.dot(expected)) + rest**2)
            if error <= accuracy + 1e-13 * math.sqrt(mode.terms.weights.sum()) or error != error:
                break
            found = self._search(mu, mode, penalty, step, error)
            if found is None:
                break
            length, mode, penalty = found
            working.coef += length * step[len(self._shifts) :]
            before, was_coarse, (slopes, rest) = slopes, 2 * rest < error, self._slopes(mode)
            if isinstance(mode.rows, Baselined) and mode.rows.has_run_away:
                error = math.inf
                break
            if was_coarse:
                learn(self._gram, step, expected, (before - slopes) / length)
        else:
            error = error if error < _LOST else math.inf
        if math.isfinite(mode.llf):
            self._mode = mode
        gradient, information, traces = self._laplace.derivatives(mode)
        error = error if mode.converged and error == error else math.inf
        residual_df = mode.covariance.residual_df(traces)
        return Iterate(
            theta,
            mode.score,
            1.0,
            mode.llf,
            penalty,
            error,
            gradient,
            information,
            traces,
            residual_df,
            self._mode,
        )

    def _slopes(self, mode: Mode) -> tuple[np.ndarray, float]:
        """Of llf; and how far a baseline is from its optimum beside its directions."""
        slopes = self._block.dot(mode.score)
        if not isinstance(mode.rows, Baselined):
            return slopes, 0.0
        gradient, rest = mode.rows.ascent(mode)
        return np.concatenate([gradient, slopes]), rest

    def _renew(self, mode: Mode) -> None:
        self._gram_at = mode.eta
        if isinstance(mode.rows, Baselined):
            self._gram, self._shifts = mode.rows.gram(mode, self._block)
            if self._is_slow:
                self._gram -= mode.rows.overrated(mode, self._shifts, self._block)
        else:
            self._gram = mode.covariance.gram_of(self._block)

    def _step(self, mu: float, slopes: np.ndarray, accuracy: float) -> np.ndarray:
        """To the quadratic model's optimum; the response's row is set to give these slopes."""
        working, n_free = self._working, len(self._shifts) + self._n_free
        origin = np.concatenate([np.zeros(len(self._shifts)), working.coef])
        gram, coef = self._gram.copy(), origin.copy()
        gram[n_free] = gram[:, n_free] = slopes + gram.dot(coef)
        # Under separation a pivot is lost to rounding.
        ridge = 1e-13 * gram.diagonal()[:n_free].max(initial=0)
        for j in range(n_free):
            gram[j, j] += ridge
            gram[j, n_free] = gram[n_free, j] = gram[j, n_free] + ridge * coef[j]
        kernels.eliminate_free(gram, n_free)
        if len(working.columns):
            self._problem.operator.minimize(gram, coef, working.columns, mu, accuracy / 100)
        kernels.recover_free(gram, n_free, coef)
        return coef - origin

    def _search(
        self, mu: float, mode: Mode, penalty: float, step: np.ndarray, error: float
    ) -> tuple[float, Mode, float] | None:
        working, theta = self._working, mode.covariance.theta
        along, step = step[: len(self._shifts)], step[len(self._shifts) :]
        moved, mimic = step.dot(self._block), along.dot(self._shifts) if len(along) else None
        whole = moved if mimic is None else moved + mimic
        # Rows that are fitted perfectly may move far without harm.
        reach = np.abs(whole[mode.terms.weights > _FITTED]).max(initial=LONGEST_STEP)
        length, noise = LONGEST_STEP / reach, 1e-3 * error**2 + 1e-11 * (1 + abs(mode.llf))
        for _ in range(25):
            shift = None if mimic is None else Shift(length * along, length * mimic)
            trial = self._laplace.mode(
                mode.fixed + length * moved, theta, mode, min(error / 30, 1e-2), shift
            )
            coef = (working.coef + length * step)[working.start :]
            after = self._problem.operator.value(coef, working.columns, mu)
            if error < SURE_STEP or after - trial.llf <= penalty - mode.llf + noise:
                return length, trial, after
            length /= 3
        return None

    def return_to(self, iterate: Iterate) -> None:
        self._gram_at = None

    def rise(self, current: Iterate, trial: Iterate) -> float:
        return current.llf - trial.llf + trial.penalty - current.penalty

    def is_degenerate(self, mu: float, iterate: Iterate, *, stalled: bool = False) -> bool:
        """Whether a variance runs away, or a path has as good as separated the rows."""
        if not max(iterate.theta.variances.tolist(), default=0.0) < _MAX_VARIANCE:
            return True
        if not 0 < mu < math.inf or (mode := self._mode) is None:
            return False
        return cast(Likelihood, mode.rows).is_separated(mode.terms)
