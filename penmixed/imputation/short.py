"""`dense.cross_predict` for few rows and far more columns, from the rows' Gram matrix.

That is cheap enough to hold out one unit at a time.
"""

import numpy as np

from penmixed.imputation.sums import dots


def suits(z: np.ndarray, units: np.ndarray) -> bool:
    p, n = z.shape
    return units.max() > 0 and n <= 128 and p >= max(10 * n, 257)


def weights_of_rows(z: np.ndarray, gaps: np.ndarray, units: np.ndarray, ridge: float) -> np.ndarray:
    """Regress each row's observed cells on the other units' rows, about their centre."""
    products, weights = z.T @ z, np.zeros((len(units), len(units)))
    for row, unit in enumerate(units):
        absent, kept = z[gaps[:, row]], np.flatnonzero(units != unit)
        gram = products - absent.T @ absent
        share = (units != unit) / len(kept)
        gram = gram[kept] - share @ gram
        gram -= (gram @ share)[:, None]
        matrix = gram[:, kept]
        matrix.flat[:: len(kept) + 1] += len(kept) * ridge
        weights[kept, row] = 1 / len(kept) + np.linalg.solve(matrix, gram[:, row])
    return weights


def _leverages(z: np.ndarray, units: np.ndarray, ridge: float) -> np.ndarray:
    """Each column's leverage in a complete row's regression on the other units, not centred."""
    n = z.shape[1]
    inverse = np.linalg.inv(z.T @ z + n * ridge * np.eye(n))
    roots, alike = np.zeros((n, n)), units[:, None] == units
    for unit in np.unique(units):
        block = np.ix_(units == unit, units == unit)
        roots[block] = np.linalg.cholesky(np.linalg.inv(inverse[block]))
    scores = z @ inverse
    return dots(scores, z)[:, None] - (scores @ roots) ** 2 @ alike.astype(float)


def cross_predict(
    z: np.ndarray, gaps: np.ndarray, units: np.ndarray, ridge: float
) -> tuple[np.ndarray, np.ndarray]:
    """The means after two passes, and one share retained for each row. `z` is zero in the gaps."""
    first = weights_of_rows(z, gaps, units, ridge)
    z = np.where(gaps, z @ first, z)
    second = weights_of_rows(z, gaps, units, ridge)
    # An observed cell has a part in its own mean: by its leverage, and through other rows' fills.
    mean = z @ second - (gaps @ (first.T * second)) * z * ~gaps
    present = 1 - gaps.mean(0)
    leverage = _leverages(z, units, ridge) * ~gaps
    leverage /= leverage + (1 - leverage) * present + 1e-300
    # The row is taken to lose its columns at random.
    values = np.maximum(np.linalg.eigvalsh(z.T @ z / z.shape[1]), 0)
    left = present[:, None] * values
    retained = (left / (left + ridge) @ values + 1e-9) / (values / (values + ridge) @ values + 1e-9)
    return (mean - leverage * z) / (1 - leverage), np.broadcast_to(retained, z.shape)
