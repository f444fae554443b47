"""The optimality conditions of Q, from an explicit n × n V and public results only."""

import numpy as np
import pandas as pd


def columns(data, names):
    # One selection, since taking columns one by one costs more than the algebra on them.
    given = [name != "Intercept" for name in names]
    x = np.ones((len(data), len(given)))
    x[:, given] = data[[name for name in names if name != "Intercept"]].to_numpy(float)
    return x


def group_labels(data, factor):
    parts = [data[name].astype(str).tolist() for name in factor.split(":")]
    return np.array([":".join(row) for row in zip(*parts, strict=True)])


def lasso_slope(weights):
    """The penalty's subgradient at β: its centre, and its half-width."""
    return lambda res, beta: (res.lam * weights * np.sign(beta), res.lam * weights * (beta == 0))


class DenseFit:
    """`terms` lists (factor, effects, structure), with structure "us", "diag" or "hom"."""

    def __init__(self, res, data, terms, *, weights=None, x=None, y=None):
        self.res, n = res, len(data)
        self.x = columns(data, res.fixef().index) if x is None else np.asarray(x, float)
        self.noise = np.diag(1 / (np.ones(n) if weights is None else np.asarray(weights)))
        self.v, self.terms = res.scale * self.noise, []
        for factor, effects, structure in terms:
            labels = group_labels(data, factor)
            z, same = columns(data, effects), labels[:, None] == labels
            psi = res.varcorr()[factor].loc[effects, effects].to_numpy()
            self.v = self.v + same * (z @ psi @ z.T)
            self.terms.append((factor, effects, structure, labels, z, same, psi))
        self.r = np.asarray(data["y"] if y is None else y) - self.x @ res.fixef().to_numpy()
        self.precision = np.linalg.inv(self.v)
        self.a = self.precision @ self.r
        self.score = self.x.T @ self.a
        self.score_sd = np.sqrt(np.einsum("ij,ij->j", self.x, self.precision @ self.x))

    def check(self, slope, tolerance=2e-5, beside=0.0):
        """`beside` is what `llf` holds beyond the normal likelihood."""
        assert self.res.converged
        centre, width = slope(self.res, self.res.fixef().to_numpy())
        assert (np.abs(self.score - centre) - width <= tolerance * self.score_sd + 1e-12).all()
        self.check_variances(tolerance, beside)

    def check_variances(self, tolerance=2e-5, beside=0.0):
        n, res = len(self.r), self.res
        llf = -0.5 * (n * np.log(2 * np.pi) + np.linalg.slogdet(self.v)[1] + self.r @ self.a)
        assert abs(res.llf - llf - beside) < 1e-6
        np.testing.assert_allclose(res.resid, res.scale * self.noise @ self.a, atol=1e-7)
        twice_dq_dv = self.precision - np.outer(self.a, self.a)
        assert abs(np.sum(twice_dq_dv * self.noise)) < tolerance * np.sum(
            self.precision * self.noise
        )
        for factor, effects, structure, labels, z, same, psi in self.terms:
            gradient, size = z.T @ (twice_dq_dv * same) @ z, z.T @ (self.precision * same) @ z
            if structure != "us":
                assert not (psi - np.diag(psi.diagonal())).any()
                gradient = np.diag(gradient.diagonal())
            if structure == "hom":
                assert np.ptp(psi.diagonal()) <= 1e-12 * psi[0, 0]
                gradient, size = (np.trace(m) * np.eye(len(psi)) for m in (gradient, size))
            # On the cone of valid Ψ: the gradient is semi-definite too, and orthogonal to Ψ.
            unit = np.outer(np.sqrt(size.diagonal()), np.sqrt(size.diagonal()))
            gradient, scaled = gradient / unit, psi * unit / len(set(labels))
            assert np.linalg.eigvalsh(scaled)[0] > -1e-12 * max(1, scaled.max())
            assert np.linalg.eigvalsh(gradient)[0] > -tolerance
            assert np.abs(gradient @ scaled).max() < tolerance * max(1, scaled.max())
            expected = pd.DataFrame(z * self.a[:, None]).groupby(labels).sum() @ psi
            actual = res.ranef()[factor][effects].rename(index=str)
            np.testing.assert_allclose(actual.loc[expected.index], expected, atol=1e-7)


def check_path(res, data, terms, *, free, every=1, **options):
    """The lasso's conditions at the steps of a path, with the `free` columns unpenalised."""
    names = res.fixef().index
    x = np.asarray(options["x"], float) if "x" in options else columns(data, names)
    slope = lasso_slope(x.std(axis=0, ddof=1) * ~names.isin(["Intercept", *free]))
    for step in {*range(0, len(res.path), every), res.step}:
        DenseFit(res.at(step), data, terms, **options).check(slope)
