import numpy as np
import pytest

import penmixed as pm
from tests.support import FORMULA, assert_same_fit, crossed, small
from tests.support.dense import DenseFit, lasso_slope


@pytest.mark.parametrize("standardize", [True, False])
def test_the_second_stage_is_the_lasso_weighted_by_the_first(standardize):
    data = crossed().drop(columns="sub").assign(x4=lambda d: 50 * d["x4"])
    model = pm.lmm(f"{FORMULA} + (1 | item)", data, standardize=standardize)
    res = model.fit(adaptive=True, n_steps=30)
    first = res.first_stage
    assert_same_fit(first, model.fit(n_steps=30))
    assert first.first_stage is None
    weights = (
        1 / np.maximum(first.params.abs(), 1e-300) * ~first.params.index.isin(["Intercept", "x2"])
    )
    terms = [("group", ["Intercept", "x2"], "us"), ("item", ["Intercept"], "us")]
    for step in res.path.index:
        assert set(res.at(step).selected) <= set(first.selected)
        DenseFit(res.at(step), data, terms).check(lasso_slope(weights.to_numpy()))
    assert res.step == res.path["bic"].idxmin()
    assert "adaptive lasso" in str(res.summary())


@pytest.mark.parametrize("criterion", ["ebic", pm.CV(3, one_se=True)])
def test_an_empty_first_stage(criterion):
    res = pm.lmm(FORMULA, small(beta=[1, 2])).fit(adaptive=True, criterion=criterion)
    assert res.selected == res.first_stage.selected == []
    assert res.llf == res.first_stage.llf
    assert "first stage selected nothing" in str(res.summary())
    assert len(res.path) == 1


def test_a_given_lambda_belongs_to_the_second_stage():
    model = pm.lmm(FORMULA, small())
    res = model.fit(lam=2, adaptive=True)
    assert (res.lam, res.first_stage.lam) == (2, model.fit().lam)
