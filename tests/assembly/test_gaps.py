"""missing="impute": which cells are filled, in the fit and in new rows."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import penmixed as pm
from tests.support.gaps import study

FORMULAS = [
    "y ~ a + b + c + site + flag + (1 | g)",
    "y ~ log(c) + a * site + I(b^2) + a:b + (1 + b | g)",
    "y ~ a + is.na(a) + b.fillna(0) + C(dose) + bs(c, df=4) + (1 | g)",
    "y ~ scale(a) + I(site == 'B') + I(2 * flag) + cut(c, 2) + dose + C(dose):b",
    "y ~ a + C(site, levels=['C', 'B', 'A']) + factor(dose, labels=['x', 'y', 'z']) + (1 | g)",
    "y ~ site + (1 | g)",
]


def fitted(formula, data, **options):
    return pm.lmm(formula, data, **{"missing": "impute"} | options).fit(lam=0)


@pytest.mark.parametrize("formula", FORMULAS)
def test_rows_are_kept_and_new_ones_are_filled_alike(formula):
    data = study()
    data.loc[data.index[:3], "y"] = np.nan
    before, res = data.copy(), fitted(formula, data)
    assert res.nobs == len(data) - 3
    rows = data.iloc[3:].drop(columns="y")
    for own in (res, pickle.loads(pickle.dumps(res))):
        assert_allclose(own.predict(rows), res.fittedvalues, atol=1e-9)
    singly = [res.predict(rows.iloc[[k]]).item() for k in range(12)]
    assert_allclose(singly, res.fittedvalues[:12], atol=1e-9)
    assert_allclose(res.predict(rows, random=False), res.predict(random=False), atol=1e-9)
    assert res.predict_interval(rows).notna().all(axis=None)
    if "is.na" not in formula and "C(dose):b" not in formula:
        assert_allclose(res.predict(res.impute(rows)), res.fittedvalues, atol=1e-9)
    pd.testing.assert_frame_equal(data, before)


@pytest.mark.parametrize("formula", [f for f in FORMULAS if "is.na" not in f])
def test_without_gaps_it_is_the_usual_fit_and_still_fills_new_rows(formula):
    res, usual = fitted(formula, study(0)), fitted(formula, study(0), missing="drop")
    assert res._design.gaps is None
    pd.testing.assert_series_equal(res.params, usual.params, check_exact=True)
    assert res.predict(study()).notna().all()


def test_the_response_does_not_inform_the_filling():
    data = study()
    fills = [
        fitted(FORMULAS[0], data.assign(y=y)).impute(data)
        for y in (data["y"], data["y"].to_numpy()[::-1])
    ]
    pd.testing.assert_frame_equal(*fills)


def test_offsets_weights_groups_and_times_are_not_filled():
    data = study().assign(o=0.0, w=1.0, t=np.tile(np.arange(6.0), 25))
    for k, name in enumerate(["o", "w", "t", "g"]):
        data.loc[data.index[k], name] = np.nan
    res = fitted("y ~ a + t + offset(o) + (1 | g)", data, weights="w", correlation=pm.AR1("t"))
    assert res.nobs == len(data) - 4
    assert res.impute(data)[["o", "w", "t", "g", "b"]].equals(data[["o", "w", "t", "g", "b"]])


def test_a_factors_gap_is_its_last_level_or_else_the_commonest():
    names = fitted("y ~ site + flag + C(dose)", study()).params.index
    assert {f"{term}[T.(missing)]" for term in ("site", "flag", "C(dose)")} < set(names)
    assert "site[T.A]" not in names
    filled = fitted("y ~ site + flag + C(dose)", study(0)).impute(study())
    for name in ("site", "flag", "dose"):
        assert set(filled[name][study()[name].isna()]) == {study(0)[name].mode()[0]}


def test_terms_are_computed_from_the_filled_columns():
    data = study()
    res = fitted("y ~ a * b + log(c) + is.na(a) + (1 | g)", data)
    design, filled = res._design, res.impute(data)
    x = pd.DataFrame(design.columns(np.arange(len(design.names))), data.index, design.names)
    assert_allclose(x["a:b"], filled["a"] * filled["b"], atol=1e-12)
    assert_allclose(x["log(c)"], np.log(filled["c"]), atol=1e-12)
    assert_allclose(x["is.na(a)"], data["a"].isna(), atol=1e-12)


def test_a_cells_error_reaches_every_term_that_it_enters():
    data = study().assign(b=study(0)["b"])
    design = pm.lmm("y ~ a * b + I(3 * a) + (1 | g)", data, missing="impute")._design
    gaps, unit = design.gaps, dict(zip(design.names, np.eye(len(design.names)), strict=True))
    own = gaps.variances(unit["a"], len(data))
    assert ((own > 0) == data["a"].isna()).all()
    assert_allclose(gaps.variances(unit["a:b"], len(data)), own * data["b"] ** 2)
    assert_allclose(gaps.variances(3 * unit["a"] - unit["I(3 * a)"], len(data)), 0, atol=1e-20)
    shifts = gaps.shifted(unit["a"], len(data))
    assert_allclose(gaps.shifted(unit["a:b"], len(data)), shifts * data["b"], atol=1e-12)


@pytest.mark.parametrize("given", [True, "c", ["c"], {"c": 0.5}, pd.Series({"c": 0.5})])
def test_values_under_a_limit_are_filled_below_it_and_keep_their_log(given):
    data = study(0)
    data["c"] = data["c"].mask(data["c"] < 0.5)
    missing = pickle.loads(pickle.dumps(pm.Impute(below_limit=given)))
    res = fitted("y ~ a + b + log(c) + (1 | g)", data, missing=missing)
    fills = res.impute(data)["c"][data["c"].isna()]
    assert res.nobs == len(data)
    assert 0 < fills.min() <= fills.max() <= data["c"].min()


@pytest.mark.parametrize(
    ("given", "text"),
    [(0.5, "is not known"), ({"c": "low"}, "finite number"), (["site"], "no numeric predictor")],
)
def test_a_wrong_limit_is_refused(given, text):
    with pytest.raises(pm.InputError, match=text):
        fitted(FORMULAS[0], study(), missing=pm.Impute(below_limit=given))


def test_an_empty_column_goes_with_its_terms():
    data = study().assign(e=np.nan, f=None)
    with pytest.warns(pm.PenmixedWarning, match="Empty columns.*'e', 'f'"):
        res = fitted("y ~ a * e + log(e) + f + (1 + e | g)", data)
    assert res.params.index.tolist() == ["Intercept", "a"]
    assert res.predict(data[["a", "g"]]).notna().all()


def test_new_rows_need_only_the_chosen_columns_and_must_hold_numbers():
    data = study()
    res = pm.lmm(FORMULAS[0], data, missing="impute").best_subset(max_selected=1)
    assert res.selected == ["a"]
    assert res.predict({"a": None, "g": "new"}).notna().all()
    assert res.predict(data.assign(b="text", c=np.inf)).notna().all()
    for rows, text in [
        (data.drop(columns="a"), "needs 'a'"),
        (data.assign(a="text"), "was numeric"),
        (data.assign(a=np.inf), "infinite"),
    ]:
        with pytest.raises(pm.InputError, match=text):
            res.predict(rows)
    with pytest.raises(pm.InputError, match="infinite"):
        fitted(FORMULAS[0], data.assign(c=np.inf))


def test_a_filled_cell_widens_the_interval():
    res = fitted("y ~ a + b + (1 | g)", study(), variance="~ b")
    rows = study()[study()["a"].isna()]
    open_, taken = (res.predict_interval(own) for own in (rows, res.impute(rows)))
    assert_allclose(open_["mean"], taken["mean"])
    assert (open_["upper"] > taken["upper"]).all()


def test_other_tables_and_arrays_give_the_same_fit():
    data = study()
    expected = fitted(FORMULAS[0], data).fittedvalues.to_numpy()
    for table in (data.convert_dtypes(), pl.from_pandas(data), data.astype({"site": "category"})):
        res = fitted(FORMULAS[0], table)
        assert_allclose(res.predict(table), expected, atol=1e-9)
        assert res.impute(table)[["a", "site", "flag"]].notna().all(axis=None)
    exog = np.column_stack([np.ones(len(data)), data[["a", "b"]]])
    res = pm.PenalizedLMM(data["y"], exog, data["g"], missing="impute").fit(lam=0)
    usual = fitted("y ~ a + b + (1 | g)", data)
    assert_allclose(res.predict(exog, groups=data["g"]), usual.fittedvalues)
    assert_allclose(res.impute(exog, groups=data["g"])[:, 1:], usual.impute(data)[["a", "b"]])
    assert np.isnan(exog).any()


def test_glmm_and_screening():
    data = study()
    res = pm.glmm("I(y > 0) ~ . + (1 | g)", data, family="binomial", missing="impute").fit()
    assert_allclose(res.predict(data), res.fittedvalues)
    screening = pm.screen_random_effects("y ~ a + b", data, groups="g", missing="impute")
    assert screening.results.nobs == len(data)


def test_dropping_rows_names_the_option():
    with pytest.warns(pm.PenmixedWarning, match='missing="impute"'):
        pm.lmm(FORMULAS[0], study(0.25))
    with pytest.raises(pm.InputError, match=r'No rows are left.*missing="impute"'):
        pm.lmm(FORMULAS[0], study().assign(a=np.nan))


@pytest.mark.parametrize("missing", ["drop", "impute"])
@pytest.mark.parametrize(("name", "code"), [("a", -999), ("b", 9999), ("c", -99)])
def test_a_numeric_code_is_noticed(missing, name, code):
    data = study(0)
    data.loc[data.index[[4, 50]], name] = code
    with pytest.warns(pm.PenmixedWarning, match=f"{code} in '{name}'"):
        pm.lmm(FORMULAS[0], data, missing=missing)


def test_the_largest_of_skewed_counts_is_no_code():
    data = study(0).assign(c=[999, 40, 12, *[0] * 147])
    pm.lmm(FORMULAS[0], data, missing="impute")


@pytest.mark.parametrize(
    "options",
    [
        {"polygenic": True},
        {"residuals": "student"},
        {"variance": "~ site + log(c)"},
        {"candidates": np.random.default_rng(0).normal(size=(150, 5))},
        {"relmat": {"g": pd.DataFrame(np.eye(30) + 0.2, *[[f"s{k}" for k in range(30)]] * 2)}},
    ],
    ids=lambda options: next(iter(options)),
)
@pytest.mark.slow
def test_with_the_other_options(options):
    data, beside = study(), {"candidates": options.get("candidates")}
    res = pm.lmm(FORMULAS[0], data, missing="impute", **options).fit(n_steps=10)
    bounds = res.predict_interval(data, folds=3, **beside)
    assert_allclose(bounds["mean"], res.fittedvalues, atol=1e-9)
    assert (bounds["upper"] > bounds["mean"]).all()
    assert "cells filled" in str(pickle.loads(pickle.dumps(res)).summary())


def test_impute_gives_a_copy_that_differs_only_in_the_gaps():
    data = study().astype({"g": object}).assign(day=pd.Timestamp(0, tz="UTC"), count=range(150))
    before, filled = data.copy(), fitted("y ~ a + count + (1 | g)", data).impute(data)
    pd.testing.assert_frame_equal(filled.assign(a=filled["a"].mask(data["a"].isna())), data)
    filled.loc[:, "b"] = 0.0
    pd.testing.assert_frame_equal(data, before)
