"""Marginal means against emmeans, and against the predictions that they average."""

import json
import pickle
from functools import cache
from itertools import product

import numpy as np
import pandas as pd
import pytest

import penmixed as pm
from tests.support import REFERENCE

CASES = [
    json.loads(line) for line in (REFERENCE / "emmeans/expected.jsonl").read_text().splitlines()
]
MAIN_EFFECTS = "y ~ arm + sex + age + smokes + (1 | g)"


@cache
def trial():
    return pd.read_csv(REFERENCE / "emmeans/data.csv")


@cache
def fit(formula=MAIN_EFFECTS, family="gaussian", rows="g > 0", **options):
    data = trial().query(rows)
    if family == "gaussian":
        return pm.lmm(formula, data).fit(lam=0, reml=True, **options)
    return pm.glmm(formula, data, family=family).fit(lam=0, **options)


def numbers(rows):
    return np.array([[np.nan if x == "NA" else float(x) for x in row] for row in rows])


@pytest.mark.filterwarnings("ignore:.*(aliased|collinear|constant):penmixed.PenmixedWarning")
@pytest.mark.parametrize("case", CASES, ids=lambda case: case["formula"])
def test_emmeans(case):
    res = fit(case["formula"], case["family"], case["rows"])
    ours, theirs = res.marginal_means(case["terms"], **case["options"]), numbers(case["means"])
    if case["family"] == "cox":  # a hazard's origin is a convention
        assert np.ptp(ours["mean"] - theirs[:, 0]) < 1e-5
    else:
        np.testing.assert_allclose(ours, theirs, rtol=1e-3, atol=2e-4)
    if case["pairs"]:
        pairs = res.marginal_means(case["terms"], pairwise=True, **case["options"])
        pairs = pairs[[pairs.columns[0], "se", "df", "lower", "upper", "t", "pvalue_adj"]]
        np.testing.assert_allclose(pairs, numbers(case["pairs"]), rtol=1e-3, atol=2e-4)


def test_labels():
    res = fit("y ~ arm * sex + (1 | g)")
    assert res.marginal_means(["arm", "sex"]).index.tolist() == list(product("abc", "fm"))
    pairs = res.marginal_means("sex", by="arm", pairwise=True)
    assert pairs.index.tolist() == [(arm, "f - m") for arm in "abc"]
    odds = fit("ill ~ arm + (1 | g)", "binomial").marginal_means("arm", pairwise=True)
    assert (odds.index[0], odds.columns[0]) == ("a / b", "ratio")


def test_the_order_of_categories_and_their_coding_change_nothing():
    data = trial().assign(arm=pd.Categorical(trial()["arm"], [*"cab"]))
    res = pm.lmm(MAIN_EFFECTS.replace("sex", "C(sex, contr.sum)"), data).fit(lam=0, reml=True)
    found = res.marginal_means("arm")
    assert found.index.tolist() == [*"cab"]
    np.testing.assert_allclose(found.loc[[*"abc"]], fit().marginal_means("arm"), rtol=1e-4)


def test_pairs_follow_the_covariance_type():
    res = fit().refit(cov_type="cluster")
    pair = res.marginal_means("arm", pairwise=True).loc["a - b"]
    expected = [-res.params, res.bse, res.pvalues]
    np.testing.assert_allclose(
        pair[["difference", "se", "pvalue"]], [each["arm[T.b]"] for each in expected]
    )
    assert pair["se"] != pytest.approx(fit().bse["arm[T.b]"], rel=1e-4)


def test_the_mean_score_has_the_error_of_the_delta_method():
    res = fit("grade ~ arm + age + (1 | g)", "ordinal")
    estimates = np.concatenate([res._step.coef, res.thresholds])
    names = [res._design.names[j] for j in res._step.columns]
    row = pd.Series({"arm[T.b]": 1, "arm[T.c]": 0, "age": 60})[names].to_numpy()

    def score(p):
        return 1 + (1 / (1 + np.exp(p[3:] - row @ p[:3]))).sum()

    slopes = (
        np.array([score(estimates + h) - score(estimates - h) for h in 1e-6 * np.eye(6)]) / 2e-6
    )
    found = res.marginal_means("arm", at={"age": 60}).loc["b"]
    assert found["mean"] == pytest.approx(score(estimates))
    assert found["se"] == pytest.approx((slopes @ res._tests.with_thresholds @ slopes) ** 0.5, 1e-5)


@pytest.mark.parametrize("options", [{}, {"polygenic": True}])
def test_a_penalised_fit_has_means_but_no_intervals(options):
    res = pm.lmm("y ~ arm + sex + age + (1 | g)", trial(), **options).fit(lam=1)
    with pytest.warns(pm.PenmixedWarning, match=r"refit\(\)"):
        found = res.marginal_means("arm", at={"age": 50})
    cells = pd.DataFrame(product("abc", "fm", [50], [-1]), columns=["arm", "sex", "age", "g"])
    np.testing.assert_allclose(found["mean"], res.predict(cells).groupby(cells["arm"]).mean())
    assert found[["se", "lower", "upper"]].isna().all(axis=None)


def test_a_term_that_was_not_selected_is_pointed_out():
    res = pm.lmm(MAIN_EFFECTS, trial()).fit(lam=1e4).refit()
    with pytest.warns(pm.PenmixedWarning, match="unpenalized"):
        pairs = res.marginal_means("arm", pairwise=True)
    assert pairs["pvalue_adj"].isna().all()


def test_filled_gaps_make_no_level_of_their_own():
    data = trial().assign(sex=trial()["sex"].mask(np.arange(240) % 9 == 0))
    res = pm.lmm(MAIN_EFFECTS, data, missing="impute").fit(lam=0)
    both = res.marginal_means(["arm", "sex"])["mean"]
    assert both.index.unique("sex").tolist() == ["f", "m"]
    np.testing.assert_allclose(res.marginal_means("arm")["mean"], both.groupby("arm").mean())


def test_a_pickle_needs_no_data():
    stored = pickle.loads(pickle.dumps(fit()))
    pd.testing.assert_frame_equal(stored.marginal_means("arm"), fit().marginal_means("arm"))


@pytest.mark.parametrize(
    ("terms", "options", "message"),
    [
        ("arms", {}, "Did you mean 'arm'"),
        ("g", {}, "no predictor"),
        ("arm", {"by": "arm"}, "not in `by`"),
        ("arm", {"at": {"sex": "x"}}, "whose levels are"),
        ("arm", {"at": {"age": "old"}}, "finite numbers"),
        ("arm", {"at": [40]}, "must be a dict"),
        ("arm", {"level": 95}, "level"),
        ("arm", {"adjust": "scheffe"}, "adjust"),
        ("age", {"pairwise": True}, "Choose values"),
    ],
)
def test_refusals(terms, options, message):
    with pytest.raises(pm.InputError, match=message):
        fit().marginal_means(terms, **options)
