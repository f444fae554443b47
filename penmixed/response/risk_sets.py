"""Cumulative sums whose terms each have a scale of their own, so that no hazard overflows."""

import numpy as np

from penmixed.runtime.jit import kernel


@kernel
def _accumulate(values: np.ndarray, ratios: np.ndarray) -> None:
    for row in range(values.shape[0]):
        for k in range(1, values.shape[1]):
            values[row, k] += ratios[k - 1] * values[row, k - 1]


def running_sums(values: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """Σ over j ≤ k of values[..., j]·exp(scales[j] − scales[k]), for `scales` that never fall."""
    sums = np.array(values, dtype=float, order="C", ndmin=2)
    _accumulate(sums, np.exp(scales[:-1] - scales[1:]))
    return sums.reshape(values.shape)


def sums_from_the_end(values: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """The same over j ≥ k, for `scales` that never rise."""
    return running_sums(values[::-1], scales[::-1])[::-1]
