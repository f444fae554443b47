"""glmm against glmmTMB, glmer, glmnet, and the optimality conditions of a dense likelihood."""

import json

import numpy as np
import pytest

import penmixed as pm
from benchmarks import designs
from tests.support import REFERENCE, counts
from tests.support.dense import columns, lasso_slope
from tests.support.dense_laplace import DenseLaplace
from tests.support.penalties import SLOPES

DATA = counts()
CASES = list(map(json.loads, (REFERENCE / "glmm" / "expected.jsonl").read_text().splitlines()))


@pytest.mark.parametrize("case", CASES, ids=lambda c: f"{c['peer']} {c['link']} {c['formula']}")
def test_maximum_likelihood_is_rs(case):
    options = {key: case.get(key) for key in ("family", "link", "weights")}
    res = pm.glmm(case["formula"], DATA, **options).fit(lam=0, n_agq=case.get("n_agq", 1))
    assert res.llf == pytest.approx(case["llf"], abs=1e-3)
    np.testing.assert_allclose(res.params, case["coef"], atol=1e-3)
    np.testing.assert_allclose(res.bse, case["se"], rtol=2e-3)
    if case.get("dispersion"):
        assert res.dispersion == pytest.approx(case["dispersion"], rel=1e-3)


@pytest.mark.parametrize(
    ("family", "start"), [("binomial", "ill ~"), ("poisson", "count ~ offset(log(reads)) +")]
)
def test_without_a_random_term_it_is_glmnet(family, start):
    expected = json.loads((REFERENCE / "glmm" / "glmnet.json").read_text())[family]
    model = pm.glmm(f"{start} x + z + s + h + trials + w", DATA, family=family)
    np.testing.assert_allclose(
        model.fit(lam=[30, 10, 2]).coef_path.iloc[:, 1:], expected, atol=1e-5
    )


def short(response):
    return DATA[:180].assign(y=DATA[response])


@pytest.mark.parametrize(
    ("response", "family", "link", "random"),
    [
        ("ill", "binomial", "logit", "(1 + x | g)"),
        ("ill", "binomial", "probit", "(1 | g) + (1 | h)"),
        ("ill", "binomial", "cloglog", "(1 | g)"),
        ("count", "poisson", "log", "(1 + x | g) + (1 | h)"),
        ("wild", "negbinomial", "log", "(1 | g)"),
    ],
)
def test_the_path_is_stationary(response, family, link, random):
    data = short(response)
    res = pm.glmm(f"y ~ x + z + s + trials + w + {random}", data, family=family, link=link).fit(
        n_steps=15
    )
    names = res.params.index
    weights = columns(data, names).std(axis=0, ddof=1) * ((names != "x") | ("x" not in random))
    assert res.path["converged"].all()
    for step in (1, 3):
        DenseLaplace(res.at(step), data).check(lasso_slope(weights))


@pytest.mark.parametrize("penalty", SLOPES, ids=str)
def test_other_penalties_are_stationary(penalty):
    data = short("ill")
    model = pm.glmm("y ~ x + z + s + trials + w + (1 | g)", data, family="binomial")
    res, rate = model.fit(penalty=penalty, n_steps=30).at(3), (data["y"].sum() + 0.5) / 181
    spread = columns(data, res.params.index).std(axis=0, ddof=1)

    def slope(res, beta):
        size = spread * SLOPES[penalty](abs(beta) * spread, res.lam, 180 * rate * (1 - rate), 1)
        return size * np.sign(beta), size * (beta == 0)

    assert res.selected
    DenseLaplace(res, data).check(slope)


def test_columns_measured_once():
    data = designs.cohort(0, groups=80, size=6, between=150, effect=2).data
    data["y"] = np.random.default_rng(0).poisson(np.exp(1 + data["y"] / 4))
    res = pm.glmm("y ~ . + (1 | g)", data, family="poisson").fit()
    assert {"b0", "b1", "b2"} <= set(res.selected) and len(res.selected) <= 12
    assert not res.path["mu"].is_monotonic_decreasing and res.path["converged"].all()
    assert res.path["n_selected"].diff().max() <= 12 and res.path["n_selected"].max() <= 40


def test_a_missed_level_is_named():
    data = designs.cohort(0, groups=60, size=8, between=100, within=100).data
    data["y"] = np.random.default_rng(0).poisson(np.exp(3 + data["y"] / 3))
    model = pm.glmm("y ~ . + (1 | g)", data, family="negbinomial")
    with pytest.warns(pm.PenmixedWarning, match="'b0', 'b1', 'b2'"):
        model.fit()
