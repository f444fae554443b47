import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import Lasso
from statsmodels.stats.multitest import multipletests

import penmixed as pm
from penmixed.inference import lassos, nodewise
from penmixed.resampling.halves import random_halves
from penmixed.resampling.multisplit import aggregate
from tests.support import FORMULA, crossed, small
from tests.support.dense import DenseFit, columns

WIDE = small(p=150)
SLOPE = [("group", ["Intercept", "x2"], "us")]


@pytest.fixture(scope="module")
def res():
    return pm.lmm(FORMULA, WIDE).fit()


@pytest.mark.parametrize("name", ["Intercept", "x2", "x3", "x77"])
def test_debiasing_matches_dense_whitening_and_scikit_learn(res, name):
    start, names, n = res.model.best_subset().refit(), res.params.index, 120
    dense = DenseFit(start, WIDE, SLOPE)
    whiten, raw = np.linalg.cholesky(dense.precision).T, columns(WIDE, names)
    x, penalized = whiten @ raw, ~names.isin([*start.params.index, name])
    norms = np.linalg.norm(whiten @ (raw - raw.mean(axis=0)), axis=0)
    basis = np.linalg.qr(x[:, ~penalized & (names != name)])[0]
    rest = x - basis @ (basis.T @ x)
    z = target = rest[:, names.get_loc(name)]
    others = rest[:, penalized] / norms[penalized]
    for _ in range(lassos.ROUNDS):
        alpha = nodewise.PENALTY_SHARE * np.sqrt(2 * np.log(150) / n) * np.linalg.norm(z) / n
        lasso = Lasso(alpha, fit_intercept=False, tol=1e-13, max_iter=10**6).fit(others, target)
        z = target - lasso.predict(others)
    row = res.debias(name).loc[name]
    assert row["coef"] == pytest.approx(z @ whiten @ WIDE["y"] / (z @ target), abs=1e-6)
    assert row["se"] == pytest.approx(np.linalg.norm(z) / (z @ target), rel=1e-6)


def test_the_table(res):
    table = res.debias(alpha=0.1)
    assert table.columns.tolist() == ["coef", "se", "z", "pvalue", "pvalue_adj", "lower", "upper"]
    assert table.index.equals(res.params.index)
    np.testing.assert_allclose(
        table["pvalue_adj"], multipletests(table["pvalue"], method="holm")[1]
    )
    assert ((table["lower"] * table["upper"] > 0) == (table["pvalue"] < 0.1)).all()
    quantiles = (table["upper"] - table["coef"]) / table["se"]
    assert 1.645 < quantiles["x9"] < 1.68 and 1.7 < quantiles["Intercept"] < 1.76
    some = res.debias(["x9", "Intercept"], alpha=0.1)
    pd.testing.assert_series_equal(some["coef"], table["coef"][["x9", "Intercept"]])
    assert some["pvalue_adj"]["Intercept"] == pytest.approx(150 * some["pvalue"]["Intercept"])


@pytest.mark.filterwarnings("ignore:The effect of 'sub' differs")  # as it does in these data
def test_with_few_columns_it_is_generalised_least_squares():
    data = crossed(p=8)
    res = pm.lmm(f"{FORMULA} + (1 | item)", data).fit()
    dense = DenseFit(res.model.fit(lam=0, reml=True), data, [*SLOPE, ("item", ["Intercept"], "us")])
    information = dense.x.T @ dense.precision
    expected = np.linalg.solve(information @ dense.x, information @ data["y"])
    np.testing.assert_allclose(res.debias()["coef"], expected, atol=1e-7)
    reml = res.model.fit(lam=0, reml=True)
    np.testing.assert_allclose(
        res.debias()[["se", "pvalue"]].T, [reml.bse, reml.pvalues], rtol=1e-5
    )


@pytest.mark.parametrize("p", [8, 150])
def test_columns_without_an_effect_of_their_own(p):
    data = small(p=p).assign(twin=lambda d: -d["x3"], flat=1.0)
    with pytest.warns(pm.PenmixedWarning, match="'x3', 'twin', 'flat'"):
        table = pm.lmm(FORMULA, data).fit().debias(["x3", "twin", "flat", "x4"])
    assert table.isna().all(axis=1).tolist() == [True, True, True, False]


@pytest.mark.slow
def test_debiased_tests_hold_their_level():
    nulls, covered = [f"x{k}" for k in range(6, 26)], []
    rejected = []
    for seed in range(25):
        table = (
            pm.lmm(FORMULA, small(seed, p=150))
            .best_subset(max_selected=5)
            .debias(["x3", "x4", "x5", *nulls])
        )
        rejected += list(table["pvalue"][nulls] < 0.05)
        covered += list((table["lower"][:3] < [4, 3, 3]) & (table["upper"][:3] > [4, 3, 3]))
    assert 0.015 < np.mean(rejected) <= 0.07
    assert np.mean(covered) >= 0.9


def test_aggregation_of_splits():
    p_values = np.ones((20, 3))
    p_values[:4, 2] = 1e-9
    p_values[:, 0], p_values[:10, 1] = 0.001, 0.01
    np.testing.assert_allclose(
        aggregate(p_values), [0.001 * 2.386294, 0.02 * 2.386294, 1], rtol=1e-6
    )


def test_halves_keep_the_outermost_groups_whole():
    data = crossed(p=5)
    design = pm.lmm("y ~ x2 + (1 | group/sub) + (1 | item)", data)._design
    for half in random_halves(design, None, 5, 0):
        assert sorted(pd.Series(half).groupby(data["group"]).mean()) == [0] * 8 + [1] * 8


def test_multisplit_and_stability_find_the_truth(res):
    table = res.model.multisplit(n_splits=10)
    assert table.index[table["pvalue_adj"] < 0.05].tolist() == ["x3", "x4", "x5"]
    assert len(table) == 148
    stable = res.model.stability_selection(n_subsamples=30, max_selected=6, threshold=0.8)
    assert stable.selected == ["x3", "x4", "x5"]
    assert stable.frequencies.sum() == pytest.approx(6)
    assert stable.error_bound == pytest.approx(36 / (0.6 * 148))
    assert len(stable.plot().axes[0].patches) == 20


def test_resampling_with_several_factors_and_a_rare_dummy():
    data = crossed(p=20).assign(rare=lambda d: (d["group"] == 1) * 1.0)
    model = pm.lmm("y ~ . + (1 + x2 || group/sub) + (1 | item)", data, unpenalized="rare")
    assert (model.multisplit(n_splits=4)["pvalue_adj"][:3] < 0.05).all()
    assert model.stability_selection(n_subsamples=4).selected == ["x3", "x4", "x5"]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda res: res.debias("x33x"), "Did you mean"),
        (lambda res: res.debias(alpha=5), "alpha"),
        (lambda res: res.debias(adjust="none"), "holm"),
        (lambda res: res.refit().debias(), "refit"),
        (lambda res: res.model.stability_selection(threshold=0.4), "threshold"),
        (lambda res: pm.lmm(FORMULA, small(n_groups=3)).multisplit(), "at least four"),
    ],
)
def test_refusals(res, call, message):
    with pytest.raises(pm.InputError, match=message):
        call(res)


def test_debiasing_says_when_the_true_columns_are_in_doubt():
    data = small(p=150)
    data["near"] = data["x3"] + np.random.default_rng(0).normal(0, 0.01, 120)
    with pytest.warns(pm.PenmixedWarning, match="fit about as well as '(x3|near)'"):
        table = pm.lmm(FORMULA, data).fit().debias(["x4"])
    assert "far too short" in table.attrs["notes"][0]
