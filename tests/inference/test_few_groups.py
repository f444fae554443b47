"""Satterthwaite's tests against lmerTest, and anova against lme4."""

import json

import numpy as np
import pandas as pd
import pytest

import penmixed as pm
from tests.support import REFERENCE
from tests.support.covariances import dense_covariance, model_of
from tests.support.dense import columns

DATA = pd.read_csv(REFERENCE / "lmertest" / "data.csv")
EXPECTED = json.loads((REFERENCE / "lmertest" / "expected.json").read_text())


def fit(formula, data=DATA, reml=False, **options):
    return pm.lmm(formula, data, **options).fit(lam=0, reml=reml)


@pytest.mark.parametrize("case", EXPECTED["fits"], ids=lambda c: f"{c['formula']} {c['reml']}")
def test_against_lmertest(case):
    res = fit(case["formula"], reml=case["reml"], weights=case["weights"])
    np.testing.assert_allclose(res.ddf, case["ddf"], rtol=0.005)
    np.testing.assert_allclose(res.pvalues, case["p"], atol=2e-4)
    joint, single = res.wald_test("arm = 0, f[T.b] = 0, f[T.c] = 0"), res.t_test("x - f[T.b] = 0.5")
    np.testing.assert_allclose(
        [joint.df_denom, joint.fvalue, joint.pvalue], case["joint"], rtol=0.005, atol=1e-4
    )
    np.testing.assert_allclose(
        [single.df_denom.item(), single.pvalue.item()], case["contrast"], rtol=0.005
    )
    if case["sd"]:
        np.testing.assert_allclose(res.ranef_sd()["g"]["Intercept"], case["sd"], rtol=1e-3)


@pytest.mark.parametrize("name", ["AR1", "relmat"])
def test_new_covariances_against_a_dense_hessian(name):
    model, data, options = model_of(name)
    res = model.fit(lam=0, reml=True)
    x, y, psi = columns(data, res.params.index), data["y"].to_numpy(), res.varcorr()["g"]

    def at(point):
        v = dense_covariance(
            res, data, options, point[-1], {"g": psi * point[0]}, res.scale * point[1]
        )
        information = x.T @ np.linalg.solve(v, x)
        r = y - x @ np.linalg.solve(information, x.T @ np.linalg.solve(v, y))
        deviance = (
            np.linalg.slogdet(v)[1] + np.linalg.slogdet(information)[1] + r @ np.linalg.solve(v, r)
        )
        return deviance / 2, np.log(np.linalg.inv(information).diagonal())

    center = np.array([1.0, 1.0] + [res.autocorrelation] * (name == "AR1"))
    steps = 1e-3 * np.eye(len(center))
    hessian = [
        [
            sum(s * t * at(center + s * a + t * b)[0] for s in (-1, 1) for t in (-1, 1)) / 4e-6
            for a in steps
        ]
        for b in steps
    ]
    slopes = np.array([at(center + a)[1] - at(center - a)[1] for a in steps]) / 2e-3
    np.testing.assert_allclose(
        res.ddf, 2 / (slopes * np.linalg.solve(hessian, slopes)).sum(axis=0), rtol=0.01
    )


def test_contrasts_and_the_summary():
    res = fit("y ~ x + arm + f + (1 | g)", reml=True)
    for contrast in ("arm", {"arm": 1}, [0, 0, 1, 0, 0], (np.eye(5)[[2]], [0])):
        test = res.t_test(contrast)
        np.testing.assert_allclose(test.conf_int()[0], res.conf_int().loc["arm"])
    assert "P>|t|" in str(res.t_test("x, arm")) and res.df_resid == 125
    assert f"{res.ddf['arm']:.1f}" in str(res.summary()) and res.ddf["arm"] < 8
    for bad in ("age = 0", [1, 0], {"age": 1}):
        with pytest.raises(pm.InputError):
            res.t_test(bad)
    binary = pm.glmm("I(y > 0) ~ x + (1 | g)", DATA, family="binomial").fit(lam=0)
    for test in (binary.t_test("x"), binary.wald_test("x")):
        assert test.pvalue == pytest.approx(binary.pvalues["x"])


def test_anova():
    fits = [fit(f"y ~ {rhs}") for rhs in ("x + f + (x | g)", "x + (1 | g)", "x + f + (1 | g)")]
    np.testing.assert_allclose(pm.anova(*fits), np.array(EXPECTED["anova"], float), rtol=1e-4)
    by_reml = [
        fit(f"y ~ {rhs}", reml=True) for rhs in ("x + (1 | g)", "x + (x | g)", "x + f + (1 | g)")
    ]
    assert pm.anova(*by_reml[:2])["Df"].iloc[1] == 2
    for pair, message in [
        (by_reml[::2], "different fixed effects"),
        ([fits[1], by_reml[1]], "REML"),
        ([fits[1], fit("y ~ x + f + (1 | g)", DATA[1:])], "different rows"),
        ([fits[1], fit("I(2 * y) ~ x + f + (1 | g)")], "different responses"),
        ([fits[1], fits[0].model.fit()], "unpenalised"),
    ]:
        with pytest.raises(pm.InputError, match=message):
            pm.anova(*pair)
