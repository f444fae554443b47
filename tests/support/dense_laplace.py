"""Laplace's likelihood from SciPy's distributions, an explicit Z, and numerical derivatives."""

import numpy as np
import pandas as pd
from scipy import linalg, special, stats

from tests.support.dense import columns

MEANS = {"logit": special.expit, "probit": special.ndtr, "log": np.exp}
MEANS["cloglog"] = lambda eta: -np.expm1(-np.exp(eta))


def loadings(labels, relmat):
    """Of the rows on independent effects."""
    if labels.name not in (relmat or {}):
        return pd.get_dummies(labels)
    matrix = relmat[labels.name]
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.sqrt(values.clip(0)))[matrix.index.get_indexer(labels)]


class DenseLaplace:
    def __init__(self, res, data, relmat=None):
        self.res, self.y, self.x = res, data["y"].to_numpy(), columns(data, res.params.index)
        self.z = [
            np.einsum("il,ie->ile", loadings(data[name], relmat), columns(data, psi.index))
            for name, psi in res.varcorr().items()
        ]
        self.roots = [
            linalg.sqrtm(psi.to_numpy() + 1e-14 * np.eye(len(psi))).real
            for psi in res.varcorr().values()
        ]

    def logs(self, eta, alpha):
        mean = MEANS[self.res.link](eta)
        if self.res.family == "binomial":
            return stats.bernoulli.logpmf(self.y, mean)
        if not alpha:
            return stats.poisson.logpmf(self.y, mean)
        return stats.nbinom.logpmf(self.y, 1 / alpha, 1 / (1 + alpha * mean))

    def llf(self, beta, roots, alpha):
        a = np.hstack(
            [(z @ root).reshape(len(z), -1) for z, root in zip(self.z, roots, strict=True)]
        )
        u, h = np.zeros(a.shape[1]), 0.02
        for _ in range(40):
            at = self.logs(self.x @ beta + a @ u + h * np.arange(-2, 3)[:, None], alpha)
            slope = np.array([1, -8, 0, 8, -1]) @ at / (12 * h)
            precision = np.eye(len(u)) + (a.T * (np.array([1, -16, 30, -16, 1]) @ at)) @ a / (
                12 * h * h
            )
            step = np.linalg.solve(precision, a.T @ slope - u)
            if np.abs(step).max() < 1e-10:
                break
            u += step / max(np.abs(a @ step).max(), 1)
        return at[2].sum() - u @ u / 2 - np.linalg.slogdet(precision)[1] / 2

    def check(self, slope):
        """`slope` gives the penalty's subgradient, as for `DenseFit`."""
        res, h = self.res, 1e-3
        beta, alpha = res.params.to_numpy(), res.dispersion
        assert res.converged and abs(self.llf(beta, self.roots, alpha) - res.llf) < 1e-5

        def derivative(moved):
            return (self.llf(*moved(h)) - self.llf(*moved(-h))) / (2 * h)

        score = [
            derivative(lambda t, e=e: (beta + t * e, self.roots, alpha)) for e in np.eye(len(beta))
        ]
        centre, width = slope(res, beta)
        assert (np.abs(score - centre) - width < 2e-3).all()
        for k, root in enumerate(self.roots):
            for e in np.eye(root.size).reshape(-1, *root.shape):

                def moved(t, k=k, e=e):
                    return (
                        beta,
                        [r + t * e if j == k else r for j, r in enumerate(self.roots)],
                        alpha,
                    )

                assert abs(derivative(moved)) < 2e-3
        if alpha:
            assert abs(derivative(lambda t: (beta, self.roots, alpha * (1 + t)))) < 2e-3
