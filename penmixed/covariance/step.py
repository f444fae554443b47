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
        self.forget()

    def forget(self) -> None:
        self._correction = np.eye(self._family.n_parameters)

    def direction(
        self, theta: Theta, gradient: np.ndarray, information: np.ndarray
    ) -> tuple[np.ndarray, float]:
        """The step, and the KKT residual: how far θ is from stationary, in standard errors."""
        basis, wall, room = self._family.frame(theta, gradient)
        step = np.zeros(len(gradient))
        residual = _newton(
            gradient,
            information,
            self._correction,
            np.ascontiguousarray(basis),
            wall,
            room,
            step,
        )
        return step, residual if residual >= 0 else math.inf

    def learn(self, move: np.ndarray, change: np.ndarray, information: np.ndarray) -> None:
        """Take note that the gradient changed by `change` over `move`."""
        _secant_update(self._correction, information, move, change)


@kernel
def _newton(
    gradient: np.ndarray,
    information: np.ndarray,
    correction: np.ndarray,
    basis: np.ndarray,
    wall: np.ndarray,
    room: np.ndarray,
    step: np.ndarray,
) -> float:
    count = len(gradient)
    slope, local = np.zeros(count), np.zeros(count)
    frame, hessian = np.zeros((count, count)), np.zeros((count, count))
    held = np.zeros(count)
    for i in range(count):
        for a in range(count):
            slope[i] += basis[a, i] * gradient[a]
    for i in range(count):
        if room[i] == 0.0 and slope[wall[i]] >= 0.0:
            held[i] = 1.0
    residual = 0.0
    # Round 0 measures the residual by the information alone. Later rounds find the step, and
    # hold any zero variance that it would push below zero.
    for attempt in range(count + 2):
        for a in range(count):
            for i in range(count):
                frame[a, i] = basis[a, i] if attempt == 0 else 0.0
                for b in range(count if attempt else 0):
                    frame[a, i] += correction[b, a] * basis[b, i]
        for i in range(count):
            for a in range(count):
                local[a] = 0.0
                for b in range(count):
                    local[a] += information[a, b] * frame[b, i]
            for j in range(count):
                hessian[i, j] = 0.0
                for a in range(count):
                    hessian[i, j] += local[a] * frame[a, j]
            # The ridge copes with parameters that the data cannot tell apart.
            hessian[i, i] = abs(hessian[i, i]) * (1.0 + 1e-13) + 1e-300
            if room[i] > 0.0 and slope[wall[i]] > 0.0:
                hessian[i, i] += slope[wall[i]] / room[i]
        for i in range(count):
            local[i] = -slope[i]
            frame[0, i] = 1e-13 * hessian[i, i]
        decrement = 0.0
        for i in range(count):
            if held[i] == 0.0:
                hessian[i, i] = max(hessian[i, i], frame[0, i])
                decrement += local[i] * local[i] / hessian[i, i]
                for j in range(i + 1, count):
                    ratio = hessian[i, j] / hessian[i, i]
                    local[j] -= ratio * local[i]
                    for b in range(j, count):
                        hessian[j, b] -= ratio * hessian[i, b]
        settled = attempt > 0
        for i in range(count - 1, -1, -1):
            for j in range(i + 1, count):
                local[i] -= hessian[i, j] * local[j]
            local[i] = 0.0 if held[i] else local[i] / hessian[i, i]
        for i in range(count):
            if attempt > 0 and held[i] == 0.0 and room[i] == 0.0 and local[wall[i]] < 0.0:
                held[i] = 1.0
                settled = False
        if attempt == 0:
            residual = np.sqrt(decrement)
        if settled:
            break
    for a in range(count):
        for i in range(count):
            step[a] += basis[a, i] * local[i]
    return residual


@kernel
def _secant_update(
    correction: np.ndarray, information: np.ndarray, move: np.ndarray, change: np.ndarray
) -> None:
    """BFGS in product form, with Powell's damping to keep the curvature positive."""
    count = len(move)
    turned, pulled, expected = np.zeros(count), np.zeros(count), np.zeros(count)
    for a in range(count):
        for b in range(count):
            turned[a] += correction[b, a] * move[b]
    for a in range(count):
        for b in range(count):
            pulled[a] += information[a, b] * turned[b]
    modelled = observed = 0.0
    for a in range(count):
        for b in range(count):
            expected[a] += correction[a, b] * pulled[b]
        modelled += move[a] * expected[a]
        observed += move[a] * change[a]
    if not modelled > 0.0:
        return
    share = 1.0 if observed >= 0.2 * modelled else 0.8 * modelled / (modelled - observed)
    stretch = np.sqrt(modelled / (share * observed + (1.0 - share) * modelled))
    for a in range(count):
        target = share * change[a] + (1.0 - share) * expected[a]
        for b in range(count):
            correction[a, b] += (stretch * target - expected[a]) / modelled * turned[b]
