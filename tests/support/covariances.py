"""Models with autocorrelation, known matrices or a polygenic term, and their explicit V."""

import numpy as np
import pandas as pd
from scipy import special, stats

import penmixed as pm
from tests.support.dense import columns

RNG = np.random.default_rng(0)
MARKERS = pd.DataFrame(
    RNG.binomial(2, 0.4, (8, 25))[np.arange(40) % 8] + RNG.binomial(1, 0.2, (40, 25))
)
A = pm.kinship(MARKERS)  # singular, with negative entries; levels 30 to 39 have no rows
ONCE = pm.kinship(RNG.normal(size=(90, 6)) @ RNG.normal(size=(6, 200)) + RNG.normal(size=(90, 200)))


def simulated(p):
    rng, g = np.random.default_rng(p), np.arange(90) // 3
    data = pd.DataFrame(rng.normal(size=(90, p))).add_prefix("x")
    y = 2 * data["x1"] + data.to_numpy() @ rng.normal(0, 1.2 / p**0.5, p) + rng.normal(size=90)
    y += rng.multivariate_normal(np.zeros(40), A)[g] * (
        1 + data["x0"] / 2
    ) + rng.multivariate_normal(np.zeros(90), ONCE)
    h = rng.integers(6, size=90)
    times = np.tile([0, 1, 3], 30) + g % 2 * np.tile([0, 1, 0], 30)
    return data.assign(
        y=y + rng.normal(size=6)[h], g=g, h=h, row=range(90), t=times, w=rng.uniform(0.5, 2, 90)
    )


def dense_covariance(res, data, options, phi, psi, scale):
    v = np.eye(len(data))
    if "correlation" in options:
        lags = np.abs(np.subtract.outer(*[data["t"].to_numpy()] * 2))
        v = np.equal.outer(*[data["g"].to_numpy()] * 2) * phi**lags
    deviations = data["w"].to_numpy() ** -0.5 if "weights" in options else np.ones(len(data))
    v = scale * v * np.outer(deviations, deviations)
    for name, matrix in psi.items():
        if name == "polygenic":
            x = data[res.polygenic.index]
            x = ((x - x.mean()) / x.std()).to_numpy()
            v += matrix.iloc[0, 0] * x @ x.T / x.shape[1]
            continue
        labels, z = data[name].to_numpy(), columns(data, matrix.index)
        known = options.get("relmat", {}).get(name)
        v += (
            labels[:, None] == labels if known is None else known.loc[labels, labels].to_numpy()
        ) * (z @ matrix.to_numpy() @ z.T)
    return v


def bound_beside_normal(u, nu):
    """What the mean-field bound adds to the normal log-likelihood at the weights u."""
    shape = (nu + 1) / 2
    posterior = stats.gamma(shape, scale=u / shape)
    mean_log = special.digamma(shape) + np.log(u / shape)
    prior = nu / 2 * (np.log(nu / 2) - u) - special.gammaln(nu / 2) + (nu / 2 - 1) * mean_log
    if nu > 1e4:  # these terms cancel, and their limit is known
        return -len(u) / (2 * nu) - nu / 4 * np.sum((u - 1) ** 2)
    return np.sum((mean_log - np.log(u)) / 2 + prior + posterior.entropy())


MODELS = {
    "AR1": (12, "(1 | g)", {"correlation": pm.AR1("t")}),
    "CAR1 alone, weighted": (12, "1", {"correlation": pm.CAR1("t", "g"), "weights": "w"}),
    "AR1, crossed": (12, "(1 | g) + (1 | h)", {"correlation": pm.AR1("t", "g")}),
    "relmat": (12, "(1 | g)", {"relmat": {"g": A}, "weights": "w"}),
    "relmat with slopes": (12, "(1 + x0 | g) + (1 | h)", {"relmat": {"g": A}}),
    "one row each": (120, "(1 | row) + (1 | h)", {"relmat": {"row": ONCE}}),
    "two matrices": (12, "(1 | row) + (1 | g)", {"relmat": {"row": ONCE, "g": A}}),
    "polygenic, wide": (120, "(1 | h)", {"polygenic": True, "weights": "w"}),
    "polygenic, long": (25, "1", {"polygenic": True}),
    "polygenic, many groups": (25, "(1 | g)", {"polygenic": True}),
    "all three": (
        25,
        "(1 | g)",
        {"polygenic": True, "relmat": {"g": A}, "correlation": pm.AR1("t")},
    ),
}


def model_of(name, rows=slice(None)):
    p, random, options = MODELS[name]
    data = simulated(p).iloc[rows]
    return pm.lmm(f"y ~ . - g - h - row - t - w + {random}", data, **options), data, options
