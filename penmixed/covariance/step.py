"""The search direction for the variance parameters."""

import math

import numpy as np

from penmixed.covariance.family import CovarianceFamily, Theta
from penmixed.jit import kernel


class VarianceStep:
    """Projected Newton directions from the average information, corrected by secants.

    The information ignores that β follows θ, and is rough with few groups. BFGS updates learn
    the difference as a congruence S·information·Sᵀ, which stays valid as the scale of θ changes
    along a path.
    """

    def __init__(self, family: CovarianceFamily) -> None:
        self._family = family
        self._identity = np.eye(family.n_parameters)
        self._basis, self._held = self._identity, np.zeros(family.n_parameters)
        self.forget()

    def forget(self) -> None:
        self._correction = self._identity

    def direction(
        self, theta: Theta, gradient: np.ndarray, information: np.ndarray, tolerance: float
    ) -> tuple[np.ndarray | None, float]:
        """The step, if one is needed, and how far θ is from stationary, in standard errors."""
        basis, wall, room = self._family.frame(theta, gradient)
        slope = gradient.dot(basis)
        work = np.empty((len(slope) + 2, len(slope)))
        plain = basis.T.dot(information).dot(basis)
        residual = _newton(slope, plain, wall, room, work, False)
        if residual <= tolerance:
            return None, residual
        self._basis, self._held = basis, work[-2]
        turned = self._correction.T.dot(basis)
        length = _newton(slope, turned.T.dot(information).dot(turned), wall, room, work, True)
        if length < 0.1 * residual:
            # Where the likelihood is not convex, the updates can grow until they stall the steps.
            self.forget()
            _newton(slope, plain, wall, room, work, True)
        return basis.dot(work[-1]), residual if residual >= 0 else math.inf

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
        # Powell's damping keeps the curvature positive.
        share = 1.0 if observed >= 0.2 * modelled else 0.8 * modelled / (modelled - observed)
        stretch = math.sqrt(modelled / (share * observed + (1 - share) * modelled))
        update = stretch * share / modelled * change
        update += (stretch * (1 - share) - 1) / modelled * expected
        self._correction = self._correction + update[:, None] * turned


class ScalarVarianceStep(VarianceStep):
    """The same steps for a single parameter, the commonest case, without the cost of arrays."""

    def forget(self) -> None:
        self._ratio = 1.0

    def direction(
        self, theta: Theta, gradient: np.ndarray, information: np.ndarray, tolerance: float
    ) -> tuple[np.ndarray | None, float]:
        value, slope = theta.values.item(), gradient.item()
        if slope >= 0 and value == 0:
            return None, 0.0
        curvature = abs(information.item()) + 1e-100
        wall = slope / (2 * value) if slope > 0 else 0.0
        residual = abs(slope) / math.sqrt(curvature + wall)
        if residual <= tolerance:
            return None, residual
        step = np.array([-slope / (min(self._ratio, 100) * curvature + wall)])
        return step, residual if residual >= 0 else math.inf

    def learn(self, move: np.ndarray, change: np.ndarray, information: np.ndarray) -> None:
        if (expected := information.item() * move.item()) != 0:
            self._ratio = max(change.item() / expected, 0.2 * self._ratio)


def variance_step(family: CovarianceFamily) -> VarianceStep:
    return (ScalarVarianceStep if family.n_parameters == 1 else VarianceStep)(family)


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
            floor = 1e-13 * pivot + 1e-100  # for parameters that the data cannot tell apart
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
