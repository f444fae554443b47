"""Residuals with the correlation ρ^lag within a series. Each is whitened with the one before."""

import numpy as np

from penmixed.covariance.lags import Lags, log_correlation
from penmixed.runtime.jit import kernel


class Whitening:
    """T with TRTᵀ = I for the residuals' covariance R: (Tx)ᵢ = aᵢxᵢ − bᵢx₍previous i₎.

    The bands are a and b, then their derivatives in κ. A series' first row has b = 0.
    """

    def __init__(self, lags: Lags, kappa: float) -> None:
        self._lags, self.ones = lags, lags.ones
        self._bands = np.empty((4, len(lags.order)))
        self.logdet, self.logdet_slope = _fill_bands(
            lags.powers,
            lags.kinds,
            lags.counts,
            lags.previous,
            lags.roots,
            kappa,
            log_correlation(kappa),
            lags.typical,
            np.empty((len(lags.counts), 4)),
            self._bands,
        )
        self.logdet -= lags.logdet_weights

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """Along the last axis."""
        out, rows = np.empty(x.shape), (-1, x.shape[-1])
        x = np.ascontiguousarray(x).reshape(rows)
        _apply(self._bands, self._lags.previous, x, out.reshape(rows))
        return out

    def down(self, z: np.ndarray, *, derivative: bool = False) -> np.ndarray:
        """T, or its derivative in κ, along the first axis."""
        out = np.empty(z.shape)
        _apply_down(self._bands[2 * derivative :], self._lags.previous, z, out)
        return out

    def transposed(self, x: np.ndarray) -> np.ndarray:
        out = np.zeros(len(x))
        _add_transposed(self._bands, self._lags.previous, x, out)
        return out

    def undone(self, x: np.ndarray) -> np.ndarray:
        """T⁻¹x."""
        out = np.zeros(len(x))
        _undo(self._bands, self._lags.order, self._lags.previous, x, out)
        return out

    def direction(self, solved: np.ndarray) -> np.ndarray:
        """T(∂R/∂κ)Tᵀ times a whitened H⁻¹r."""
        out, lags = np.zeros(len(solved)), self._lags
        _direction(self._bands, lags.order, lags.previous, solved, self.undone(solved), out)
        return out


@kernel
def _fill_bands(
    powers: np.ndarray,
    kinds: np.ndarray,
    counts: np.ndarray,
    previous: np.ndarray,
    roots: np.ndarray,
    kappa: float,
    log_rho: float,
    typical: float,
    by_kind: np.ndarray,
    bands: np.ndarray,
) -> tuple[float, float]:
    """Returns −2 Σ log(a / roots) and its derivative; `roots` are those of the weights."""
    turn = (-1.0 if kappa < 0 else 1.0) / np.cosh(kappa) ** 2  # of |ρ| in κ
    share = -np.expm1(2 * typical * log_rho)
    damping = typical * np.exp((2 * typical - 1) * log_rho) * turn / share
    logdet = slope = 0.0
    for k in range(len(counts)):
        rho, rise, gain = 0.0, 0.0, 1.0
        if k < len(powers):
            sign = -1.0 if kappa < 0 and powers[k] % 2 == 1 else 1.0
            rho = sign * np.exp(powers[k] * log_rho)
            rise = sign * powers[k] * np.exp((powers[k] - 1) * log_rho) * turn
            gain = 1 / np.sqrt(-np.expm1(2 * powers[k] * log_rho))
        a, growth = gain * np.sqrt(share), rho * rise * gain**2 - damping
        by_kind[k, 0], by_kind[k, 1] = a, rho * a
        by_kind[k, 2], by_kind[k, 3] = a * growth, a * (rise * gain**2 - rho * damping)
        logdet -= 2 * counts[k] * np.log(a)
        slope -= 2 * counts[k] * growth
    for i in range(len(kinds)):
        k, own, earlier = kinds[i], roots[i], roots[previous[i]]
        bands[0, i], bands[1, i] = by_kind[k, 0] * own, by_kind[k, 1] * earlier
        bands[2, i], bands[3, i] = by_kind[k, 2] * own, by_kind[k, 3] * earlier
    return logdet, slope


@kernel
def _apply(bands: np.ndarray, previous: np.ndarray, x: np.ndarray, out: np.ndarray) -> None:
    """To each row of `x`."""
    for j in range(len(x)):
        for i in range(len(previous)):
            out[j, i] = bands[0, i] * x[j, i] - bands[1, i] * x[j, previous[i]]


@kernel
def _apply_down(bands: np.ndarray, previous: np.ndarray, x: np.ndarray, out: np.ndarray) -> None:
    """To each column of `x`."""
    for i in range(len(previous)):
        for j in range(x.shape[1]):
            out[i, j] = bands[0, i] * x[i, j] - bands[1, i] * x[previous[i], j]


@kernel
def _add_transposed(
    bands: np.ndarray, previous: np.ndarray, x: np.ndarray, out: np.ndarray
) -> None:
    for i in range(len(x)):
        out[i] += bands[0, i] * x[i]
        out[previous[i]] -= bands[1, i] * x[i]


@kernel
def _undo(
    bands: np.ndarray, order: np.ndarray, previous: np.ndarray, x: np.ndarray, out: np.ndarray
) -> None:
    """T⁻¹x, into zeros."""
    for i in order:
        out[i] = (x[i] + bands[1, i] * out[previous[i]]) / bands[0, i]


@kernel
def _direction(
    bands: np.ndarray,
    order: np.ndarray,
    previous: np.ndarray,
    x: np.ndarray,
    undone: np.ndarray,
    out: np.ndarray,
) -> None:
    """−(T⁻ᵀṪᵀ + ṪT⁻¹)x, into zeros, given `undone` = T⁻¹x."""
    for k in range(len(order) - 1, -1, -1):
        i = order[k]
        upper = (out[i] + bands[2, i] * x[i]) / bands[0, i]
        out[previous[i]] += bands[1, i] * upper - bands[3, i] * x[i]
        out[i] = bands[3, i] * undone[previous[i]] - bands[2, i] * undone[i] - upper
