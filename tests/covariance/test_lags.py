"""Autocorrelation at uneven times and in any unit, against dense algebra."""

import numpy as np
import pandas as pd
import pytest

import penmixed as pm
from tests.support import visits

FORMULA = "y ~ x + (1 | g)"


def dense_llf(data, res, correlation):
    same = np.equal.outer(*[data["g"].to_numpy()] * 2)
    lags = np.abs(np.subtract.outer(*[data["t"].to_numpy()] * 2)) * same
    v = same * (res.scale * correlation(lags) + res.cov_re.iloc[0, 0])
    r = data["y"] - res.params["Intercept"] - res.params["x"] * data["x"]
    return -(np.linalg.slogdet(2 * np.pi * v)[1] + r @ np.linalg.solve(v, r)) / 2


def series(seed, times, rho=0.0):
    rng, g = np.random.default_rng(seed), np.arange(120) // 6
    noise = rng.normal(size=(20, 6))
    for k in range(1, 6):
        noise[:, k] += rho * noise[:, k - 1]
    data = pd.DataFrame({"g": g, "h": np.arange(120) % 6, "t": times, "x": rng.normal(size=120)})
    return data.assign(y=data["x"] + rng.normal(size=20)[g] + noise.ravel())


@pytest.mark.parametrize("jitter", [0.05, 0.6, 5.0])
def test_car1_converges_without_autocorrelation(jitter):
    for seed in range(30):
        data = series(seed, np.arange(120) + np.random.default_rng(seed).uniform(0, jitter, 120))
        data["t"] /= np.diff(np.sort(data["t"])).min()  # or φ could underflow
        res = pm.lmm(FORMULA, data, correlation=pm.CAR1("t")).fit(lam=0)
        phi = res.autocorrelation
        assert res.converged and res.llf > pm.lmm(FORMULA, data).fit(lam=0).llf - 1e-6
        assert res.llf == pytest.approx(dense_llf(data, res, lambda k, p=phi: p**k), abs=1e-6)
        for other in (phi / 2, phi + 1e-3):
            assert dense_llf(data, res, lambda k, p=other: p**k) < res.llf + 1e-6


def test_car1_converges_beside_a_crossed_factor_and_on_a_path():
    for seed in range(8):
        data = series(seed, np.arange(120) + np.random.default_rng(seed).uniform(0, 0.6, 120))
        model = pm.lmm(FORMULA + " + (1 | h)", data, correlation=pm.CAR1("t"))
        assert model.fit(lam=0, reml=True).converged
        assert model.fit(n_steps=6).path["converged"].all()


def test_an_autocorrelation_that_a_strong_column_hides_is_found():
    for seed in range(25):
        times = np.arange(120) + np.random.default_rng(seed).uniform(0, 0.6, 120)
        data = series(seed, times, rho=0.4)
        # The closest pair alone has a slope at zero, and here it points downward.
        close = np.where(data["h"][1:] > 0, np.diff(times), np.inf).argmin()
        data.loc[[close, close + 1], "y"] = data["x"] + data["y"].mean() + 2 * (-1.0) ** data["h"]
        data["y"] += 20 * data["x"]
        best = pm.lmm("y ~ x", data, correlation=pm.CAR1("t", "g")).best_subset()
        assert best.llf == pytest.approx(best.refit(reml=False).llf) and best.autocorrelation > 0.3


@pytest.mark.parametrize("step", [2, 7, 14])
def test_a_negative_ar1_in_any_unit(step):
    data = series(0, np.arange(120) % 6, rho=-0.7)
    unit, res = (
        pm.lmm(FORMULA, data.assign(t=k * data["t"]), correlation=pm.AR1("t")).fit(lam=0)
        for k in (1, step)
    )
    rho = -(abs(res.autocorrelation) ** step)
    assert res.autocorrelation < 0 and rho == pytest.approx(unit.autocorrelation, abs=1e-5)
    assert res.llf == pytest.approx(dense_llf(data, res, lambda k: rho**k))
    assert (f"at lag {step}" in str(res.summary())) == (step % 2 == 0)


def test_a_negative_ar1_is_found_without_a_lag_of_one():
    data = series(0, np.tile([0, 3, 6, 9, 12, 14], 20), rho=-0.7)
    assert pm.lmm(FORMULA, data, correlation=pm.AR1("t")).fit(lam=0).autocorrelation < -0.5


@pytest.mark.parametrize("dtype", [object, "string", "category"])
@pytest.mark.parametrize("pattern", ["%Y-%m-%d", "%Y-%m-%dT%H:%M:%S+01:00"])
def test_dates_as_text(dtype, pattern):
    data = visits()
    days = pd.Timestamp("2021-02-25") + pd.to_timedelta(data["t"], "D")
    dated = data.assign(t=days.dt.strftime(pattern).astype(dtype))
    res = pm.lmm("y ~ . + (1 | g)", dated, correlation=pm.AR1("t")).fit(lam=0)
    expected = pm.lmm("y ~ . - t + (1 | g)", data, correlation=pm.AR1("t")).fit(lam=0)
    assert res.llf == pytest.approx(expected.llf)


@pytest.mark.parametrize(
    ("pattern", "message"),
    [
        ("0{}/03/2021", "to_datetime"),
        ("{}.3.2021", "to_datetime"),
        ("{} March 2021", "to_datetime"),
        ("0{}:30", "to_datetime"),
        ("2021-02-3{}", "'2021-02-31'.* cannot be read"),
    ],
)
def test_other_text_gets_advice(pattern, message):
    data = visits()
    with pytest.raises(pm.InputError, match=message):
        pm.lmm(FORMULA, data.assign(t=data["t"].map(pattern.format)), correlation=pm.AR1("t"))
