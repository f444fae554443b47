"""Each cell's mean given the rest of its row, under a ridge on the covariance of all columns.

The precision matrix is a multiple of Ω = I − BBᵀ, and only the loadings B are formed.
"""

import numpy as np

from penmixed.imputation.sums import BLOCK, blocks, dots, ratio

NARROW = 256  # up to this many columns, B has full rank
RANK = 56
RIDGES = 10.0 ** np.arange(-4, 1.6, 0.5)


def _spectrum(z: np.ndarray, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """L with orthogonal columns and LLᵀ ≈ zzᵀ/n, and their squared lengths."""
    p, n = z.shape
    if p <= min(n, NARROW):
        values, vectors = np.linalg.eigh(z @ z.T / n)
        values = np.maximum(values, 0)
        return vectors * np.sqrt(values), values
    if n > 2 * RANK and p > NARROW:
        # Subspace iteration, from a start that follows the rows' contents and not their order.
        basis = np.cos(np.outer(keys, np.arange(1, RANK + 1)))
        for _ in range(2):
            basis = np.linalg.qr(z.T @ (z @ basis))[0]
        z = z @ basis
    values, vectors = np.linalg.eigh(z.T @ z / n)
    return z @ (vectors / np.sqrt(n)), np.maximum(values, 0)


def loadings(z: np.ndarray, keys: np.ndarray, ridge: float) -> np.ndarray:
    """B, from rows without gaps."""
    roots, values = _spectrum(z, keys)
    roots /= np.sqrt(values + ridge)
    return roots


def _split(
    z: np.ndarray, seen: np.ndarray, keys: np.ndarray, held: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The other rows about their own centre, their keys, and that centre.

    About the common centre, their sum would give the held rows away, and so would their gaps.
    """
    kept = ~held if not held.all() else held
    z, seen = z[:, kept], seen[:, kept]
    centre = ratio(dots(z, seen), seen.sum(1))[:, None]
    z -= centre * seen
    return z, keys[kept], centre


def best_ridge(z: np.ndarray, seen: np.ndarray, keys: np.ndarray, folds: np.ndarray) -> float:
    """The ridge that best predicts held-out rows, each cell from the others, up to one slope."""
    cross, square = np.zeros((2, len(RIDGES)))
    # A few hundred columns, drawn by their contents, are enough to judge it.
    at = np.flatnonzero((1e3 * abs(z @ np.cos(keys)) + 0.01) % 1 < NARROW / len(z))
    for fold in np.unique(folds):
        held = folds == fold
        *others, centre = _split(z, seen, keys, held)
        roots, values = _spectrum(*others)
        mask, shrink = seen[:, held], 1 / (values + RIDGES[:, None])
        test = (z[:, held] - centre) * mask
        scores, roots, test, mask = roots.T @ test, roots[at], test[at], mask[at]
        leverages = shrink @ (roots**2).T
        for k, leverage in enumerate(leverages[:, :, None]):
            mean = (roots @ (shrink[k, :, None] * scores) - leverage * test) / (1 - leverage) * mask
            cross[k] += np.vdot(mean, test)
            square[k] += np.vdot(mean, mean)
    gain = np.maximum(cross, 0) ** 2 / (square + 1e-9)
    best = RIDGES[gain >= gain.max() * (1 - 1e-6) - 1e-9][-1]
    # With p > n, a smaller ridge would only pick up the trace of a row in the others' fills.
    return float(max(best, 0.05 * (len(z) / len(keys) - 1)))


def _narrow(b: np.ndarray, z: np.ndarray, gaps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rows with equally many gaps are solved together."""
    omega = np.eye(len(b)) - b @ b.T
    scores, z, gaps = z.T @ omega, z.T, gaps.T
    mean, variance = np.empty((2, *z.shape))
    counts = gaps.sum(1)
    for count in np.unique(counts):
        alike = np.flatnonzero(counts == count)
        for block in blocks(len(alike), count * len(b), 4 * BLOCK):
            rows = alike[block]
            at = np.nonzero(gaps[rows])[1].reshape(len(rows), count)
            cells = np.arange(len(rows))[:, None], at
            inverse, slab = np.linalg.inv(omega[at[:, :, None], at[:, None]]), omega[at]
            solved, pull = inverse @ slab, scores[rows][cells]
            precision = omega.diagonal() - np.einsum("rmp,rmp->rp", solved, slab)
            precision[cells] = 1 / np.einsum("rmm->rm", inverse)
            part = z[rows] - (scores[rows] - (pull[:, None] @ solved)[:, 0]) / precision
            part[cells] = -(inverse @ pull[:, :, None])[:, :, 0]
            mean[rows], variance[rows] = part, 1 / precision
    return mean.T, variance.T


def _wide(b: np.ndarray, z: np.ndarray, gaps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """By Woodbury's identity. An observed cell's leverage is taken as that in a complete row."""
    leverage, scores, identity = dots(b, b)[:, None], z.T @ b, np.eye(b.shape[1])
    variance = np.repeat(1 / (1 - leverage), z.shape[1], axis=1)
    for row in np.flatnonzero(gaps.any(0)):
        at = np.flatnonzero(gaps[:, row])
        absent = b[at]
        inverse = np.linalg.inv(identity - absent.T @ absent)
        scores[row] = inverse @ scores[row]
        variance[at, row] = 1 + dots(absent @ inverse, absent)
    mean = b @ scores.T
    return np.where(gaps, mean, (mean - leverage * z) / (1 - leverage)), variance


def conditional(b: np.ndarray, z: np.ndarray, gaps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Every cell's mean and variance under Ω, given its row's other observed cells.

    `z` is zero in the gaps.
    """
    return (_narrow if len(b) <= NARROW else _wide)(b, z, gaps)


def predict(b: np.ndarray, z: np.ndarray, gaps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Those means, and the share that each retains of what a complete row would explain."""
    mean, variance = conditional(b, z, gaps)
    # B's columns are orthogonal, which gives the diagonal of Ω⁻¹.
    squares = b * b
    prior = 1 + squares @ (1 / (1 - squares.sum(0)))
    explained = prior - 1 / (1 - squares.sum(1))
    slack = 1e-6 * prior
    return mean, ((prior + slack)[:, None] - variance) / (explained + slack)[:, None]


def cross_predict(
    complete: np.ndarray, gaps: np.ndarray, keys: np.ndarray, folds: np.ndarray, ridge: float
) -> tuple[np.ndarray, np.ndarray]:
    """`predict`, for each fold from the others. With p > n, a row would otherwise fit itself."""
    mean, retained = np.empty((2, *complete.shape))
    for fold in np.unique(folds):
        held = folds == fold
        others, their_keys, centre = _split(complete, ~gaps, keys, held)
        b, absent = loadings(others, their_keys, ridge), gaps[:, held]
        guess, retained[:, held] = predict(b, (complete[:, held] - centre) * ~absent, absent)
        mean[:, held] = centre + guess
    return mean, retained
