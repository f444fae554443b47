"""Each row's interval holds all that is unknown for it: coverage under the true distribution."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtr

import penmixed as pm
from penmixed.resampling.calibration import expected_variances
from penmixed.selection.cross_validation import Fold
from tests.support import visits
from tests.support.covariances import dense_covariance, model_of

G, T = np.arange(120) // 6, np.arange(120) % 6


def table(rng, n, **columns):
    return pd.DataFrame(rng.normal(size=(n, 8))).add_prefix("x").assign(**columns)


def series(rng, phi):
    noise = rng.normal(size=(20, 6))
    for t in range(1, 6):
        noise[:, t] = phi * noise[:, t - 1] + np.sqrt(1 - phi**2) * noise[:, t]
    return noise.ravel()


# Each gives a model, and by kind of new row: its columns, the mean and the variance of y − 2·x0.
def crossed(rng):
    a, b = 3 * rng.normal(size=20), 2 * rng.normal(size=6)
    data = table(rng, 120, g=G, h=T).eval("y = 2 * x0")
    data["y"] += a[G] + b[T] + rng.normal(size=120)
    return pm.lmm("y ~ . + (1 | g) + (1 | h)", data), {
        "both new": ({"g": 99, "h": 99}, 0, 14),
        "g new": ({"g": 99, "h": T}, b[T], 10),
        "h new": ({"g": G, "h": 99}, a[G], 5),
        "known": ({"g": G, "h": T}, a[G] + b[T], 1),
    }


def nested(rng):
    a, b = 2 * rng.normal(size=20), 2 * rng.normal(size=(20, 2))
    data = table(rng, 120, g=G, h=T % 2).eval("y = 2 * x0")
    data["y"] += a[G] + b[G, T % 2] + rng.normal(size=120)
    return pm.lmm("y ~ . + (1 | g/h)", data), {
        "outer new": ({"g": 99, "h": 0}, 0, 9),
        "inner new": ({"g": G, "h": 9}, a[G], 5),
    }


def slopes(rng):
    a, b = rng.normal(size=(2, 20))
    data = table(rng, 120, g=G).eval("y = 2 * x0")
    data["y"] += a[G] + b[G] * data["x1"] + rng.normal(size=120)
    return pm.lmm("y ~ . + (x1 | g)", data), {
        "new, far out": ({"g": 99, "x1": 6.0}, 0, 38),
        "known, far out": ({"g": G, "x1": 6.0}, a[G] + 6 * b[G], 1),
    }


def relatives(rng):
    family = np.append(np.arange(60) // 6, [10, 0])
    matrix = pd.DataFrame(0.95 * (family[:, None] == family) + 0.05 * np.eye(62))
    a = 3 * np.linalg.cholesky(matrix) @ rng.normal(size=62)
    data = table(rng, 120, g=np.arange(120) // 2).eval("y = 2 * x0")
    data["y"] += a[data["g"]] + rng.normal(size=120)
    return pm.lmm("y ~ . + (1 | g)", data, relmat={"g": matrix}), {
        "no relatives": ({"g": 60}, 0, 10),
        "relatives": ({"g": 61}, a[61], 1),
        "not in the matrix": ({"g": 99}, 0, 10),
    }


def weighted(rng):
    a, w = rng.normal(size=20), 100 * rng.uniform(0.5, 2, 120)
    data = table(rng, 120, g=G, w=w).eval("y = 2 * x0")
    data["y"] += a[G] + 10 * rng.normal(size=120) / w**0.5
    return pm.lmm("y ~ . + (1 | g)", data, weights="w"), {
        "far out": ({"g": G, "w": 100.0, "x0": 30.0}, a[G], 1),
        "light": ({"g": G, "w": 4.0}, a[G], 25),
        "heavy": ({"g": G, "w": 1e4}, a[G], 0.01),
    }


def series_alone(rng):
    data = table(rng, 120, g=G, t=T).eval("y = 2 * x0")
    data["y"] += series(rng, 0.9)
    return pm.lmm("y ~ . - t", data, correlation=pm.AR1("t", "g")), {"new series": ({}, 0, 1)}


def series_in_groups(rng):
    a = 2 * rng.normal(size=20)
    data = table(rng, 120, g=G, t=T).eval("y = 2 * x0")
    data["y"] += a[G] + series(rng, 0.6)
    return pm.lmm("y ~ . - t + (1 | g)", data, correlation=pm.AR1("t")), {
        "much later": ({"g": G}, a[G], 1),
        "new": ({"g": 99}, 0, 5),
    }


DESIGNS = [crossed, nested, slopes, relatives, weighted, series_alone, series_in_groups]


def coverage(design, seed):
    rng = np.random.default_rng(seed)
    model, kinds = design(rng)
    res, found = model.fit(n_steps=10, progress=False), {}
    for kind, (columns, mean, variance) in kinds.items():
        new = table(rng, 120, **columns)
        bounds = res.predict_interval(new, folds=4, progress=False)[["lower", "upper"]]
        shares = ndtr(bounds.sub(2 * new["x0"] + mean, axis=0) / variance**0.5).mean()
        found[kind] = shares["upper"] - shares["lower"]
    return pd.Series(found)


@pytest.mark.parametrize(
    ("count", "least"), [(3, 0.85), pytest.param(40, 0.92, marks=pytest.mark.slow)]
)
@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.slow
def test_coverage(design, count, least):
    mean = sum(coverage(design, seed) for seed in range(count)) / count
    assert mean.between(least, 0.9995).all(), mean


@pytest.mark.parametrize(
    "name", ["AR1, crossed", "relmat with slopes", "CAR1 alone, weighted", "relmat"]
)
def test_the_variances_of_held_out_errors_against_dense_algebra(name):
    model, data, options = model_of(name)
    res = model.fit(n_steps=5)
    v = dense_covariance(res, data, options, res.autocorrelation, res.varcorr(), res.scale)
    random = dense_covariance(res, data, options, res.autocorrelation, res.varcorr(), 0.0)
    out = np.random.default_rng(0).random(len(data)) < 0.4
    errors = np.eye(len(v))[out]
    errors[:, ~out] = -random[np.ix_(out, ~out)] @ np.linalg.inv(v[np.ix_(~out, ~out)])
    found = expected_variances(model._design, Fold(model._design, out), res._step) * res._step.scale
    np.testing.assert_allclose(found, (errors @ v @ errors.T).diagonal(), rtol=1e-6)


def test_held_out_variances_where_a_fold_has_other_lags():
    rng = np.random.default_rng(0)
    data = table(rng, 120, g=G, t=14 * T, y=2 * rng.normal(size=20)[G] + series(rng, -0.7))
    res = pm.lmm("y ~ 1 + (1 | g)", data, correlation=pm.AR1("t")).fit(lam=0)
    same, out, rho = G[:, None] == G, T % 2 == 1, -(abs(res.autocorrelation) ** 14)
    random = same * res.cov_re.iloc[0, 0]
    v = random + same * res.scale * rho ** np.abs(T[:, None] - T)
    errors = np.eye(120)[out]
    errors[:, ~out] = -random[np.ix_(out, ~out)] @ np.linalg.inv(v[np.ix_(~out, ~out)])
    found = expected_variances(res._design, Fold(res._design, out), res._step) * res._step.scale
    np.testing.assert_allclose(found, (errors @ v @ errors.T).diagonal(), rtol=1e-6)


@pytest.mark.parametrize("lam", [0, None])
def test_the_weights_come_from_the_models_column(lam):
    data = visits().eval("w = 1000 * t")
    res = pickle.loads(pickle.dumps(pm.lmm("y ~ x + z + (1 | g)", data, weights="w").fit(lam)))
    new = data[:6].assign(w=data["w"].mask(data["t"] == 6))
    found = res.predict_interval(new, folds=3)
    given = res.predict_interval(new[:5], weights=1000.0 * np.arange(1, 6), folds=3)
    pd.testing.assert_frame_equal(found[:5], given)
    assert found.iloc[5].isna().tolist() == [False, True, True]
    with pytest.warns(pm.PenmixedWarning, match="Add the column 'w'"):
        res.predict_interval(new.drop(columns="w"), folds=3)
