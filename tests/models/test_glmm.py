"""What users bring to glmm, and what they do with its results."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import penmixed as pm
from benchmarks import designs
from tests.support import counts, real_data

DATA = counts()
RNG = np.random.default_rng(0)
TRUE = ["w0", "w1", "w2", "w3", "w4"]


def ml(formula, data=DATA, family="binomial", **options):
    return pm.glmm(formula, data, family=family, **options).fit(lam=0)


@pytest.fixture(scope="module")
def wide():
    study = designs.binary(0, p=60)
    return pm.glmm(study.formula, study.data, family="binomial")


@pytest.mark.parametrize(
    ("left", "y", "event"),
    [
        ("y", DATA["ill"] == 1, "True"),
        ("y", DATA["ill"].map({0: "no", 1: "yes"}), "yes"),
        ("y", pd.Categorical(DATA["ill"].map({0: "well", 1: "ill"}), ["well", "ill"]), "ill"),
        ("factor(y)", DATA["ill"] + 1, "2"),
        ("I(y > 3)", DATA["ill"] * 5, "True"),
    ],
)
def test_kinds_of_binary_response(left, y, event):
    res = ml(f"{left} ~ x + (1 | g)", DATA.assign(y=y))
    np.testing.assert_allclose(res.params, ml("ill ~ x + (1 | g)").params, atol=1e-6)
    assert f"= {event}, in {DATA['ill'].sum()} rows" in str(res.summary())


def test_proportions_and_statsmodels_families():
    data = DATA.assign(share=(DATA["wins"] / DATA["trials"]).round(3))
    probit = sm.families.Binomial(sm.families.links.Probit())
    res = ml("share ~ x + (1 | g)", data, probit, weights="trials")
    assert res.llf == pytest.approx(
        ml("cbind(wins, trials - wins) ~ x + (1 | g)", link="probit").llf
    )
    assert ml("cbind(wins * (s > 1), w * (s > 1)) ~ x").nobs == 240


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("s ~ x", {}, "2.0, 3.0.*between 0 and 1"),
        ("f ~ x", {}, "'a', 'b', 'c'"),
        ("I(0 * ill) ~ x", {}, "constant"),
        ("I(wins / trials) ~ x", {}, "numbers of trials"),
        ("cbind(wins, 2 - wins) ~ x", {}, "-7.0"),
        ("x ~ z", {"family": "poisson"}, "whole and not negative"),
        ("ill ~ x + (1 | row)", {}, "one row"),
        ("ill ~ x", {"family": "gamma"}, "not offered"),
        ("ill ~ x", {"family": sm.families.Gaussian()}, "lmm"),
        ("count ~ x", {"family": "poisson", "link": "sqrt"}, "'sqrt' is not offered"),
    ],
)
def test_refusals(formula, options, message):
    with pytest.raises(pm.InputError, match=message):
        ml(formula, **options)


def test_what_has_no_meaning(wide):
    slopes = pm.glmm("ill ~ x + (x | g)", DATA, family="binomial")
    for call, message in [
        (lambda: slopes.fit(lam=0, reml=True), "REML"),
        (lambda: slopes.fit(lam=0, n_agq=5), "one scalar"),
        (lambda: wide.fit(n_agq=5), "lam=0"),
        (wide.inclusion, "Gaussian"),
        (lambda: ml("ill ~ x", link="probit").summary(ratios=True), "no ratio"),
    ]:
        with pytest.raises(pm.InputError, match=message):
            call()


@pytest.mark.parametrize(
    "options",
    [
        {"adaptive": True},
        {"penalty": "group"},
        {"criterion": pm.CV(3)},
        {"criterion": pm.CV(3, holdout="rows")},
    ],
    ids=["adaptive", "group", "cv", "cv of rows"],
)
@pytest.mark.slow
def test_ways_to_choose(wide, options):
    res = wide.fit(n_steps=40, **options)
    assert set(TRUE) <= set(res.selected) and res.path["converged"].all()


@pytest.mark.slow
def test_subsets_and_inference(wide):
    assert wide.best_subset().selected == TRUE
    assert (wide.fit().debias(TRUE)["pvalue"] < 0.01).all()
    tests = wide.multisplit(n_splits=4)
    found = tests.query("pvalue_adj < 0.05").index
    assert len(found) >= 3 and set(found) <= set(TRUE)
    assert set(wide.stability_selection(n_subsamples=8).selected) <= set(TRUE)


def test_results_prediction_and_plots():
    model = pm.glmm("wild ~ x + z + f + offset(log(reads)) + (1 | g)", DATA, family="negbinomial")
    res = pickle.loads(pickle.dumps(model.fit(criterion=pm.CV(3), n_steps=12)))
    np.testing.assert_allclose(res.predict(DATA), res.fittedvalues)
    np.testing.assert_allclose(
        res.predict(DATA.assign(reads=2 * DATA["reads"])), 2 * res.fittedvalues
    )
    np.testing.assert_allclose(np.exp(res.predict(which="linear")), DATA["wild"] - res.resid)
    table = res.refit().summary(ratios=True)
    assert "Rate ratio" in str(table) and "negbinomial, log link" in str(table)
    np.testing.assert_allclose(table.tables[2]["ratio"], np.exp(res.refit().params))
    assert "deviance" in res.plot_path().axes[0].get_ylabel()
    assert res.plot_ranef().axes and res.plot_coef_path().axes
    residuals = res.plot_diagnostics().axes[0].lines[0].get_ydata()
    assert stats.kstest(residuals, "norm").pvalue > 0.01


def test_the_offset_counts_in_every_fold():
    def scores(factor):
        data = DATA.assign(reads=DATA["reads"] * np.exp(factor * DATA["z"]))
        formula = "count ~ x + z + f + offset(log(reads)) + (1 | g)"
        model = pm.glmm(formula, data, family="poisson", unpenalized="z")
        return model.fit(criterion=pm.CV(3), n_steps=6).path["cv"]

    np.testing.assert_allclose(scores(0), scores(2), rtol=1e-4)


def test_notes():
    assert "Overdispersion" in str(ml("wild ~ x + z + (1 | g)", family="poisson").summary())
    tight = DATA.assign(y=RNG.binomial(8, 1 / (1 + np.exp(-DATA["x"] / 3))))
    limit, poisson = (ml("y ~ x + (1 | g)", tight, family) for family in ("negbinomial", "poisson"))
    assert limit.dispersion == 0 and limit.llf == pytest.approx(poisson.llf)
    assert "Poisson limit" in str(limit.summary()) and "Overdispersion" not in str(
        poisson.summary()
    )
    assert "n_agq" in str(ml("ill ~ x + (1 | g:s)").summary())


@pytest.mark.parametrize(
    ("family", "y"),
    [
        ("poisson", RNG.poisson(1e6 * np.exp(DATA["x"] / 2 + RNG.normal(size=31)[DATA["g"]]))),
        ("negbinomial", RNG.poisson(1e6 * np.exp(DATA["x"] / 2 + RNG.normal(size=31)[DATA["g"]]))),
        ("negbinomial", DATA["wild"] * 100_000),
        ("poisson", DATA["count"] * (DATA["g"] % 3 > 0)),
        ("negbinomial", DATA["wild"] * (DATA["g"] % 3 > 0)),
        ("binomial", DATA["x"] + RNG.logistic(0, 0.5, 360) > 2.8),
    ],
    ids=["huge", "huge at the limit", "huge and wild", "zeros", "wild zeros", "rare"],
)
def test_hard_responses(family, y):
    res = pm.glmm("y ~ x + z + f + (1 | g)", DATA.assign(y=y), family=family).fit(n_steps=25)
    assert res.path["converged"].all() and res.refit().converged


def test_separation_is_named():
    data = DATA.assign(marker=DATA["ill"] * (DATA["s"] == 1), twin=DATA["ill"] + DATA["z"] / 100)
    for column in ("marker", "twin"):
        with pytest.warns(pm.PenmixedWarning, match=f"Separation: '{column}' can"):
            assert "Separation" in str(ml(f"ill ~ x + {column} + (1 | g)", data).summary())
    with pytest.warns(pm.PenmixedWarning, match=r"Separation: 'f\[T.c\]' can"):
        ml("y ~ x + f + (1 | g)", DATA.assign(y=DATA["count"] * (DATA["f"] != "c")), "poisson")
    model = pm.glmm("ill ~ x + z + twin + (1 | g)", data, family="binomial")
    with pytest.warns(pm.PenmixedWarning, match="separate the response"):
        assert model.fit().selected == ["twin"]
    with pytest.warns(pm.PenmixedWarning, match="Separation: 'twin'"):
        assert model.best_subset().selected == ["twin"]


@pytest.mark.filterwarnings("ignore::penmixed.ConvergenceWarning")
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_noise_that_separates_within_groups_does_not_win_the_subset_search(seed):
    rng, g = np.random.default_rng(seed), np.arange(300) // 6
    data = pd.DataFrame(rng.normal(size=(300, 50))).add_prefix("x").assign(g=g)
    latent = 10 * (data["x0"] + data["x1"] + rng.normal(size=50)[g]) + rng.logistic(size=300)
    model = pm.glmm("y ~ . + (1 | g)", data.assign(y=latent > 0), family="binomial")
    assert model.best_subset().selected == ["x0", "x1"]


def test_separation_ends_a_wide_path_cleanly():
    study = designs.binary(0, groups=8, p=200)
    res = pm.glmm(study.formula, study.data, family="binomial").fit(max_selected=200)
    assert res.path["converged"].all() and res.path["n_selected"].max() > 25 > len(res.selected)


@pytest.mark.filterwarnings("ignore:The path missed")
def test_the_microbiome():
    data = real_data("romero.csv.gz")
    taxa = np.log1p(data.iloc[:, 5:].div(data["reads"], axis=0) * 1e4).copy()
    table = taxa.assign(
        high=data["nugent"].ge(7).where(data["nugent"].notna()), subject=data["subject"]
    )
    res = pm.glmm("high ~ . + (1 | subject)", table, family="binomial").fit()
    assert res.path["converged"].all() and 1 <= len(res.selected) <= 25
