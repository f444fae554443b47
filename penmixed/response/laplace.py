"""Laplace's approximation for given fixed effects, and its exact derivatives.

−llf = −Σ ℓ(η) + ½ uᵀu + ½ log|I + ΛᵀZᵀWZΛ|, at the u that minimises the first two terms, where
η = offset + Xβ + ZΛu and W holds the observed −ℓ''(η).
"""

import math
from typing import NamedTuple, Protocol, Self

import numpy as np

from penmixed.covariance.marginal import Covariance, Solution
from penmixed.covariance.space import CovarianceSpace
from penmixed.covariance.theta import Theta

_MAX_NEWTON_STEPS = 100
LONGEST_STEP = 5.0  # in the linear predictor
SURE_STEP = 1e-4  # in standard errors: a shorter step gains less than rounding shows


class Terms(NamedTuple):
    """By row, the log-likelihood ℓ(η) without its constant, and derivatives in η."""

    value: np.ndarray
    slope: np.ndarray  # ℓ'
    weights: np.ndarray  # w = −ℓ''
    bend: np.ndarray  # w'


class OwnSlopes(NamedTuple):
    """The derivatives of ℓ, ℓ' and log w in a family's own parameters: parameters × rows."""

    value: np.ndarray
    slope: np.ndarray
    log_weights: np.ndarray


class Shift(NamedTuple):
    """A step of a family's baseline."""

    along: np.ndarray  # its directions
    by_row: np.ndarray  # the change of η that mimics it


class Rows(Protocol):
    """What the approximation needs of a family; see `Likelihood`."""

    constant: float

    def begun(self, fixed: np.ndarray) -> tuple[Self, np.ndarray]: ...

    def following(self, near: "Mode", eta: np.ndarray, shift: Shift | None) -> Self: ...

    def terms(self, eta: np.ndarray, extras: np.ndarray) -> Terms: ...

    def own_slopes(self, eta: np.ndarray, extras: np.ndarray) -> OwnSlopes: ...

    def own_information(self, own: OwnSlopes, mode: "Mode") -> tuple[np.ndarray, np.ndarray]: ...


class Mode(NamedTuple):
    """The random effects' mode, and the Gaussian problem that touches the likelihood there."""

    rows: Rows  # the likelihood, with any baseline set
    fixed: np.ndarray  # offset + Xβ
    eta: np.ndarray
    terms: Terms
    covariance: Covariance  # H = W⁻¹ + ZΨZᵀ
    solution: Solution  # for the working residual η + ℓ'/w − fixed
    leverages: np.ndarray
    shift: np.ndarray  # the slope of the log-determinant's term in η, over w
    shifted: Solution
    llf: float
    converged: bool

    @property
    def score(self) -> np.ndarray:
        """The slope of llf in `fixed`."""
        return self.solution.solved - self.shifted.solved

    def working(self, floor: float) -> tuple[np.ndarray, np.ndarray]:
        """The Gaussian problem with the same `score`: its response, and weights from `floor` up.

        Weights that vanish under separation would leave a Gram matrix without a root.
        """
        weights = np.maximum(self.terms.weights, floor)
        return self.eta + self.terms.slope / weights - self.shift, weights


class Laplace:
    def __init__(self, likelihood: Rows, space: CovarianceSpace) -> None:
        self.likelihood, self.space = likelihood, space

    def mode(
        self,
        fixed: np.ndarray,
        theta: Theta,
        near: Mode | None = None,
        tolerance: float = 1e-9,
        baseline: Shift | None = None,
    ) -> Mode:
        """Newton's method, from what the weights of a mode `near` by predict."""
        extras, space = theta.values[self.space.n_variances :], self.space
        rows, eta = self.likelihood.begun(fixed) if near is None else (near.rows, near.eta)
        terms = rows.terms(eta, extras) if near is None else near.terms
        same = near is not None and near.covariance.theta is theta
        before = near.covariance if near else None
        covariance = before if before and same else space.weighted(theta, terms.weights, before)
        residual = eta - fixed + terms.slope / terms.weights
        u = covariance.solve(residual - baseline.by_row if baseline else residual).spherical
        random, converged = covariance.by_row(u), False
        if near is not None:
            rows = rows.following(near, fixed + random, baseline)
        terms = rows.terms(fixed + random, extras)
        if not terms.weights.max() < 1e20:
            u, random, terms = 0 * u, 0 * random, rows.terms(fixed, extras)
        for turn in range(_MAX_NEWTON_STEPS):
            covariance = space.weighted(theta, terms.weights, covariance)
            solution = covariance.solve(random + terms.slope / terms.weights)
            step = solution.spherical - u
            moved, value = covariance.by_row(step), terms.value.sum() - u.dot(u) / 2
            decrement = math.sqrt(step.dot(step) + (terms.weights * moved).dot(moved))
            converged = decrement <= tolerance + 1e-13 * math.sqrt(terms.weights.sum())
            if converged or not math.isfinite(decrement) or turn == _MAX_NEWTON_STEPS - 1:
                break
            for _ in range(40):
                terms = rows.terms(fixed + random + moved, extras)
                is_short = np.abs(moved).max() < 0.1
                if is_short or terms.value.sum() - (u + step).dot(u + step) / 2 > value:
                    break
                step, moved = step / 2, moved / 2
            u, random = u + step, random + moved
        leverages = covariance.leverages()
        pull = leverages * terms.bend / 2
        shift = pull / terms.weights
        # To first order in the step not taken.
        llf = self.likelihood.constant + value - covariance.logdet / 2 - pull.dot(moved)
        shifted = covariance.solve(shift)
        return Mode(
            rows,
            fixed,
            fixed + random,
            terms,
            covariance,
            solution,
            leverages,
            shift,
            shifted,
            float(llf),
            converged,
        )

    def derivatives(self, mode: Mode) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The gradient of −llf in θ, the average information, and the gradient of log|H|."""
        covariance, slope = mode.covariance, mode.solution.solved
        traces, v = covariance.traces(), covariance.directions(mode.solution)
        gradient = traces / 2 + (mode.shifted.solved - slope / 2).dot(v)
        k, rest = self.space.n_variances, np.zeros((0, 0))
        if k < len(gradient):
            own = self.likelihood.own_slopes(mode.eta, covariance.theta.values[k:])
            gradient[k:] = own.log_weights @ (mode.leverages * mode.terms.weights) / 2
            gradient[k:] += own.slope @ covariance.by_row(mode.shifted.spherical)
            gradient[k:] -= own.value.sum(axis=1)
            v[:, k:], rest = self.likelihood.own_information(own, mode)
        information = covariance.gram_of(np.ascontiguousarray(v.T)) / 2
        information[k:, k:] += rest
        return gradient, information, traces


def learn(gram: np.ndarray, step: np.ndarray, expected: np.ndarray, observed: np.ndarray) -> None:
    """BFGS in place, for the curvature of the log-determinant and for weights that have changed."""
    modelled, actual = step.dot(expected), step.dot(observed)
    if 0.1 * modelled < actual < 10 * modelled:
        gram += np.outer(observed, observed / actual)
        gram -= np.outer(expected, expected / modelled)
