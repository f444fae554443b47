"""Ridge regression for every λ at once, in the inner product of the empty model's H⁻¹.

For a `glmm` that is one Newton step from the empty model, which suits many small effects.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky, eigh

from penmixed.covariance.marginal import Covariance
from penmixed.design.data import Design
from penmixed.design.scaling import Scaling
from penmixed.runtime.parallel import spans
from penmixed.solver.prepared import Prepared

MAX_RANK = 4000  # each fold decomposes a matrix of this order
LAMBDAS = np.geomspace(1e3, 1e-3, 19)  # relative to the mean square of a row, over all columns
_JITTER = 1e-9
_BLOCK_CELLS = 8_000_000


class Ridges(NamedTuple):
    """A row for each λ."""

    free: np.ndarray  # coefficients of the scaling's basis
    fitted: np.ndarray  # the penalised columns' part, for all rows
    duals: np.ndarray  # for the rows of the fit: β is X times these, times the scales squared
    scales: np.ndarray
    head: np.ndarray  # in the data's units, for the columns that can have gaps


class Features:
    """For all rows: at most as many columns as rows, with the same XXᵀ as the penalised ones."""

    def __init__(self, prepared: Prepared, train: Design) -> None:
        """The columns are scaled by the rows in `train`, so that an outlier can be a surprise."""
        x, n = prepared.problem.columns, prepared.design.n_rows
        units = train.spread if train.standardize else 1.0 * (train.spread > 0)
        factors = train.penalty_factor * np.where(units > 0, units, 1.0)
        factors[~(train.is_penalized & (units > 0))] = np.inf
        self.scales = prepared.scaling.units / factors  # of each coefficient's prior
        head = np.arange(x.n_head if train.gaps else 0)
        self._of_head = x[head] * (self.scales**2 / prepared.scaling.units)[head, None]
        which = np.flatnonzero(self.scales)
        if len(which) <= n:
            self.values = x[which] * self.scales[which, None]
            return
        if np.ptp(self.scales[which]) < 1e-12:
            kernel = x.outer_mean(which) * (len(which) * self.scales[which[0]] ** 2)
        else:
            parts = (which[span] for span in spans(len(which), _BLOCK_CELLS // n))
            blocks = (x[part] * self.scales[part, None] for part in parts)
            kernel = sum((block.T @ block for block in blocks), np.zeros((n, n)))
        kernel.flat[:: n + 1] += _JITTER * kernel.trace() / n + 1e-300
        self.values = cholesky(kernel, overwrite_a=True, check_finite=False)

    def fit(
        self,
        rows: np.ndarray,
        scaling: Scaling,
        covariance: Covariance,
        target: np.ndarray,
    ) -> Ridges:
        k, own = len(scaling.basis), self.values[:, rows]
        gram = covariance.gram_of(np.vstack([scaling.basis, target, own]))
        on_free = np.linalg.lstsq(gram[:k, :k], gram[:k, k:], rcond=1e-12)[0]
        gram = gram[k:, k:] - gram[k:, :k] @ on_free
        products, gram = gram[0, 1:], gram[1:, 1:]
        lambdas = LAMBDAS * max(gram.trace() / len(rows), 1e-300)
        values, vectors = eigh(gram, overwrite_a=True, check_finite=False, driver="evd")
        coef = (products @ vectors) / (np.maximum(values, 0) + lambdas[:, None]) @ vectors.T
        free, fitted = on_free[:, 0] - coef @ on_free[:, 1:].T, coef @ self.values
        left = target - free @ scaling.basis - fitted[:, rows]
        duals = np.array([covariance.solve(each).solved for each in left]) / lambdas[:, None]
        return Ridges(free, fitted, duals, self.scales, duals @ self._of_head[:, rows].T)
