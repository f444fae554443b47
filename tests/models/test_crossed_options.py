"""Where row variances, filled gaps, robust errors and checks meet."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest

import penmixed as pm

pytestmark = pytest.mark.filterwarnings("ignore:Outliers")
FORMULA = "y ~ x + z + (1 | g)"


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(300, 3)), columns=["x", "z", "noise"])
    data["g"], data["h"], data["t"] = np.arange(300) // 10, rng.integers(8, size=300), range(300)
    data["slope"] = rng.normal(size=30)[data["g"]]
    return data.assign(y=data["x"] + rng.normal(size=30)[data["g"]] + data["noise"])


def with_slope(data):
    return data.assign(y=data["y"] + data["slope"] * data["x"])


def test_a_variance_in_a_year_and_its_square_ignores_the_origin(data):
    data["y"] += data["noise"] * data["x"] ** 2
    near, far = (
        pm.lmm(FORMULA, data.assign(year=data["x"] + origin), variance="~ year + I(year**2)")
        for origin in (0, 2000)
    )
    assert far.fit(lam=0).llf == pytest.approx(near.fit(lam=0).llf, abs=1e-4)


def test_a_suggested_slope_works_far_from_zero_and_with_any_name(data):
    data = with_slope(data).assign(x=data["x"] + 50).rename(columns={"g": "my g"})
    formula = "y ~ x + z + (1 | `my g`)"
    remedy = pm.lmm(formula, data).fit(lam=0).check()["remedy"]["random slope"]
    [term] = re.findall("Add (.*) to the formula", remedy)
    assert pm.lmm(f"{formula} + {term}", data).fit(lam=0).scale < 1.3


def test_only_new_terms_are_suggested_for_the_variance(data):
    data["y"] += data["noise"] * data["x"] ** 2
    table = pm.lmm(FORMULA, data, variance="~ x").fit(lam=0).check()
    assert table["remedy"]["variance by column"] == "Add I(x**2) to variance="


def test_robust_errors_are_not_suggested_where_they_are_refused(data):
    summary = str(pm.lmm(f"{FORMULA} + (1 | h)", with_slope(data)).fit(lam=0).summary())
    assert "far off" in " ".join(summary.split()) and "cov_type" not in summary
    data["y"] += data["noise"] * data["x"] ** 2
    remedies = pm.lmm(FORMULA, data, polygenic=True).fit().check()["remedy"]
    assert "distrust" in remedies["variance by column"]


def test_a_filled_cell_is_no_outlier_beside_a_correlation(data):
    data["y"] += 10 * data["x"]
    data.loc[::20, "x"] = np.nan
    model = pm.lmm(FORMULA, data, missing="impute", correlation=pm.AR1("t"))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert not model.fit(lam=0).check()["finding"]["outliers"]
    data.loc[7, "y"] += 100
    with pytest.warns(pm.PenmixedWarning, match="1 row.*index 7"):
        pm.lmm(FORMULA, data, missing="impute", correlation=pm.AR1("t")).fit(lam=0)


def test_anova_warns_of_different_fills(data):
    data["z"] += 2 * data["x"]
    data.loc[::4, "x"] = np.nan
    small, large, robust = (
        pm.lmm(formula, data, missing="impute", residuals=residuals).fit(lam=0)
        for formula, residuals in [
            ("y ~ x + (1 | g)", "normal"),
            (FORMULA, "normal"),
            (FORMULA, "student"),
        ]
    )
    with pytest.warns(pm.PenmixedWarning, match="gaps of 'x'.*wald_test"):
        pm.anova(small, large)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        pm.anova(large, robust)


def test_multisplit_has_the_criterion_of_best_subset(data, monkeypatch):
    monkeypatch.setattr("penmixed.models.model.multisplit", lambda _, given, *rest: given.criterion)
    model = pm.lmm(FORMULA, data, residuals="student")
    assert model.multisplit(selector="best_subset") == "mbic"
    assert model.multisplit() == "bic"
