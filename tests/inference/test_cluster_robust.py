"""cov_type="cluster", against clubSandwich and where it has no counterpart."""

import json
import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import penmixed as pm
from tests.support import REFERENCE, crossed, small, visits

DATA = pd.read_csv(REFERENCE / "clubsandwich" / "data.csv")
EXPECTED = json.loads((REFERENCE / "clubsandwich" / "expected.json").read_text())
CLUSTER = {"cov_type": "cluster"}


def unpenalized(random="(1 | g)", data=DATA, fixed="x + arm + f", **options):
    return pm.lmm(f"y ~ {fixed} + {random}", data, **options).fit(lam=0)


@pytest.mark.parametrize("case", EXPECTED, ids=lambda case: case["random"])
@pytest.mark.filterwarnings("ignore:Outliers")  # the variance is wrong on purpose
def test_it_is_clubsandwich(case):
    correlation = pm.AR1("t", "g") if "ar1" in case else None
    shuffled = DATA.sample(frac=1, random_state=0)
    fit = unpenalized(
        case["random"], shuffled, weights=case.get("weights"), correlation=correlation
    )
    res = fit.refit(case.get("reml", True), **CLUSTER)
    np.testing.assert_allclose(res.bse, case["se"], rtol=5e-3)
    np.testing.assert_allclose(res.ddf, case["ddf"], rtol=1e-3)
    one, joint = res.t_test([0, 1, 0, -1, 0]), res.wald_test(np.eye(5)[[1, 3, 4]])
    np.testing.assert_allclose([one.sd.item(), one.df_denom.item()], case["contrast"], rtol=5e-3)
    np.testing.assert_allclose([joint.fvalue, joint.df_denom], case["joint"], rtol=5e-3)


def test_everything_follows_it_also_after_a_pickle():
    fit = unpenalized()
    res = pickle.loads(pickle.dumps(fit.refit(**CLUSTER)))
    np.testing.assert_allclose(np.diag(res.cov_params()), np.square(EXPECTED[0]["se"]), rtol=1e-3)
    np.testing.assert_allclose(
        res.conf_int()[1], res.params + stats.t.ppf(0.975, res.ddf) * res.bse
    )
    assert res.wald_test("x = 0, 2 * x = 0").pvalue == pytest.approx(res.pvalues["x"])
    assert "cluster-robust (CR2), from 9 groups of g" in str(res.summary())
    np.testing.assert_allclose(res.refit().bse, fit.refit().bse)
    table = fit.debias(**CLUSTER)
    np.testing.assert_allclose(table[["se", "df", "pvalue"]].T, [res.bse, res.ddf, res.pvalues])


def test_debiasing_a_column_that_no_other_explains_is_its_refit():
    data = small(p=100, q=1)
    res = pm.lmm("y ~ . + (1 | group)", data).best_subset()
    refit, others = res.refit(**CLUSTER), res.params.index.difference(res.fixef(True).index)
    # The others become orthogonal to the selected ones, so the nodewise lasso stays empty.
    x = np.column_stack([np.ones(len(data)), data[res.selected]])
    both = np.column_stack([x, pd.DataFrame(x).groupby(data["group"]).transform("mean")])
    data[others] -= both @ np.linalg.lstsq(both, data[others], rcond=1e-10)[0]
    row = pm.lmm("y ~ . + (1 | group)", data).best_subset().debias("x3", **CLUSTER).loc["x3"]
    np.testing.assert_allclose(row[["se", "df"]], [refit.bse["x3"], refit.ddf["x3"]], rtol=1e-4)


def test_a_poisson_model_allows_for_overdispersion():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"g": np.arange(2000) // 10, "x": rng.normal(size=2000)})
    data["y"] = rng.poisson(np.exp(1 + rng.normal(0, 0.5, 200)[data["g"]]))
    for factor in (1, 4):  # the second has four times the variance that the family allows
        model = pm.glmm("y ~ x + (1 | g)", data.assign(y=factor * data["y"]), family="poisson")
        fit = model.fit(lam=0)
        res = fit.refit(**CLUSTER)
        assert res.bse["x"] / fit.bse["x"] == pytest.approx(factor**0.5, rel=0.2)
    assert res.t_test("x = 0").pvalue == pytest.approx(res.pvalues["x"])
    assert res.wald_test("x = 0").df_denom == pytest.approx(res.ddf["x"])
    assert " df " in str(res.summary(ratios=True))


@pytest.mark.parametrize("size", [2, 10_000])
def test_memory_is_linear_in_the_rows(size):
    rng, n = np.random.default_rng(0), 40_000
    data = pd.DataFrame({"g": np.arange(n) // size, "x": rng.normal(size=n)})
    data["y"] = rng.normal(size=n)[data["g"]] + rng.normal(size=n)
    fit = unpenalized(data=data, fixed="x")
    tracemalloc.start()
    res = fit.refit(**CLUSTER)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1000 * n
    assert res.ddf["Intercept"] == pytest.approx(n / size - 1, rel=1e-3)


def test_an_effect_of_one_cluster_has_no_test():
    fit = unpenalized(data=DATA.assign(only=1 * (DATA["g"] == 5)), fixed="x + only")
    with pytest.warns(pm.PenmixedWarning, match="'only'.*single cluster"):
        res = fit.refit(**CLUSTER)
    with pytest.warns(pm.PenmixedWarning, match="'only'.*single cluster"):
        table = fit.debias(**CLUSTER)
    assert res.pvalues.isna().tolist() == table["pvalue"].isna().tolist() == [False, False, True]
    assert "no cluster-robust error" in str(res.summary())
    assert np.isnan(res.t_test("x = only").pvalue)
    with pytest.raises(pm.InputError, match="single cluster"):
        res.wald_test("x = 0, only = 0")


def test_relatives_may_share_a_cluster():
    data = visits().assign(family=lambda d: d["g"] // 2)
    options = {
        "data": data,
        "fixed": "x",
        "relmat": {"g": pd.DataFrame(np.kron(np.eye(10), [[1, 0.5], [0.5, 1]]))},
    }
    res = unpenalized("(1 | g) + (1 | family)", **options).refit(**CLUSTER)
    assert "10 groups of family" in str(res.summary())
    with pytest.raises(pm.InputError, match="`relmat` of 'g'"):
        unpenalized(**options).refit(**CLUSTER)


@pytest.mark.filterwarnings("ignore::penmixed.PenmixedWarning")
@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        ({}, {"cov_type": "HC2"}, "cov_type"),
        ({}, {"group": "g"}, "Add that"),
        ({}, CLUSTER | {"group": "f"}, r"\(1 \| f\)"),
        ({}, CLUSTER | {"group": DATA["g"]}, "name of a factor"),
        ({"random": "(1 | g) + (1 | s)"}, CLUSTER | {"group": "s"}, "Use group='g'"),
        (
            {"random": "(1 | group) + (1 | item)", "data": crossed(p=6), "fixed": "x2"},
            CLUSTER,
            "linked by the random effects of 'group'",
        ),
        ({"data": DATA[DATA["g"] > 7], "fixed": "x"}, CLUSTER, "at least 3"),
        (
            {"random": "1", "data": DATA[DATA["g"] == 9], "fixed": "x", "correlation": pm.AR1("t")},
            CLUSTER,
            "series",
        ),
    ],
)
def test_refusals(model, options, message):
    fit = unpenalized(**model)
    for call in (fit.refit, fit.debias):
        with pytest.raises(pm.InputError, match=message):
            call(**options)


def test_polygenic_effects_link_the_clusters():
    fit = pm.lmm("y ~ . + (1 | group)", small(), polygenic=True).fit()
    with pytest.raises(pm.InputError, match="polygenic"):
        fit.refit(**CLUSTER)


def test_too_many_hypotheses_for_the_clusters():
    res = unpenalized(data=DATA[DATA["g"] > 6], fixed="x + f").refit(**CLUSTER)
    with pytest.raises(pm.InputError, match="too few"):
        res.wald_test(np.eye(4)[1:])
