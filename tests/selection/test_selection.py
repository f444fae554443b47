"""EBIC and cross-validation."""

import numpy as np
import pytest
from scipy.special import comb

import penmixed as pm
from penmixed.selection.cross_validation import assign_folds
from tests.support import FORMULA, crossed, small

DATA = small(group_size=[4, 8] * 10).assign(x4=lambda d: d["x4"] * np.sqrt(d["group"]))


def test_ebic():
    res = pm.lmm(FORMULA, small(p=200)).fit(criterion="ebic")
    path = res.path
    np.testing.assert_allclose(
        path["ebic"], path["bic"] + 2 * np.log(comb(198, path["n_selected"]))
    )
    assert res.step == path["ebic"].idxmin()
    assert res.plot_path().axes[0].get_ylabel() == "EBIC"


@pytest.mark.parametrize("holdout", ["groups", "rows"])
@pytest.mark.slow
def test_cv_equals_separate_fits_of_each_fold(holdout):
    model, cv = pm.lmm(FORMULA, DATA), pm.CV(4, holdout=holdout, seed=3)
    res, (folds, _) = model.fit(criterion=cv), assign_folds(model._design, cv)
    per_group = DATA.assign(fold=folds).groupby("group")["fold"].nunique()
    assert (per_group == (1 if holdout == "groups" else 4)).all()
    step, squares = 55, np.empty(len(DATA))
    for fold in range(4):
        train, test = pm.lmm(FORMULA, DATA[folds != fold]), DATA[folds == fold]
        mu, scale = res.path["mu"][step] * np.mean(folds != fold), res.path["scale"][step]
        for _ in range(12):  # find the λ that belongs to this μ
            scale = (fit := train.fit(lam=mu / scale, n_steps=20)).scale
        squares[folds == fold] = (test["y"] - fit.predict(test)) ** 2
    assert res.path["cv"][step] == pytest.approx(squares.mean(), rel=1e-5)
    assert res.step == res.path["cv"].idxmin()


@pytest.mark.slow
def test_the_one_standard_error_rule_and_the_seed():
    model = pm.lmm(FORMULA, DATA)
    best, sparse = model.fit(criterion="cv"), model.fit(criterion=pm.CV(one_se=True))
    path = best.path
    within = path["cv"] <= path["cv"][best.step] + path["cv_se"][best.step]
    assert sparse.step == within.idxmax() < best.step
    assert sparse.path.equals(path)
    assert not model.fit(criterion=pm.CV(seed=1)).path.equals(path)
    assert "10-fold CV over groups of group, one-SE rule" in " ".join(str(sparse.summary()).split())
    assert len(best.plot_path().axes[0].containers) == 1  # the error bars


@pytest.mark.filterwarnings("ignore:Outliers")  # the model leaves out a random slope
def test_which_factor_is_held_out():
    model = pm.lmm("y ~ . + (1 | group:sub) + (1 | item) + (1 | group)", crossed(p=6))
    for cv, text in [
        (pm.CV(3), "groups of group "),
        (pm.CV(20, group="item"), "8-fold CV over groups of item"),
    ]:
        assert text in str(model.fit(criterion=cv, n_steps=10).summary())
    with pytest.raises(ValueError, match="Did you mean 'item'"):
        model.fit(criterion=pm.CV(group="items"))


def test_cv_combines_with_the_other_options():
    model, cv = pm.lmm(FORMULA, DATA), pm.CV(3)
    res = model.fit(criterion=cv, adaptive=True, penalty="mcp", n_steps=20)
    assert {"x3", "x4", "x5"} <= set(res.selected) <= set(res.first_stage.selected)
    forward, backward = (model.fit(lams, criterion=cv) for lams in ([20, 5, 0], [0, 5, 20]))
    np.testing.assert_allclose(forward.path["cv"], backward.path["cv"][::-1])


@pytest.mark.parametrize("options", [{"folds": 1}, {"holdout": "cells"}, {"seed": -1}])
def test_bad_settings(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        pm.CV(**options)
