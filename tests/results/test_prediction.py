import numpy as np
import pandas as pd
import pytest

import penmixed as pm
from tests.support import FORMULA, crossed, small

DATA = small().assign(arm=["a", "b", "c"] * 40, y=lambda d: d["y"] + 3 * (d["arm"] == "b"))


@pytest.fixture(scope="module")
def res():
    return pm.lmm(FORMULA, DATA).fit()


def test_the_prediction_is_the_sum_of_its_parts(res):
    x = pd.get_dummies(DATA, columns=["arm"], prefix_sep="[T.", dtype=float).assign(Intercept=1.0)
    x = x.rename(columns=lambda name: name + "]" * ("[" in name))[res.params.index]
    np.testing.assert_allclose(res.predict(DATA, random=False), x @ res.params)
    np.testing.assert_allclose(res.predict(random=False), x @ res.params)
    by_row = res.coef()["group"].loc[DATA["group"]].to_numpy()
    np.testing.assert_allclose(res.predict(DATA), (x * by_row).sum(axis=1))


def test_only_the_needed_columns_in_any_order(res):
    needed = ["group", "x2", *{name.split("[")[0] for name in res.selected}][::-1]
    assert len(needed) < DATA.shape[1] - 1
    for row in (DATA.loc[[17], needed], DATA.loc[17], DATA.loc[17].to_dict()):
        assert res.predict(row).item() == pytest.approx(res.fittedvalues[17])
    pd.testing.assert_series_equal(
        res.predict(DATA.drop(columns="group"), random=False), res.predict(random=False)
    )
    assert res.predict(DATA[:0]).empty


def test_transforms_keep_their_training_state():
    formula = "y ~ scale(x3) + bs(x4, df=4) + poly(x2, 2) + offset(x5) + (scale(x2) + arm || group)"
    res = pm.lmm(formula, DATA).fit(lam=0)
    pd.testing.assert_series_equal(res.predict(DATA[40:42]), res.fittedvalues[40:42])


def test_a_transform_that_cannot_keep_its_state_warns():
    res = pm.lmm("y ~ I(x3.rank())", DATA).fit()
    with pytest.warns(pm.PenmixedWarning, match="center"):
        res.predict(DATA[:2])


@pytest.mark.parametrize("column", ["x2", "x3", "arm", "group"])
def test_a_missing_value_gives_nan_in_its_place(res, column):
    data = DATA[:4].set_axis([9, 9, 3, 1])
    data = data.assign(**{column: data[column].mask(np.array([False, True, False, False]))})
    predicted = res.predict(data)
    assert predicted.index.equals(data.index)
    np.testing.assert_allclose(predicted, res.fittedvalues[:4] * [1, np.nan, 1, 1])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.assign(arm="z"), "'arm' has the unseen level 'z'"),
        (lambda d: d.assign(arm=1), "'arm' arrives as numbers"),
        (lambda d: d.assign(x3="1,5"), "'x3' was numeric.*'1,5'"),
        (lambda d: d.assign(x2="1,5"), "'x2' was numeric"),
        (lambda d: d.assign(x3=np.inf), "'x3' has infinite"),
        (lambda d: d.drop(columns="x3"), "'x3'"),
        (lambda d: d.drop(columns="group"), "random=False"),
    ],
)
def test_unusable_rows(res, change, message):
    with pytest.raises(pm.InputError, match=message):
        res.predict(change(DATA[:3]))


TYPES = {
    "int": lambda g: g,
    "float": lambda g: g.astype(float),
    "str": lambda g: g.astype(str),
    "float as str": lambda g: g.astype(float).astype(str),
    "categorical": lambda g: g.astype("category"),
}


@pytest.mark.parametrize("new", TYPES)
@pytest.mark.parametrize("trained", TYPES)
def test_labels_match_across_types(trained, new):
    res = pm.lmm(FORMULA, DATA.assign(group=TYPES[trained](DATA["group"]))).fit(lam=0)
    predicted = res.predict(DATA.assign(group=TYPES[new](DATA["group"])), new_groups="raise")
    pd.testing.assert_series_equal(predicted, res.fittedvalues)


def test_dates_match_their_text():
    days = pd.Timestamp("2021-03-01") + pd.to_timedelta(DATA["group"], "D")
    res = pm.lmm(FORMULA, DATA.assign(group=days)).fit(lam=0)
    for labels in (days.astype(str), days.dt.date):
        np.testing.assert_allclose(res.predict(DATA.assign(group=labels)), res.fittedvalues)


def test_labels_that_cannot_be_told_apart_or_matched_are_loud():
    labels = DATA["group"].map("{:02}".format).replace("02", "1")
    with pytest.raises(pm.InputError, match="'01' or '1'"):
        pm.lmm(FORMULA, DATA.assign(group=labels)).fit(lam=0).predict(DATA)
    res = pm.lmm(FORMULA, DATA.assign(group=DATA["group"].map("g{}".format))).fit(lam=0)
    with pytest.warns(pm.PenmixedWarning, match="No label of 'group' is known"):
        res.predict(DATA)


def test_new_groups(res):
    rows = DATA[:2].assign(group=[1, 99])
    expected = [res.fittedvalues[0], res.predict(random=False)[1]]
    np.testing.assert_allclose(res.predict(rows), expected)
    with pytest.raises(pm.InputError, match="'99' of 'group'"):
        res.predict(rows, new_groups="raise")


@pytest.mark.filterwarnings("ignore:Outliers")  # the model leaves out a random slope
def test_a_known_level_of_one_factor_and_a_new_one_of_another():
    data = crossed(p=6)
    res = pm.lmm("y ~ . + (1 | group/sub) + (1 | item)", data).fit()
    rows = data.iloc[[0] * 3].assign(group=[2, 2, 99], sub=[1, 7, 1], item=[99, 3, 3])
    group, inner, item = (table["Intercept"] for table in res.ranef().values())
    np.testing.assert_allclose(
        res.predict(rows) - res.predict(rows, random=False),
        [group[2] + inner["2:1"], group[2] + item[3], item[3]],
    )
