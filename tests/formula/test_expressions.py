"""Expressions in a formula: R's values, rows that are dropped, and what prediction remembers."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import penmixed as pm
from tests.support import REFERENCE, visits

R_DATA = pd.read_csv(REFERENCE / "functions" / "data.csv")
R_TERMS = list(
    map(json.loads, (REFERENCE / "functions" / "expected.jsonl").read_text().splitlines())
)
DATA = visits()


def columns(model):
    return model._design.columns(np.arange(1, len(model.exog_names)))


@pytest.mark.filterwarnings("ignore:.*is NaN in")
@pytest.mark.parametrize("case", R_TERMS, ids=lambda case: case["term"][0])
def test_rs_model_matrix(case):
    model = pm.lmm(f"y ~ {case['term'][0]}", R_DATA)
    res = pickle.loads(pickle.dumps(model.fit(lam=0)))
    assert res.resid.index.tolist() == case["rows"]
    np.testing.assert_allclose(columns(model), case["values"], atol=1e-9)
    if case["levels"]:
        assert [name.split("[T.")[1][:-1] for name in model.exog_names[1:]] == case["levels"][1:]
    if case["beyond"]:
        with pytest.warns(pm.PenmixedWarning, match="extrapolated in 2 rows"):
            predicted = res.predict({"x": [-4, 0.1, 3], "t": [0, 2.5, 9]})
        np.testing.assert_allclose(
            predicted, res.params.iloc[0] + case["beyond"] @ res.params.values[1:]
        )
    elif "Boundary" not in case["term"][0]:
        few = case["rows"][4:7]
        np.testing.assert_allclose(res.predict(R_DATA.loc[few]), res.fittedvalues[few])


GAPS = DATA.assign(y=DATA["y"].mask(DATA["t"] == 2), x=DATA["x"].mask(DATA.index % 17 == 3))


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("I(x.shift(1))", GAPS["x"].shift(1)),
        ("lag(x)", GAPS["x"].shift(1)),
        ("I(x.diff())", GAPS["x"].diff()),
        ("I(x.shift() > 0)", (GAPS["x"] > 0).mask(GAPS["x"].isna()).shift()),
        ("I((x > 0).shift())", (GAPS["x"] > 0).mask(GAPS["x"].isna()).shift()),
        ("I(x.rolling(2).mean())", GAPS["x"].rolling(2).mean()),
        ("I(x.groupby(g).shift())", GAPS.groupby("g")["x"].shift()),
        ("I(z.groupby(t).rolling(2).sum())", GAPS["z"] + GAPS["z"].shift(6)),
        ("I(z - z.groupby(t).rolling(2).sum())", -GAPS["z"].shift(6)),
        ("I(x.fillna(0))", GAPS["x"].fillna(0)),
        ("np.where(x > 0, 1, 0)", (GAPS["x"] > 0).mask(GAPS["x"].isna())),
        ("I((x > 0).astype(int))", (GAPS["x"] > 0).mask(GAPS["x"].isna())),
        ("I(x.astype(int))", np.trunc(GAPS["x"])),
        ("stats.rankdata(x)", GAPS["x"].rank()),
    ],
)
def test_expressions_see_all_rows(term, expected):
    expected = expected.astype(float)[GAPS["y"].notna()].dropna()
    model = pm.lmm(f"y ~ {term}", GAPS)
    assert model.fit(lam=0).resid.index.equals(expected.index) and stats
    np.testing.assert_allclose(columns(model)[:, 0], expected, atol=1e-12)


def test_transforms_learn_from_the_rows_that_remain():
    kept = GAPS.dropna()
    formula = "y ~ scale(z) + bs(x, df=4) + poly(t, 2) + C(t > 3):arm"
    np.testing.assert_allclose(
        columns(pm.lmm(formula, GAPS)), columns(pm.lmm(formula, kept)), atol=1e-9
    )


def test_a_function_sees_the_whole_column_once():
    lengths = []

    def spy(values):
        lengths.append(len(values))
        return values

    pm.lmm("y ~ spy(z) + x", GAPS)
    assert lengths.count(len(GAPS)) == 1


@pytest.mark.parametrize(
    "term", ["I(dose)", "I(0 * z + dose)", "I(DATA.x)", "center(dose)", "np.add(0 * z, dose)"]
)
def test_the_callers_series_follow_the_index(term):
    dose, shuffled = DATA["x"], DATA.sample(frac=0.8, random_state=0)
    values = columns(pm.lmm(f"y ~ {term}", shuffled))[:, 0]
    assert np.ptp(values - dose[shuffled.index]) < 1e-12
    with pytest.raises(pm.InputError, match="index of .* does not fit.*'far'"):
        pm.lmm(f"y ~ {term}", DATA.rename(index={0: "far"}))


def test_a_series_can_still_be_a_table_to_look_up():
    doses, c, T = pd.Series({"a": 1.0, "b": 4.0, "c": 9.0}), 2, 3
    res = pm.lmm("y ~ I(c * arm.map(doses) + T)", DATA).fit(lam=0)
    np.testing.assert_allclose(columns(res.model)[:, 0], c * DATA["arm"].map(doses) + T)
    stored = pickle.loads(pickle.dumps(res))
    np.testing.assert_allclose(stored.predict(DATA[:2]), res.fittedvalues[:2])


@pytest.mark.parametrize(
    "term", ["C(t - 3 > 0)", "C(t * 60)", "I(t * 60)", "np.square(60 * t)", "I(small - 3 + x)"]
)
def test_small_integers_do_not_wrap(term):
    small = DATA["t"].to_numpy()
    expected = columns(pm.lmm(f"y ~ {term}", DATA))
    small = small.astype("uint8")
    np.testing.assert_allclose(
        columns(pm.lmm(f"y ~ {term}", DATA.astype({"t": "uint8"}))), expected
    )


@pytest.mark.parametrize(
    "term", ["I(t / t.max())", "I(x - np.median(x))", "I(x > mean(x))", "I(x - x[0])"]
)
def test_statistics_are_remembered(term):
    res, rows = pm.lmm(f"y ~ {term}", DATA).fit(lam=0), DATA[DATA["t"] == 2]
    np.testing.assert_allclose(res.predict(rows), res.fittedvalues[rows.index])


def share_of_largest(values):
    return values / values.max()


def capped(values):
    return np.minimum(values, values.quantile(0.99))


@pytest.mark.parametrize(
    "term",
    [
        "share_of_largest(t)",
        "capped(x)",
        "I(x.rank())",
        "I(x.cumsum())",
        "I(x.groupby(g).transform('mean'))",
    ],
)
def test_other_dependence_on_the_column_warns(term):
    with pytest.warns(pm.PenmixedWarning, match="depends on all the rows"):
        pm.lmm(f"y ~ {term}", DATA).fit(lam=0).predict(DATA[:5])


def test_advice():
    with pytest.raises(pm.InputError, match=r"I\(y - z\)"):
        pm.lmm("y - z ~ x", DATA)
    for formula in ("y ~ rcs(x, 3)", "y ~ weight", "y ~ log(age)"):
        with pytest.raises(pm.InputError) as error:
            pm.lmm(formula, DATA)
        assert "Did you mean" not in str(error.value)
    with pytest.raises(pm.InputError, match="Did you mean 'ifelse'"):
        pm.lmm("y ~ if_else(x > 0, 1, 0)", DATA)


def test_nesting_binds_tighter_than_crossing():
    names = [
        pm.lmm(f"y ~ {rhs}", DATA).exog_names for rhs in ("z * x %in% arm", "z + x:arm + z:x:arm")
    ]
    assert names[0] == names[1]


def test_screening_does_not_use_the_callers_scale():
    data = pm.datasets.simulate("L1", seed=0)
    expected = pm.screen_random_effects("y ~ .", data, groups="group").results.llf

    def scale(values):
        return values + 1

    found = pm.screen_random_effects("y ~ .", data, groups="group")
    assert found.results.llf == pytest.approx(expected) == pm.lmm(found.formula, data).fit().llf
