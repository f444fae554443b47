"""Small array helpers. Throughout the package, arrays are columns by rows."""

from collections.abc import Iterator

import numpy as np

BLOCK = 2**16  # cells worked on at once: they stay in the cache, and bound the memory


def blocks(count: int, width: int, cells: int = BLOCK) -> Iterator[slice]:
    """Slices of `count` items, each of which holds `width` cells."""
    step = max(cells // max(width, 1), 1)
    return (slice(start, min(start + step, count)) for start in range(0, count, step))


def dots(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", a, b)


def ratio(a: np.ndarray, b: np.ndarray, otherwise: float = 0.0) -> np.ndarray:
    """a/b, where b is more than rounding on a standardised scale."""
    return np.where(b > 1e-12, a / np.maximum(b, 1e-12), otherwise)


def group_sums(values: np.ndarray, codes: np.ndarray, levels: int) -> np.ndarray:
    """Columns by levels."""
    if levels <= 48 and len(values) > levels:
        return values @ np.eye(levels)[codes]
    bins = np.arange(len(values))[:, None] * levels + codes
    return np.bincount(bins.ravel(), values.ravel(), len(values) * levels).reshape(-1, levels)


def pooled(estimates: np.ndarray, precisions: np.ndarray, spread: float = 0.0) -> np.ndarray:
    """Each estimate drawn to the mean of all, by empirical Bayes. `spread` is their least sd."""
    total = precisions.sum()
    if total <= 0:
        return np.zeros_like(estimates)
    mean = precisions @ estimates / total
    excess = precisions @ (estimates - mean) ** 2 - np.count_nonzero(precisions) + 1
    trust = precisions * max(excess / total, spread**2)
    return mean + (estimates - mean) * trust / (1 + trust)
