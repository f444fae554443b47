"""best_subset() against exhaustive enumeration, and as a selector."""

import pickle
from itertools import combinations

import numpy as np
import pandas as pd
import pytest

import penmixed as pm
from benchmarks import designs, selection
from penmixed.sklearn import PenalizedLMMRegressor
from tests.support import FORMULA, crossed, real_data, small
from tests.support.dense import DenseFit


def enumerated(data, terms, rest, **options):
    """For each size, the best log-likelihood."""
    return [
        max(
            pm.lmm("y ~ " + " + ".join([*subset, rest]), data, **options).fit(lam=0).llf
            for subset in combinations(terms, size)
        )
        for size in range(len(terms) + 1)
    ]


@pytest.mark.parametrize(
    ("rest", "options"),
    [
        ("(1 | group)", {}),
        ("x2 + (1 + x2 | group) + (1 | item)", {"weights": np.linspace(0.5, 2, 160)}),
        ("1", {}),
    ],
    ids=["intercept", "crossed, weighted", "no random term"],
)
@pytest.mark.slow
def test_it_finds_what_enumeration_finds(rest, options):
    rng, data = np.random.default_rng(1), crossed(p=9)
    terms = [f"x{k}" for k in range(3, 10)]
    shared = rng.normal(size=(160, 2)) @ rng.normal(size=(2, 7))
    data[terms] = 0.4 * data[terms] + shared
    data[terms[:3]] = data.groupby("group")[terms[:3]].transform("mean")
    res = pm.lmm(f"y ~ {' + '.join(terms)} + {rest}", data, **options).best_subset()
    assert res.path["n_selected"].tolist() == list(range(8))
    np.testing.assert_allclose(res.path["llf"], enumerated(data, terms, rest, **options), atol=1e-4)
    assert res.step == res.path["ebic"].idxmin()


@pytest.mark.parametrize("seed", range(3))
def test_fifteen_correlated_columns_against_least_squares(seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(40, 3)) @ rng.normal(size=(3, 15)) + 0.3 * rng.normal(size=(40, 15))
    y = x[:, :6] @ [1, -1, 1, -1, 1, -1] + 0.5 * rng.normal(size=40)
    res = pm.lmm("y ~ .", pd.DataFrame(x).assign(y=y)).best_subset()
    x, y = x - x.mean(axis=0), y - y.mean()
    for size in range(1, 16):
        sets = np.array(list(combinations(range(15), size)))
        slopes, grams = (x.T @ y)[sets], (x.T @ x)[sets[:, :, None], sets[:, None]]
        explained = (slopes * np.linalg.solve(grams, slopes[..., None])[..., 0]).sum(axis=1)
        assert res.at(size).selected == [str(j) for j in sets[explained.argmax()]]


def test_whole_terms():
    data = small(p=6).assign(f=[*"abcd"] * 30, e=[*"uvw"] * 40)
    data["y"] += 2 * (data["f"] == "c")
    terms = ["x3", "x6", "f", "e"]
    model = pm.lmm(
        "y ~ x2 + x4 + x5 + x3 + x6 + f + e + (1 | group)", data, unpenalized=["x2", "x4", "x5"]
    )
    res = model.best_subset(units="terms", criterion="bic")
    assert res.at(2).selected == ["x3", "f[T.b]", "f[T.c]", "f[T.d]"]
    fits = {
        subset: pm.lmm(f"y ~ {' + '.join(['x2 + x4 + x5', *subset])} + (1 | group)", data).fit(
            lam=0
        )
        for size in range(5)
        for subset in combinations(terms, size)
    }
    best = [min(fit.bic for s, fit in fits.items() if len(s) == size) for size in range(5)]
    np.testing.assert_allclose(res.path["bic"], best, atol=1e-4)
    assert res.plot_path().axes[0].get_xlabel() == "selected terms"


@pytest.mark.filterwarnings("ignore:.*still falling")
@pytest.mark.parametrize("criterion", ["aic", "bic", "mbic", pm.CV(3)], ids=str)
def test_every_criterion(criterion):
    res = pm.lmm(FORMULA, small()).best_subset(criterion=criterion)
    assert {"x3", "x4", "x5"} <= set(res.selected)
    assert res.step == res.path[criterion if isinstance(criterion, str) else "cv"].idxmin()


def test_the_results_are_the_usual_ones_without_p_values():
    data = small(p=60).assign(twin=lambda d: -2 * d["x4"])
    model = pm.lmm(FORMULA, data, unpenalized="x9", penalty_factor={"x5": np.inf})
    res = pickle.loads(pickle.dumps(model.best_subset(max_selected=6)))
    assert {"x3", "x4"} <= set(res.selected) and len(res.path) == 7
    assert res.coef_path["x9"].all() and not res.coef_path[["x5", "twin"]].any(axis=None)
    free = np.where(res.params == 0, np.inf, 0.0)
    DenseFit(res, data, [("group", ["Intercept", "x2"], "us")]).check(lambda *_: (0.0, free))
    np.testing.assert_allclose(res.predict(data), res.fittedvalues)
    assert not hasattr(res, "pvalues") and "P>" not in str(res.summary())
    assert "best subset, chosen by EBIC" in str(res.summary())
    assert "ignore the selection" in str(res.refit().summary())
    assert res.plot_coef_path().axes and res.plot_path().axes


@pytest.mark.parametrize("design", [designs.cohort, designs.both_levels])
def test_columns_measured_once(design):
    study = design(0)
    res = pm.lmm(study.formula, study.data).best_subset(criterion="mbic")
    assert set(res.selected) == set(study.effects)


@pytest.mark.slow
def test_planted_genes():
    real_data("riboflavin.csv.gz")
    studies = [selection.planted("genes", 6, seed) for seed in range(6)]
    found = [pm.lmm(s.formula, s.data).best_subset(criterion="mbic").selected for s in studies]
    assert sum(set(f) == set(s.effects) for f, s in zip(found, studies, strict=True)) >= 4


def test_as_a_selector():
    data, true = small(n_groups=30, p=30, q=1), ["x2", "x3", "x4", "x5"]
    model = pm.lmm("y ~ . + (1 | group)", data)
    tests = model.multisplit(selector="best_subset", n_splits=4)
    assert tests.query("pvalue_adj < 0.05").index.tolist() == true
    options = {"selector": "best_subset", "n_subsamples": 4, "max_selected": 6}
    assert model.stability_selection(**options).selected == true
    regressor = PenalizedLMMRegressor(selector="best_subset", group_column="group")
    regressor.fit(data.drop(columns="y"), data["y"])
    np.testing.assert_allclose(regressor.coef_, model.best_subset().params[1:])
    with pytest.raises(pm.InputError, match="has no penalty"):
        model.multisplit(selector="best_subset", penalty="scad")
