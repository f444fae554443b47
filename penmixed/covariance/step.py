"""The search direction for the variance parameters."""

import math

import numpy as np

from penmixed.covariance.space import CovarianceSpace
from penmixed.covariance.theta import Theta
from penmixed.runtime.jit import kernel

# Where the likelihood is not convex, the updates can grow until a step is below this share of the
# uncorrected one, and stalls.
_STALLED = 0.1
_DAMPING = 0.2  # Powell's: the least share of the curvature that an update keeps, so it is positive
_LEAST_PIVOT = 1e-13  # relative to the diagonal, for parameters that the data cannot tell apart


class VarianceStep:
    """Projected Newton directions from the average information, corrected by secants.

    The information ignores that β follows θ, and is rough with few groups. BFGS updates learn
    the difference as a congruence S·information·Sᵀ, which stays valid as the scale of θ changes
    along a path.
    """

    def __init__(self, space: CovarianceSpace) -> None:
        self._space, count = space, space.n_parameters
        self._identity, self._correction = np.eye(count), np.eye(count)
        self._turned, self._curvature = np.empty((count, count)), np.empty((count, count))
        self._work, self._slope = np.zeros((count + 2, count)), np.empty(count)
        self._basis, self._held, self._step = self._identity, self._work[-2], self._work[-1]

    def forget(self) -> None:
        self._correction[:] = self._identity

    def direction(
        self, theta: Theta, gradient: np.ndarray, information: np.ndarray, tolerance: float
    ) -> tuple[np.ndarray | None, float]:
        """The step, if one is needed, and how far θ is from stationary, in standard errors."""
        self._basis, wall, room = self._space.frame(theta, gradient)
        slope, curvature = self._slope, self._curvature

        def newton(correction: np.ndarray, feasible: bool) -> float:
            _localize(
                gradient, information, correction, self._basis, self._turned, slope, curvature
            )
            return _newton(slope, curvature, wall, room, self._work, feasible)

        residual = newton(self._identity, False)
        if residual <= tolerance:
            return None, residual
        if newton(self._correction, True) < _STALLED * residual:
            self.forget()
            newton(self._identity, True)
        return self._basis.dot(self._step), residual if residual >= 0 else math.inf

    def learn(self, move: np.ndarray, change: np.ndarray, information: np.ndarray) -> None:
        """BFGS in product form, given that the gradient changed by `change` over `move`."""
        turned = move.dot(self._correction)
        expected = self._correction.dot(information.dot(turned))
        modelled, observed = float(move.dot(expected)), float(move.dot(change))
        if not modelled > 0:
            return
        if np.count_nonzero(self._held):
            # The slope across the boundary says nothing about the curvature along it.
            along = np.where(
                self._held, observed / modelled * expected @ self._basis, change @ self._basis
            )
            change = np.linalg.solve(self._basis.T, along)
        _update(self._correction, turned, expected, change, modelled, observed)


@kernel
def _update(
    correction: np.ndarray,
    turned: np.ndarray,
    expected: np.ndarray,
    change: np.ndarray,
    modelled: float,
    observed: float,
) -> None:
    share = 1.0
    if not observed >= _DAMPING * modelled:
        share = (1 - _DAMPING) * modelled / (modelled - observed)
    stretch = np.sqrt(modelled / (share * observed + (1 - share) * modelled))
    for i in range(len(turned)):
        update = (
            stretch * share * change[i] + (stretch * (1 - share) - 1) * expected[i]
        ) / modelled
        for j in range(len(turned)):
            correction[i, j] += update * turned[j]


@kernel
def _localize(
    gradient: np.ndarray,
    information: np.ndarray,
    correction: np.ndarray,
    basis: np.ndarray,
    turned: np.ndarray,
    slope: np.ndarray,
    curvature: np.ndarray,
) -> None:
    """The gradient, and the lower triangle of the corrected information, along `basis`."""
    count = len(slope)
    for i in range(count):
        for a in range(count):
            total = 0.0
            for b in range(count):
                total += correction[b, a] * basis[b, i]
            turned[i, a] = total
        slope[i] = 0.0
        for j in range(i + 1):
            curvature[i, j] = 0.0
        for a in range(count):
            slope[i] += gradient[a] * basis[a, i]
            total = 0.0
            for b in range(count):
                total += information[a, b] * turned[i, b]
            for j in range(i + 1):
                curvature[i, j] += total * turned[j, a]


@kernel
def _newton(
    slope: np.ndarray,
    curvature: np.ndarray,
    wall: np.ndarray,
    room: np.ndarray,
    work: np.ndarray,
    feasible: bool,
) -> float:
    """Newton's step, in the last row of `work`, and its length in the curvature's metric.

    A zero variance is held if its slope points outward or, for a `feasible` step, if the step does.
    """
    count = len(slope)
    held, step = work[count], work[count + 1]
    for i in range(count):
        held[i] = room[i] == 0.0 and slope[wall[i]] >= 0.0
    while True:
        decrement = 0.0
        for i in range(count):
            # Row i of LDLᵀ; a held coordinate has an infinite pivot.
            pivot, step[i] = abs(curvature[i, i]), -slope[i]
            if room[i] > 0.0 and slope[wall[i]] > 0.0:
                pivot += slope[wall[i]] / room[i]
            floor = _LEAST_PIVOT * pivot + 1e-100
            for j in range(i):
                total = curvature[i, j]
                for k in range(j):
                    total -= work[k, i] * work[j, k]
                work[j, i], work[i, j] = total, total / work[j, j]
                pivot -= total * work[i, j]
                step[i] -= work[i, j] * step[j]
            work[i, i] = np.inf if held[i] else pivot if pivot > floor else floor
            decrement += step[i] * step[i] / work[i, i]
        for i in range(count - 1, -1, -1):
            step[i] /= work[i, i]
            for j in range(i + 1, count):
                step[i] -= work[j, i] * step[j]
        settled = True
        for i in range(count):
            if feasible and held[i] == 0.0 and room[i] == 0.0 and step[wall[i]] < 0.0:
                held[i], settled = 1.0, False
        if settled:
            return np.sqrt(decrement)
