"""Anderson's acceleration of a fixed-point iteration."""

import numpy as np
from scipy.linalg import lapack

_MEMORY = 6
_RIDGE = 1e-6  # the remembered steps have unit length, and are often nearly dependent
_MAX_LEAP = 2.0  # in any coordinate, beyond the plain step


class Anderson:
    """What it has learned of one map serves for the next, which is nearly the same."""

    def __init__(self) -> None:
        self._changes = self._targets = np.empty((0, 0))
        self.forget()

    def forget(self) -> None:
        self._count = 0
        self.interrupt()

    def interrupt(self) -> None:
        """The map has changed, so no difference may span this moment."""
        self._last: tuple[np.ndarray, np.ndarray] | None = None

    def next(self, x: np.ndarray, change: np.ndarray) -> np.ndarray:
        """Given that the map takes `x` to `x + change`."""
        target = x + change
        if self._changes.shape[1] != len(x):
            self._changes, self._targets = np.empty((2, _MEMORY, len(x)))
        if self._last is not None:
            difference, slot = change - self._last[0], self._count % _MEMORY
            size = np.sqrt(difference.dot(difference)) + 1e-150
            self._changes[slot] = difference / size
            self._targets[slot] = (target - self._last[1]) / size
            self._count += 1
        self._last = change, target
        if not self._count:
            return target
        changes = self._changes[: self._count]
        gram = changes.dot(changes.T)
        gram.flat[:: len(gram) + 1] += _RIDGE
        leap = lapack.dposv(gram, changes.dot(change))[1].dot(self._targets[: self._count])
        return target - leap * (_MAX_LEAP / max(np.abs(leap).max(), _MAX_LEAP))
