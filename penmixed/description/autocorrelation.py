"""The residuals' autocorrelation by lag, within a model's series or else its finest groups."""

import numpy as np
import pandas as pd

from penmixed.covariance.marginal import Covariance, SerialCovariance
from penmixed.design.data import Design

_MAX_LAG = 10
_PROBED_ROWS = 200_000


def by_lag(design: Design, covariance: Covariance, resid: np.ndarray) -> pd.DataFrame | None:
    """That of the `residuals` and any `whitened` ones; None without series.

    `expected` is the model's own value for the last of them, and `pairs` the number behind it.
    """
    pairs = _pairs(design)
    if len(pairs) < (1 if design.series else 2):
        return None
    kinds = {"residuals": resid * np.sqrt(covariance.weights)}
    if isinstance(covariance, SerialCovariance):
        kinds["whitened"] = covariance.whitening(resid)
    probes, absorbed = _absorbed(design, covariance)
    variance, rows = 1 - np.mean(probes * absorbed), {}
    for lag, (early, late) in pairs.items():
        expected = -np.mean(probes[:, early] * absorbed[:, late]) / variance
        rows[lag] = {"pairs": len(early), "expected": expected} | {
            name: np.mean(values[early] * values[late]) / np.mean(values**2)
            for name, values in kinds.items()
        }
    return pd.DataFrame(rows).T


def _pairs(design: Design) -> dict[int, tuple[np.ndarray, np.ndarray]]:
    """The earlier and the later rows, for each lag with ten pairs or more."""
    if design.series is not None:
        codes, times = design.series.codes, design.series.times
    elif design.factors:
        codes, times = max(design.factors, key=lambda f: f.n_levels).codes, np.arange(design.n_rows)
    else:
        return {}
    order = np.lexsort([times, codes])
    codes, pairs = codes[order], {}
    for lag in range(1, min(_MAX_LAG + 1, len(order))):
        if len(first := np.flatnonzero(codes[lag:] == codes[:-lag])) >= 10:
            pairs[lag] = order[first], order[first + lag]
    return pairs


def _absorbed(design: Design, covariance: Covariance) -> tuple[np.ndarray, np.ndarray]:
    """Rows of white noise, and the part of each that the random effects would take.

    So even independent errors leave correlated residuals: their covariance is I less this map.
    """
    count, root = min(5 + _PROBED_ROWS // design.n_rows, 200), np.sqrt(covariance.weights)
    probes = np.random.default_rng(0).choice([-1.0, 1.0], (count, design.n_rows))

    def left_of(probe: np.ndarray) -> np.ndarray:
        if not isinstance(covariance, SerialCovariance):
            return covariance.solve(probe / root).solved / root
        inner = covariance.solve(covariance.whitening.undone(probe)).inner
        assert inner is not None
        return inner.solved

    return probes, probes - np.array([left_of(probe) for probe in probes])
