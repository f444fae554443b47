"""A variance for each row: σ² exp(dᵢᵀγ) / (wᵢcᵢuᵢ).

The user gives w and the terms d. γ belongs to θ, and two weights travel with it: the
certainty c of a row with filled cells, and Student's `Latent` u.
"""

import math

import numpy as np

from penmixed.covariance.marginal import Covariance, Derivatives, Solution
from penmixed.covariance.space import CovarianceSpace
from penmixed.covariance.theta import Extra, Theta
from penmixed.design.data import Design

# The most by which one term may set two rows' variances apart. Beyond it, Woodbury's identity
# keeps too few digits for the fit to converge.
MAX_RATIO = 1e8
_ALIASED = 1e-7
# Root mean square of the log weights: within it, two covariances propose the same columns.
_SAME_WEIGHTS = 0.1


def independent(terms: np.ndarray) -> np.ndarray:
    """Which rows of `terms` add something to a constant and the earlier ones."""
    found, basis = [], np.full((1, terms.shape[1]), terms.shape[1] ** -0.5)
    for term in terms:
        left = term - (basis @ term) @ basis
        left -= (basis @ left) @ basis
        found.append((size := np.linalg.norm(left)) > _ALIASED * math.sqrt(len(left)))
        if found[-1]:
            basis = np.vstack([basis, left / size])
    return np.array(found, dtype=bool)


def _own_ranges(terms: np.ndarray) -> np.ndarray:
    """Of what the other terms leave of each: a year and its square need large, opposite slopes."""
    centered = terms - terms.mean(axis=1, keepdims=True)
    inverse = np.linalg.pinv(centered @ centered.T, 1e-15, hermitian=True)
    return np.maximum(np.ptp(inverse @ centered, axis=1) / (inverse.diagonal() + 1e-300), 1e-9)


class RowSpace(CovarianceSpace):
    is_plain = False

    def __init__(self, design: Design) -> None:
        self.terms, extras = np.empty((0, design.n_rows)), []
        if (variance := design.variance) is not None:
            # A fold can lack a level, whose parameter then stays at zero.
            self.terms = variance.values * (usable := independent(variance.values))[:, None]
            self.ranges = np.maximum(np.ptp(self.terms, axis=1), 1e-9)
            bounds = usable * math.log(MAX_RATIO) / np.minimum(self.ranges, _own_ranges(self.terms))
            extras = [Extra(n, 0.0, -b, b) for n, b in zip(variance.names, bounds, strict=True)]
        super().__init__(design.factors, design.weights, extras)

    def precisions(self, theta: Theta) -> np.ndarray:
        """Without the latent weights."""
        weights = self.weights if theta.certainty is None else self.weights * theta.certainty
        if not self.extras:
            return weights
        return weights * np.exp(-theta.values[self.n_variances :].dot(self.terms))

    def covariance(self, theta: Theta) -> "RowCovariance":
        return RowCovariance(self, theta)

    def is_near(self, one: Theta, other: Theta) -> bool:
        logs = [np.log(_weights(self, theta)) for theta in (one, other)]
        return super().is_near(one, other) and float(np.std(logs[0] - logs[1])) < _SAME_WEIGHTS

    def vanishing(self, theta: Theta) -> np.ndarray:
        """By term, whether it is at a bound."""
        own = zip(self.extras, theta.values[self.n_variances :], strict=True)
        return np.array([0 < extra.high <= abs(value) for extra, value in own], dtype=bool)


def _weights(space: RowSpace, theta: Theta) -> np.ndarray:
    precisions = space.precisions(theta)
    return precisions if theta.latent is None else precisions * theta.latent.weights


class RowCovariance(Covariance):
    space: RowSpace

    def __init__(self, space: RowSpace, theta: Theta) -> None:
        super().__init__(space, theta, _weights(space, theta))
        self.logdet -= float(np.log(self.weights).sum())
        self.is_reusable = False

    def traces(self) -> np.ndarray:
        traces, space = super().traces(), self.space
        if space.extras:
            traces[space.n_variances :] = space.terms.dot(1 - self.weights * self.leverages())
        return traces

    def directions(self, solution: Solution) -> np.ndarray:
        v = super().directions(solution)
        v[:, self.space.n_variances :] = (self.space.terms * (solution.solved / self.weights)).T
        return v

    def derivatives(self, x: np.ndarray) -> Derivatives:
        if not self.space.extras:
            return super().derivatives(x)
        solution = self.solve(x)
        v = np.ascontiguousarray(self.directions(solution).T)
        slopes, information = v.dot(solution.solved), self.gram_of(v)
        return Derivatives(solution.solved, solution.quadratic, self.traces(), slopes, information)
