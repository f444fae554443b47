"""The CR2 sandwich and its degrees of freedom (Pustejovsky and Tipton, 2018).

A cluster's residuals are multiplied by the symmetric A with A(H − X(XᵀH⁻¹X)⁻¹Xᵀ)A = H, so that the
sandwich is unbiased if the model holds. H is block-diagonal, and is met only through solves: each
serves all clusters at once. A large cluster is first reduced to the span of X, H⁻¹X, H⁻²X, …. That
keeps the sandwich unbiased, and the cost linear in the rows.
"""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import qr

from penmixed.covariance.marginal import Covariance
from penmixed.design.data import Design
from penmixed.design.scaling import Scaling
from penmixed.design.step import Step
from penmixed.errors import listing
from penmixed.inference.clusters import Clusters
from penmixed.inference.wald import definite
from penmixed.inference.working import Working

# The blocks X, H⁻¹X, … that span a large cluster: as many as fit the cells, within these bounds.
_DEPTHS, _SPAN_CELLS = (3, 6), 20_000_000
_CHUNK_CELLS = 1_000_000
# A leverage within this of one leaves no residual.
_FITTED = 1e-6
# An estimate has no robust error if the residuals show less than this share of its variance.
_VISIBLE = 0.9


class Sandwich:
    """For estimates that are `to_estimates` times the coefficients of the rows of `basis`."""

    def __init__(
        self, working: Working, clusters: Clusters, basis: np.ndarray, to_estimates: np.ndarray
    ) -> None:
        solved = _solved(working.covariance, basis)
        turn = np.linalg.inv(np.linalg.cholesky(definite(solved @ basis.T)))
        # From here on XᵀH⁻¹X = I.
        x, self._map = turn @ basis, to_estimates @ turn.T
        residual = working.residual - (turn @ (solved @ working.residual)) @ x
        self._parts, scores = [], []
        for variances, columns, errors in _whitened(working.covariance, clusters, x, residual):
            loadings = _adjusted(variances, columns)
            self._parts.append((columns, loadings))
            scores.append(np.einsum("gm,gmk->gk", errors, loadings))
        self._scores = np.concatenate(scores) @ self._map.T

    @classmethod
    def of_step(
        cls, design: Design, step: Step, working: Working, clusters: Clusters
    ) -> "Sandwich":
        """For the coefficients of an unpenalised fit, in the order of `step.columns`."""
        scaling = Scaling(design.restricted_to(step.columns))
        order = scaling.free.argsort()[step.columns.argsort().argsort()]
        return cls(working, clusters, scaling.basis, scaling.free_map[order])

    @property
    def covariance(self) -> np.ndarray:
        return self._scores.T @ self._scores

    def independent(self, contrasts: np.ndarray) -> np.ndarray:
        """The numbers of as many contrasts as do not follow from each other."""
        rows = contrasts @ self._map
        triangle, order = qr(rows.T / np.linalg.norm(rows, axis=1), mode="r", pivoting=True)
        return order[: (np.abs(triangle.diagonal()) > 1e-8).sum()]

    def df(self, contrasts: np.ndarray) -> float:
        """Of the Wishart distribution with the mean and total variance of the contrasts' sandwich.

        For one contrast these are Satterthwaite's. NaN if a single cluster decides a contrast.
        """
        # Orthonormal contrasts have the identity for their variance under the model.
        axes = np.linalg.qr((contrasts @ self._map).T)[0]
        pairs = [(columns, loadings @ axes) for columns, loadings in self._parts]
        # Under the model, the scores of clusters i and j covary by δᵢⱼ ownᵢ − sharedᵢsharedⱼᵀ.
        own = np.concatenate([_t(loadings) @ loadings for _, loadings in pairs])
        shared = np.concatenate([_t(loadings) @ columns for columns, loadings in pairs])
        values, vectors = np.linalg.eigh((own - shared @ _t(shared)).sum(axis=0))
        if not values[0] > _VISIBLE:
            return np.nan
        root = vectors / np.sqrt(values)
        own, shared = root.T @ own @ root, root.T @ shared
        fitted, (count, q, k) = shared @ _t(shared), shared.shape
        total = _wishart_variance(own - fitted) - _wishart_variance(fitted)
        for s in range(q):
            products = (shared[:, s].T @ shared.reshape(count, -1)).reshape(k, q, k)
            total += float((products * (products + products.T)).sum())
        return q * (q + 1) / total

    def dfs(self, contrasts: np.ndarray) -> np.ndarray:
        """For each contrast apart."""
        return np.array([self.df(row[None]) for row in contrasts])


def lone_cluster_note(names: list[str]) -> str:
    return (
        f"There is no cluster-robust error for {listing(names)}: an effect that rests on a single "
        "cluster has no replicate to be compared with. These rows are NaN."
    )


def _t(stack: np.ndarray) -> np.ndarray:
    return stack.swapaxes(-1, -2)


def _wishart_variance(stack: np.ndarray) -> float:
    return float(np.square(stack).sum() + np.square(np.einsum("gss->g", stack)).sum())


def _solved(covariance: Covariance, rows: np.ndarray) -> np.ndarray:
    solved = np.empty(rows.shape)
    for k, row in enumerate(rows):
        solved[k] = covariance.solve(row).solved
    return solved


def _chunks(clusters: Clusters, width: int) -> Iterator[np.ndarray]:
    for rows in clusters.batches:
        count = max(_CHUNK_CELLS // (rows.shape[1] * width), 1)
        yield from (rows[first : first + count] for first in range(0, len(rows), count))


def _spans(covariance: Covariance, clusters: Clusters, x: np.ndarray) -> np.ndarray:
    """Rows that are orthonormal within each cluster; one that has few rows is spanned in full."""
    k, largest = len(x), int(clusters.sizes.max())
    width = k * int(np.clip(_SPAN_CELLS // x.size, *_DEPTHS))
    spans = np.zeros((min(width, largest), x.shape[1]))
    if largest > width:
        spans[:k] = x
        for first in range(k, width, k):
            spans[first : first + k] = _solved(covariance, spans[first - k : first])
    for rows in _chunks(clusters, len(spans)):
        if rows.shape[1] > width:
            spans[:, rows] = np.linalg.qr(spans.T[rows])[0].transpose(2, 0, 1)
        else:
            spans[:, rows] = np.eye(len(spans), rows.shape[1])[:, None]
    return spans


def _whitened(
    covariance: Covariance, clusters: Clusters, x: np.ndarray, residual: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """For stacks of clusters: the eigenvalues of H, and H^(−½)X and H^(−½)r along its axes."""
    spans = _spans(covariance, clusters, x)
    solved = _solved(covariance, spans)
    for rows in _chunks(clusters, max(len(spans), len(x))):
        span, inverse = (each[: rows.shape[1]].T[rows] for each in (spans, solved))
        precisions, axes = np.linalg.eigh(_t(span) @ inverse)
        precisions = np.maximum(precisions, 1e-15 * precisions[:, -1:])
        whiten = _t(inverse @ axes) / np.sqrt(precisions)[..., None]
        yield 1 / precisions, whiten @ x.T[rows], (whiten @ residual[rows, None])[..., 0]


def _adjusted(variances: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """What the whitened residuals are multiplied by, in place of the whitened columns P.

    That is S⁺OᵀP, with S² = I − PPᵀ, and O the orthogonal factor of HS. Unlike the formula for A,
    it does not square the condition of H.
    """
    leverages, axes = np.linalg.eigh(columns @ _t(columns))
    left = np.sqrt(np.where(leverages < 1 - _FITTED, 1 - leverages, 0.0))[:, None]
    u, _, vt = np.linalg.svd(variances[..., None] * axes * left)
    return axes / np.where(left > 0, left, np.inf) @ _t(u @ vt) @ columns
