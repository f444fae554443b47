"""What dropping each of one factor's independent random effects would lose, without a fit.

In group g, let c = zᵀH⁻¹[X r] and a = zᵀH⁻¹z. Dropping an effect of relative variance τ is a
rank-one update of the group's H: with d = 1/(1 − τa), log|H| falls by Σ log d, and [X r]ᵀH⁻¹[X r]
rises by τ Σ d cᵀc. With β and σ² refitted and the other variances held, that bounds the loss from
above. A correlated effect can take over much of the dropped one's part, and the score statistic of
the other variances estimates how much.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from penmixed.design.data import Design
from penmixed.design.step import Step


class Loss(NamedTuple):
    """In −2 llf."""

    held: float
    regained: float  # once the other variances follow


class SlopeLosses:
    """For an unpenalised Gaussian step with known weights."""

    def __init__(self, design: Design, step: Step) -> None:
        [factor], n = design.factors, design.n_rows
        self._z, self._columns, self._coef = factor.values, step.columns, step.coef
        self._sums = sparse.csr_array((np.ones(n), (factor.codes, np.arange(n))))
        self._tau = np.square(step.root).sum(axis=1)
        # An orthonormal basis, because columns in the data's units can be ill-conditioned.
        basis, triangle = np.linalg.qr(design.columns(step.columns))
        self._contrasts = np.linalg.inv(triangle)
        both = np.column_stack([basis, design.y - design.linear_predictor(step.columns, step.coef)])
        weights, root = design.weights[:, None], np.sqrt(self._tau)
        zz = self._by_group(self._z * weights)
        inner = root[:, None] * np.linalg.inv(root[:, None] * zz * root + np.eye(len(root))) * root
        effects = inner @ self._by_group(both * weights)
        solved = both * weights
        for k, z in enumerate(self._z.T):
            solved -= weights * z[:, None] * effects[factor.codes, k]
        self._gram, self._c, self._a = both.T @ solved, self._by_group(solved), zz - zz @ inner @ zz

    def _by_group(self, values: np.ndarray) -> np.ndarray:
        """Groups × effects × columns of `values`."""
        return np.stack([self._sums @ (z[:, None] * values) for z in self._z.T], axis=1)

    def of(self, k: int, column: int | None = None) -> Loss:
        """For the k-th effect, and with it the fixed `column`, if one is given."""
        n, tau, a, c = len(self._z), self._tau[k], self._a[:, k], self._c[:, k]
        left = 1 - tau * a[:, k]
        if left.min() < 1e-6:  # lost to cancellation, so only a fit can tell
            return Loss(0.0, 0.0)
        update = (tau / left)[:, None]
        gram = self._gram + c.T @ (update * c)
        inverse = np.linalg.inv(gram[:-1, :-1])
        shift = inverse @ gram[:-1, -1]
        for at in np.flatnonzero(self._columns == column):
            contrast = self._contrasts[at]
            along = inverse @ contrast
            shift -= along * (self._coef[at] + contrast @ shift) / (contrast @ along)
        residual = np.append(-shift, 1.0)
        squares = residual @ gram @ residual
        held = n * np.log(squares / self._gram[-1, -1]) + np.log(left).sum()

        others = np.flatnonzero(np.arange(len(self._tau)) != k)
        u = (self._c @ residual + update * a * (c @ residual)[:, None])[:, others]
        block = (self._a + (update * a)[:, :, None] * a[:, None])[:, others][:, :, others]
        traces = np.einsum("gkk->k", block)
        score = np.square(u).sum(axis=0) * n / squares - traces
        information = np.square(block).sum(axis=0) - np.outer(traces, traces) / n
        # A variance at zero that would fall further stays there.
        free = (self._tau[others] > 0) | (score > 0)
        score, information = (score / traces)[free], information / np.outer(traces, traces)
        direction = np.linalg.lstsq(information[free][:, free], score, rcond=None)[0]
        return Loss(float(held), float(score @ direction / 2))
