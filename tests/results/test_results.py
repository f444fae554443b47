import copy

import numpy as np
import pandas as pd
import pytest

import penmixed as pm
from tests.support import FORMULA, assert_same_fit, crossed, small
from tests.support.dense import DenseFit

DATA = small().set_axis(pd.RangeIndex(500, 620))


@pytest.fixture(scope="module")
def res():
    return pm.lmm(FORMULA, DATA).fit()


def test_fixed_effects(res):
    assert res.fixef().index.tolist() == ["Intercept", *DATA.columns[2:]]
    assert res.params.equals(res.fixef()) and res.fe_params.equals(res.fixef())
    assert res.fixef(nonzero=True).equals(res.params[res.params != 0])
    assert res.selected == res.fixef(nonzero=True).index.drop(["Intercept", "x2"]).tolist()


def test_coef_adds_fixed_and_random_effects():
    res = pm.lmm("y ~ x3 + (1 + x2 | group)", DATA).fit(lam=0)
    coef, ranef = res.coef()["group"], res.ranef()["group"]
    np.testing.assert_allclose(coef["Intercept"], res.params["Intercept"] + ranef["Intercept"])
    np.testing.assert_allclose(coef["x2"], ranef["x2"])
    np.testing.assert_allclose(coef["x3"], res.params["x3"])


def test_rows_keep_their_index(res):
    assert res.fittedvalues.index.equals(DATA.index)
    pd.testing.assert_series_equal(res.fittedvalues + res.resid, DATA["y"])
    assert res.nobs == 120


def test_any_step_can_be_visited(res):
    assert res.path.columns.tolist() == [
        "lam", "mu", "n_selected", "scale", "llf", "aic", "bic", "converged"
    ]  # fmt: skip
    for step in (0, 30, -1):
        there, row = res.at(step), res.path.iloc[step]
        assert (there.lam, there.bic, len(there.selected)) == tuple(
            row[["lam", "bic", "n_selected"]]
        )
        np.testing.assert_array_equal(there.params, res.coef_path.iloc[step])
    with pytest.raises(ValueError, match="0 to 99"):
        res.at(100)


def test_results_cannot_be_changed(res):
    before = (res.params.sum(), res.fittedvalues.sum(), res.ranef()["group"].sum().sum())
    for table in (res.params, res.fittedvalues, res.ranef()["group"]):
        table.iloc[:] = 0.0
    assert before == (res.params.sum(), res.fittedvalues.sum(), res.ranef()["group"].sum().sum())
    with pytest.raises(AttributeError, match="immutable"):
        res.scale = 1
    assert copy.deepcopy(res).llf == res.llf


def test_later_changes_to_the_data_do_not_reach_the_model(res):
    data = DATA.copy()
    model = pm.lmm(FORMULA, data)
    data.iloc[:, :] = 0
    assert_same_fit(model.fit(), res)


def test_a_penalised_fit_has_no_p_values(res):
    assert not hasattr(res, "pvalues")
    with pytest.raises(ValueError, match="debias.*refit"):
        res.conf_int()


def test_repr_is_short_for_a_wide_model():
    data = small(p=10_000)
    model = pm.lmm(f"y ~ {' + '.join(data.columns[2:])} + (1 + x2 | group)", data)
    res = model.fit()
    assert len(repr(res)) < 160 and len(repr(model)) < 160
    assert len(str(res.summary())) < 3000


def test_several_factors():
    data = crossed(p=8)
    res = pm.lmm("y ~ . + (1 | item) + (1 + x2 | group/sub)", data).fit()
    assert list(res.ranef()) == list(res.varcorr()) == ["item", "group", "group:sub"]
    assert res.cov_re.shape == (5, 5)
    assert res.cov_re.loc["x2 | group", "x2 | group"] == res.varcorr()["group"].loc["x2", "x2"]
    assert res.cov_re.loc["Intercept | item", "x2 | group"] == 0
    assert res.random_effects["group:sub", "3:1"].equals(res.ranef()["group:sub"].loc["3:1"])
    assert {"item", "sub", "group"}.isdisjoint(res.params.index)


def test_conditional_variances_match_dense_algebra():
    data = crossed(p=5)
    res = pm.lmm("y ~ . - sub + (1 | item) + (1 + x2 | group)", data).fit(lam=0)
    terms = [("item", ["Intercept"], "us"), ("group", ["Intercept", "x2"], "us")]
    precision, psi = DenseFit(res, data, terms).precision, res.varcorr()["group"].to_numpy()
    z = np.column_stack([np.ones(160), data["x2"]]) * (data["group"] == 4).to_numpy()[:, None]
    expected = (psi - psi @ z.T @ precision @ z @ psi).diagonal()
    for k, ax in enumerate(res.plot_ranef("group").axes):
        row = [label.get_text() for label in ax.get_yticklabels()].index("4")
        (low, _), (high, _) = ax.collections[0].get_segments()[row]
        assert (high - low) / 2 == pytest.approx(1.959964 * np.sqrt(expected[k]))


class TestArrays:
    exog = np.column_stack([np.ones(120), DATA.iloc[:, 2:]])

    def test_arrays_give_the_formulas_fit(self, res):
        groups = DATA["group"].to_numpy()
        other = pm.PenalizedLMM(DATA["y"].to_numpy(), self.exog, groups, self.exog[:, :2]).fit()
        assert_same_fit(other, res)
        assert other.selected == res.selected
        predicted = other.predict(self.exog[:9], groups=groups[:9], exog_re=self.exog[:9, :2])
        np.testing.assert_allclose(predicted, res.fittedvalues[:9])
        np.testing.assert_allclose(
            other.predict(self.exog, random=False), res.predict(random=False)
        )
        with pytest.raises(ValueError, match="groups"):
            other.predict(self.exog)
        with pytest.raises(ValueError, match="11 columns"):
            other.predict(self.exog[:, 1:], random=False)

    def test_frames_keep_their_names_and_no_intercept_is_added(self):
        res = pm.PenalizedLMM(DATA["y"], DATA[["x3", "x4"]], DATA["group"], DATA[["x2"]]).fit()
        assert_same_fit(res, pm.lmm("y ~ 0 + x3 + x4 + (0 + x2 | group)", DATA).fit())
        predicted = res.predict(DATA[["x4", "x3"]], groups=DATA["group"], exog_re=DATA[["x2"]])
        pd.testing.assert_series_equal(predicted, res.fittedvalues)

    def test_mismatched_inputs(self):
        with pytest.raises(ValueError, match="same number of rows"):
            pm.PenalizedLMM(DATA["y"][:-1], self.exog, DATA["group"])
        with pytest.raises(ValueError, match="indexes"):
            pm.PenalizedLMM(DATA["y"][::-1], self.exog, DATA["group"])

    def test_from_formula(self, res):
        assert_same_fit(pm.PenalizedLMM.from_formula(FORMULA, DATA).fit(), res)
