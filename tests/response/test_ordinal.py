"""Ordinal responses against clmm, the binomial, and a dense likelihood."""

import json
import pickle
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import penmixed as pm
from tests.support import REFERENCE, small
from tests.support.dense import columns, lasso_slope
from tests.support.dense_baseline import DenseBaseline

DATA = pd.read_csv(REFERENCE / "ordinal" / "data.csv")
CASES = list(map(json.loads, (REFERENCE / "ordinal" / "expected.jsonl").read_text().splitlines()))
NAMES = ["none", "slight", "mild", "bad", "worst"]
LABELLED = DATA.assign(y=np.array(NAMES)[DATA["y"] - 1])


def model(formula="y ~ x + z + (1 | g)", data=DATA, **options):
    return pm.glmm(formula, data, family="ordinal", **options)


@pytest.mark.parametrize("case", CASES, ids=lambda c: f"{c['link']}: {c['formula']}")
def test_it_equals_clmm(case):
    res = model(case["formula"], link=case["link"], weights="w" if case["weighted"] else None).fit(
        0
    )
    assert res.converged and res.llf == pytest.approx(case["llf"], abs=1e-3)
    thresholds = res.summary().tables[-1]
    np.testing.assert_allclose([*res.thresholds, *res.params], case["coef"], atol=3e-3)
    np.testing.assert_allclose([*thresholds["se"], *res.bse], case["se"], rtol=0.01)


@pytest.mark.parametrize(
    "link, random",
    [
        ("logit", "(1 + x | g)"),
        ("probit", "(1 | g) + (1 | h)"),
        ("cloglog", "(1 + x | g) + (1 | h)"),
    ],
)
def test_the_path_is_stationary(link, random):
    data = DATA[:120]
    res = model(f"y ~ x + z + s + w + {random}", data, link=link).fit(n_steps=15)
    names = res.params.index
    weights = columns(data, names).std(axis=0, ddof=1) * ((names != "x") | ("x" not in random))
    assert res.path["converged"].all() and res.at(2).selected
    DenseBaseline(res.at(2), data).check(lasso_slope(weights))


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
def test_two_levels_give_the_binomial_fit(link):
    """The cloglog is not symmetric: its binomial event is the lower level."""
    sign, data = -1 if link == "cloglog" else 1, DATA.assign(y=DATA["y"] > 3)
    ours = model(data=data, link=link).fit(n_steps=10)
    data = data.assign(y=data["y"] ^ (sign < 0))
    binary = pm.glmm("y ~ x + z + (1 | g)", data, family="binomial", link=link).fit(n_steps=10)
    np.testing.assert_allclose(ours.path[["lam", "bic"]], binary.path[["lam", "bic"]], rtol=1e-5)
    np.testing.assert_allclose(sign * np.r_[-ours.thresholds, ours.params], binary.params, 1e-4)
    np.testing.assert_allclose(ours.refit().bse, binary.refit().bse[1:], 1e-3)


def test_debiasing_two_levels_is_the_binomial_too():
    noise = pd.DataFrame(np.random.default_rng(0).normal(size=(360, 30))).add_prefix("n")
    data = DATA[["x", "z", "g"]].join(noise).assign(y=DATA["y"] > 3)
    ours, binary = (
        pm.glmm("y ~ . + (1 | g)", data, family=family).fit().debias(["x", "z", "n0"])
        for family in ("ordinal", "binomial")
    )
    np.testing.assert_allclose(ours[["coef", "se"]], binary[["coef", "se"]], rtol=0.01, atol=1e-3)


def test_the_ways_to_give_an_order():
    plain = model().fit(0)
    ordered = LABELLED.assign(y=pd.Categorical(LABELLED["y"], ["unseen", *NAMES], ordered=True))
    by_call = f"factor(y, levels={[*NAMES[:2], 'unseen', *NAMES[2:]]}) ~ x + z + (1 | g)"
    for res in model(data=ordered).fit(0), model(by_call, LABELLED).fit(0):
        np.testing.assert_allclose(res.params, plain.params, 1e-6)
        assert res.thresholds.index[:2].tolist() == ["none|slight", "slight|mild"]
        assert "none (" in str(res.summary()) and ") < slight (" in str(res.summary())
        assert res.predict(which="prob").columns.tolist() == NAMES
        likeliest = np.array(NAMES)[plain.predict(which="level") - 1]
        assert res.predict(which="level").tolist() == likeliest.tolist()
        assert res.simulate(seed=0)[0].cat.categories.tolist() == NAMES
    backwards = model("factor(y, levels=5:1) ~ x + z + (1 | g)").fit(0)
    np.testing.assert_allclose(backwards.params, -plain.params, 1e-5)


@pytest.mark.parametrize(
    "data, message",
    [
        (LABELLED, "have no order.*levels="),
        (LABELLED.astype({"y": "category"}), "have no order"),
        (DATA.assign(y=DATA["y"] / 2), "0.5.*whole number"),
        (DATA.assign(y=np.arange(360)), "360 levels"),
        (DATA.assign(y=3), "constant"),
    ],
)
def test_bad_responses(data, message):
    with pytest.raises(pm.InputError, match=message):
        model(data=data)


def test_predictions_follow_the_thresholds():
    res = model(data=DATA.assign(y=10 * DATA["y"])).fit(0)
    new = DATA[:4].assign(g=[1, 2, 99, 3], x=[0, 1, 2, np.nan])
    eta, chances = res.predict(new, which="linear"), res.predict(new, which="prob")
    expected = expit(res.thresholds.to_numpy() - eta.to_numpy()[:, None])
    np.testing.assert_allclose(chances.cumsum(axis=1).iloc[:, :-1], expected)
    np.testing.assert_allclose(res.predict(new), chances @ np.arange(10, 60, 10))
    assert res.predict(new, which="level")[:3].tolist() == chances[:3].idxmax(axis=1).tolist()
    assert res.predict(new, which="level").isna().tolist() == [False, False, False, True]
    assert "Odds ratio" in str(res.summary()) and "Intercept" not in res.params
    stored = pickle.loads(pickle.dumps(res))
    pd.testing.assert_frame_equal(stored.predict(new, which="prob"), chances)
    drawn = res.simulate(200, seed=0, random="fitted").stack().value_counts(normalize=True)
    np.testing.assert_allclose(drawn.sort_index(), res.predict(which="prob").mean(), atol=0.005)


@pytest.mark.parametrize("levels", [DATA["y"], 1 + 0 * DATA["y"]], ids=["six", "two"])
def test_a_level_of_one_row_is_absent_from_a_fold(levels):
    data = DATA.assign(y=levels.mask(DATA.index == 5, 6))[:180]
    res = model(data=data).fit(criterion=pm.CV(3), n_steps=8)
    assert res.converged and res.path["cv"].between(0, 4).all()


def test_separation_is_named_and_ends_a_path():
    data = DATA.assign(top=(DATA["y"] == 5) & (DATA["h"] < 4), copy=DATA["y"] + DATA["o"] / 10)
    for culprit in ("top", "copy"):
        with pytest.warns(pm.PenmixedWarning, match=f"Separation: '{culprit}' can"):
            model(f"y ~ x + {culprit} + (1 | g)", data).fit(0)
    with pytest.warns(pm.PenmixedWarning, match="separate the response exactly"):
        res = model("y ~ x + z + copy + (1 | g)", data).fit()
    assert res.path["converged"].all()


def test_check_finds_odds_that_are_not_proportional():
    assert (
        not model("y ~ x + z + s + (1 + x | g)").fit(0).check().loc["proportional odds", "finding"]
    )
    rng = np.random.default_rng(0)
    latent = DATA["x"] + rng.logistic(size=360) * np.exp(0.7 * DATA["s"])
    found = (
        model("y ~ x + s + (1 | g)", DATA.assign(y=np.digitize(latent, [-2, 0, 2]))).fit(0).check()
    )
    assert "'s' rises from the lowest" in found.loc["proportional odds", "finding"]


def test_what_is_not_offered():
    res = model().fit(0)
    for options in ({"n_agq": 5}, {"cov_type": "cluster"}):
        with pytest.raises(pm.InputError, match="not offered for an ordinal"):
            res.refit(**options)
    with pytest.raises(pm.InputError, match="needs the family 'cox'"):
        res.predict_survival()
    assert not hasattr(res, "concordance")


@pytest.mark.filterwarnings("ignore::penmixed.PenmixedWarning")
@pytest.mark.parametrize("seed", [0, 3])
def test_the_search_finds_the_best_further_column_beside_strong_ones(seed):
    data = small(seed, p=30, q=1, rho=0.8)
    data["y"] = pd.qcut(data["y"], 3)
    found = model("y ~ . + (1 | group)", data).best_subset(max_selected=3)
    trios = combinations(["x2", "x3", "x4", "x5"], 3)
    best = max(model(f"y ~ {' + '.join(own)} + (1 | group)", data).fit(0).llf for own in trios)
    assert found.at(3).llf >= best - 1e-4


@pytest.mark.filterwarnings("ignore::penmixed.PenmixedWarning")
def test_a_nearly_separated_path_keeps_the_true_columns():
    data = small(p=70, q=1, rho=0.8)
    res = model("y ~ . + (1 | group)", data.assign(y=pd.qcut(data["y"], 3))).fit()
    assert {"x2", "x3", "x4", "x5"} <= set(res.selected)
