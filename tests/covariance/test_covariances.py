"""Autocorrelation, known matrices and the polygenic term, against nlme and dense algebra."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest

import penmixed as pm
from tests.support import REFERENCE
from tests.support.covariances import (
    MODELS,
    RNG,
    A,
    dense_covariance,
    model_of,
    simulated,
)
from tests.support.dense import columns

NLME = pd.read_csv(REFERENCE / "nlme" / "data.csv")
CASES = list(map(json.loads, (REFERENCE / "nlme" / "expected.jsonl").read_text().splitlines()))


@pytest.mark.filterwarnings("ignore:.*still falling")
@pytest.mark.parametrize("name", MODELS)
def test_against_dense_algebra(name):
    model, data, options = model_of(name)
    res = pickle.loads(pickle.dumps(model.fit(n_steps=25, criterion="bic")))
    assert res.path["converged"].all() and "x1" in res.selected
    x, psi, phi = columns(data, res.params.index), res.varcorr(), res.autocorrelation
    r = data["y"].to_numpy() - x @ res.params.to_numpy()

    def llf(phi=phi, psi=psi, scale=res.scale):
        v = dense_covariance(res, data, options, phi, psi, scale)
        return -(90 * np.log(2 * np.pi) + np.linalg.slogdet(v)[1] + r @ np.linalg.solve(v, r)) / 2

    assert res.llf == pytest.approx(llf(), abs=1e-6)
    free = "upper bound" not in str(res.summary())
    for h in (-1e-4, 1e-4):
        rivals = [
            llf(psi=psi | {k: m * (1 + h) + abs(h) * np.eye(len(m)) * (h > 0)})
            for k, m in psi.items()
        ]
        rivals += [llf(scale=res.scale * (1 + h))] + ([llf(phi=phi + h)] if phi else [])
        assert max(rivals) < llf() + 1e-7 or not free
    v = dense_covariance(res, data, options, phi, psi, res.scale)
    a, beta = np.linalg.solve(v, r), res.params.to_numpy()
    bound = (
        res.lam
        * x.std(axis=0, ddof=1)
        * res.params.index.isin(res.params.index.difference(res.at(0).fixef(True).index))
    )
    assert (np.abs(x.T @ a - bound * np.sign(beta)) <= bound * (beta == 0) + 1e-5).all()
    noise = dense_covariance(res, data, options, phi, {}, res.scale)
    np.testing.assert_allclose(res.resid, noise @ a, atol=1e-6)
    np.testing.assert_allclose(res.predict(data), res.fittedvalues, atol=1e-8)
    shuffled = model_of(name, RNG.permutation(90))[0].fit(n_steps=25, criterion="bic")
    np.testing.assert_allclose(shuffled.params, res.params, atol=1e-4)


@pytest.mark.filterwarnings("ignore:.*(still falling|chains disagree)")
@pytest.mark.parametrize("name", ["AR1", "relmat with slopes", "polygenic, wide"])
@pytest.mark.slow
def test_everything_else_works_with_them(name):
    model, data, options = model_of(name)
    best = model.best_subset()
    assert best.selected[0] == "x1" and model.inclusion(n_draws=40, n_chains=2).sets[0] == ["x1"]
    assert "x1" in model.fit(penalty="scad", criterion=pm.CV(3), n_steps=12).selected
    assert best.debias("x1")["pvalue"].item() < 1e-4
    refit = best.refit()
    v = dense_covariance(refit, data, options, refit.autocorrelation, refit.varcorr(), refit.scale)
    x = columns(data, refit.params.index)
    np.testing.assert_allclose(
        refit.cov_params(), np.linalg.inv(x.T @ np.linalg.solve(v, x)), atol=1e-8
    )
    assert refit.plot_ranef().axes and len(refit.plot_diagnostics().axes) == 3


@pytest.mark.parametrize("case", CASES, ids=lambda c: f"{c['kind']} {c['formula']}")
def test_against_nlme(case):
    correlation = pm.AR1("t", "g") if case["kind"] == "AR1" else pm.CAR1("day", "g")
    model = pm.lmm(case["formula"], NLME, correlation=correlation, weights=case["weights"])
    res = model.fit(lam=0, reml=case["reml"])
    assert res.llf == pytest.approx(case["llf"], abs=1e-3)
    assert res.autocorrelation == pytest.approx(case["phi"], abs=2e-3)
    assert res.scale == pytest.approx(case["scale"], rel=5e-3)


def test_the_unit_of_time_does_not_matter():
    def fit(day, kind=pm.CAR1):
        return pm.lmm("y ~ x + (1 | g)", NLME.assign(day=day), correlation=kind("day")).fit(lam=0)

    days, years = fit(NLME["day"]), fit(NLME["day"] / 365)
    dates = fit(pd.Timestamp("2020-03-01") + pd.to_timedelta(NLME["day"], "D"))
    assert days.llf == pytest.approx(years.llf) == pytest.approx(dates.llf)
    assert days.autocorrelation == pytest.approx(years.autocorrelation ** (1 / 365))
    assert fit(NLME["t"], pm.AR1).autocorrelation == pytest.approx(
        fit(7 * NLME["t"], pm.AR1).autocorrelation ** 7
    )
    assert "CAR1 in day within g, phi = " in str(days.summary())


def test_relatives_without_rows_are_predicted():
    model, data, options = model_of("relmat")
    res = model.fit(lam=0)
    v = dense_covariance(res, data, options, None, res.varcorr(), res.scale)
    links = res.cov_re.iloc[0, 0] * A.loc[:, data["g"]].to_numpy()
    expected = links @ np.linalg.solve(v, data["y"] - res.predict(random=False))
    np.testing.assert_allclose(res.ranef()["g"]["Intercept"], expected, atol=1e-8)
    new = data[:2].assign(g=[35, 99])
    np.testing.assert_allclose(
        res.predict(new) - res.predict(new, random=False), [expected[35], 0], atol=1e-8
    )
    variances = res.cov_re.iloc[0, 0] * np.diag(A) - np.einsum(
        "ij,ji->i", links, np.linalg.solve(v, links.T)
    )
    np.testing.assert_allclose(
        res._effects.covariance.conditional_variances()[0][:, 0] * res.scale, variances
    )
    assert "Share of variance  g " in str(res.summary())


def test_cross_validation_predicts_through_relatives():
    data = simulated(12)
    data["y"] += 3 * RNG.multivariate_normal(np.zeros(40), A)[data["g"]]
    errors = [
        pm.lmm("y ~ x1 + x2 + (1 | g)", data, **options)
        .fit(criterion=pm.CV(5), n_steps=5)
        .path["cv"]
        .min()
        for options in ({"relmat": {"g": A}}, {})
    ]
    assert errors[0] < 0.8 * errors[1]


def with_entry(a, b, value):
    matrix = A.copy()
    matrix.iloc[a, b] = value
    return matrix


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"relmat": {"g": A.drop(index=3, columns=3)}}, "lacks the levels 3"),
        ({"relmat": {"g": A.rename(index={1: 0})}}, "duplicate labels 0"),
        ({"relmat": {"g": with_entry(2, 5, 0.9)}}, r"not symmetric.*0\.9 for \(2, 5\)"),
        ({"relmat": {"g": with_entry(4, 4, -1)}}, "negative eigenvalue -.*from 4"),
        ({"relmat": {"g": with_entry(4, 4, np.nan)}}, r"nan for \(4, 4\)"),
        ({"relmat": {"g": A.to_numpy()}}, "square DataFrame"),
        (
            {"relmat": {"g": pd.DataFrame(np.broadcast_to(0.0, (10_001, 10_001)), copy=False)}},
            "limit is 10,000",
        ),
        ({"relmat": {"h": A}}, "no grouping factor"),
        ({"correlation": pm.AR1("h")}, r"tied times: \d in group"),
        ({"correlation": pm.AR1("x2")}, "whole-numbered.*CAR1"),
        ({"correlation": pm.AR1("visit")}, "'visit'"),
        ({"correlation": "ar1"}, "pm.AR1"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(pm.InputError, match=message):
        pm.lmm("y ~ x1 + (1 | g)", simulated(12), **options)


@pytest.mark.parametrize("option", [{"polygenic": True}, {"correlation": pm.AR1("t")}])
def test_glmm_refuses_them(option):
    with pytest.raises(pm.InputError, match="Gaussian"):
        pm.glmm("I(y > 0) ~ x1 + (1 | g)", simulated(12), family="binomial", **option)


def test_labels_align_and_rounding_is_repaired():
    turned = A.iloc[::-1, RNG.permutation(40)].rename(columns=str).round(4)
    fits = [
        pm.lmm("y ~ x1 + (1 | g)", simulated(12), relmat={"g": m}).fit(lam=0) for m in (A, turned)
    ]
    assert fits[0].llf == pytest.approx(fits[1].llf, abs=0.01)


@pytest.mark.parametrize("correlation", [None, pm.AR1("t")])
def test_the_diagnostics_expect_the_autocorrelation_that_random_effects_leave(correlation):
    rng, g, t = np.random.default_rng(0), np.arange(5000) // 5, np.arange(5000) % 5
    data = pd.DataFrame({"g": g, "t": t, "w": rng.uniform(0.5, 2, 5000)})
    effects = 2 * rng.normal(size=(2, 1000))[:, g]
    data["y"] = effects[0] + effects[1] * t + rng.normal(size=5000) / np.sqrt(data["w"])
    res = pm.lmm("y ~ t + (1 + t | g)", data, weights="w", correlation=correlation).fit(lam=0)
    band, *_, bars = res.plot_diagnostics().axes[2].containers
    assert bars[0].get_height() < -0.3
    for expected, bar in zip(band, bars, strict=True):
        assert 0 < bar.get_height() - expected.get_y() < expected.get_height()
