"""check() finds each flaw, its remedy removes it, and right models are left alone."""

import re
import tracemalloc
from functools import partial

import numpy as np
import pandas as pd
import pytest

import penmixed as pm
from benchmarks import checks
from benchmarks.checks import flawed
from penmixed.checks.residuals import Residuals
from tests.support import crossed, visits

pytestmark = pytest.mark.filterwarnings("ignore:Outliers")
FORMULA = "y ~ x + w0 + w1 + (1 | g)"


def fitted(study, formula=FORMULA, **options):
    return study._replace(formula=formula).model(**options).fit(lam=0)


@pytest.mark.parametrize(("flaw", "family"), checks.WRONG)
def test_a_flaw_is_named(flaw, family):
    names, word = checks.WRONG[flaw, family]
    found = fitted(flawed(0, flaw, family, groups=60)).check().loc[names]
    assert any(text and word in text for text in found["finding"])
    assert found["pvalue"].min() < 0.03


def test_the_table_of_a_right_model():
    table = fitted(flawed(0)).check()
    assert table.columns.tolist() == ["statistic", "pvalue", "finding", "remedy"]
    assert not table["finding"].any() and not table["remedy"].any()
    assert table[["statistic", "pvalue"]].notna().all(axis=None)


@pytest.mark.parametrize("family", [None, "poisson"])
@pytest.mark.parametrize(("flaw", "check"), [("slope", "random slope"), ("curve", "curvature")])
def test_an_added_term_mends_it(flaw, check, family):
    study = flawed(0, flaw, family)
    [term] = re.findall("Add (.*) to the formula", fitted(study).check()["remedy"][check])
    assert not fitted(study, f"{FORMULA} + {term}").check()["finding"][check]


@pytest.mark.parametrize(
    ("flaw", "family", "check"),
    [
        ("series", None, "autocorrelation"),
        ("tails", None, "outliers"),
        ("arm", None, "variance by column"),
        ("spread", None, "variance by column"),
        ("sites", None, "variance by group"),
        ("dispersion", "poisson", "overdispersion"),
    ],
)
def test_an_option_mends_it(flaw, family, check):
    study = flawed(0, flaw, family)
    call = fitted(study).check()["remedy"][check].replace("...", "FORMULA, data")
    model = eval("pm." + call.replace("<your time column>", "t"), globals(), {"data": study.data})
    assert not model.fit(lam=0).check()["finding"][check]


def test_the_logarithm_mends_a_fan():
    data = flawed(0).data.eval("y = exp(y / 3)")
    table = pm.lmm(FORMULA, data).fit().check()
    assert table["remedy"]["variance by fitted value"] == 'lmm("log(y) ~ ...", ...)'


def test_the_influential_group_carries_the_result():
    study = flawed(0, "one group", groups=60)
    res = fitted(study)
    rows = res.check()["remedy"]["influential group"].removeprefix("Compare with a fit to ")
    without = fitted(study._replace(data=eval(rows, {"data": study.data})))
    assert res.pvalues["x"] < 0.05 < without.pvalues["x"]


def test_an_unselected_column_is_looked_at_and_a_refit_agrees():
    res = flawed(0, "spread").model().best_subset()
    assert res.selected == ["w0"]
    assert "'x'" in res.check()["finding"]["variance by column"]
    pd.testing.assert_frame_equal(res.refit().check(), res.check(), rtol=1e-4)


def test_one_typo_is_one_finding():
    study = flawed(0)
    study.data.loc[7, "y"] += 100
    assert fitted(study).check().query("finding != ''").index.tolist() == ["outliers"]


def test_known_weights_are_no_finding():
    study = flawed(0, "arm")
    table = fitted(study, weights=np.where(study.data["x"], 1 / 9, 1)).check()
    assert not table["finding"].any()


@pytest.mark.parametrize("options", [{}, {"correlation": pm.AR1("t")}, {"polygenic": True}])
def test_residuals_against_dense_algebra(options):
    res = pm.lmm("y ~ x + z + arm + (1 | g)", visits(), **options).fit()
    design, step, effects = res._design, res._step, res._effects
    inverse = np.array([effects.covariance.solve(row).solved for row in np.eye(120)])
    solved = inverse @ design.columns(step.columns)
    p = inverse - solved @ np.linalg.solve(design.columns(step.columns).T @ solved, solved.T)
    residuals = Residuals(design, step, effects, quick=False)
    np.testing.assert_allclose(residuals.deleted, p @ design.y / np.sqrt(p.diagonal()), atol=1e-8)


def test_a_slope_on_the_second_of_two_crossed_factors():
    data = crossed(p=8)
    data["y"] += np.random.default_rng(0).normal(size=8)[data["item"]] * data["x6"]
    table = pm.lmm("y ~ . - sub + (x2 | group) + (1 | item)", data).fit().check()
    assert table["remedy"]["random slope"] == "Add (0 + x6 | item) to the formula"


@pytest.mark.parametrize("formula", ["y ~ 1", "y ~ 0 + x", "y ~ 0 + (1 | g)", "y ~ bs(x, 4) + arm"])
@pytest.mark.parametrize("rows", [18, 120])
def test_odd_models(formula, rows):
    table = pm.lmm(formula, visits()[:rows]).fit(lam=0).check()
    assert table["pvalue"].dropna().between(0, 1).all()


def test_memory_is_linear():
    res = fitted(flawed(0, groups=4, size=10_000))
    tracemalloc.start()
    table, peak = res.check(), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1000 * res.nobs and not table["finding"].any()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::penmixed.PenmixedWarning")
def test_the_rates():
    right = [checks.findings(flawed, "fit", seed).any() for seed in range(200)]
    assert np.mean(right) <= 0.1
    for flaw in "slope", "spread", "arm":
        [check], word = checks.WRONG[flaw, None]
        draws = (checks.findings(partial(flawed, flaw=flaw), "fit", seed) for seed in range(100))
        assert np.mean([word in each[check] for each in draws]) >= 0.8
