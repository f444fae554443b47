"""The variance that filled cells add, against dense algebra."""

import numpy as np
import pytest

import penmixed as pm
from benchmarks.imputed_fits import correlated, hidden
from penmixed.selection import holding
from penmixed.selection.cross_validation import assign_folds
from tests.support.covariances import bound_beside_normal
from tests.support.dense import DenseFit, lasso_slope

FORMULA, TERMS = "y ~ . - w + (1 | g)", [("g", ["Intercept"], "us")]
DATA = hidden(correlated(0, 30, 25), 0, 0.15).assign(w=np.tile([0.5, 1, 2], 50))


def check(res, data):
    """Each row's variance is σ²/w + Σ β² v, and the fit is stationary given that."""
    gaps, added = res._design.gaps, np.zeros(len(data))
    np.add.at(
        added, gaps.rows[gaps.cells], (res.params.to_numpy()[gaps.columns] * gaps.errors) ** 2
    )
    noise = max(res.scale, 0.2 * np.mean(added * data["w"]))
    weights, beside = noise / (noise / data["w"] + added), 0.0
    if (u := res.robust_weights) is not None:
        weights, beside = weights * u, bound_beside_normal(u, res.nu)
    np.testing.assert_allclose(res._spec.response.as_normal(res._step)[0].weights, weights, 1e-4)
    filled, exact = res.impute(data), res._spec.response.as_normal(res._step)[0].weights
    slope = lasso_slope(np.append(0, filled[res.params.index[1:]].std()))
    DenseFit(res, filled, TERMS, weights=exact).check(slope, beside=beside)
    return added


@pytest.mark.parametrize("residuals", ["normal", "student"])
def test_every_step_weighs_rows_by_their_filled_cells(residuals):
    data = DATA.assign(y=DATA["y"] + 15 * (DATA.index == 3) * (residuals == "student"))
    res = pm.lmm(FORMULA, data, missing="impute", weights="w", residuals=residuals).fit(n_steps=15)
    added = [check(step, data) for step in map(res.at, res.path.index)]
    assert not added[0].any() and added[res.step].max() > res.scale / 2


def test_long_data_hold_the_weights(monkeypatch):
    data = hidden(correlated(1, 6, 150), 1, 0.1).assign(w=1.0)
    monkeypatch.setattr(holding, "LEAST_ROWS", 0)
    res = pm.lmm(FORMULA, data, missing="impute").fit(n_steps=20)
    assert res._fit.weights_held
    check(res, data)


def test_cross_validation_fills_a_held_out_group_as_a_new_one():
    """The column is nearly constant within groups, so a group's other rows would give it away."""
    rng, data = np.random.default_rng(0), correlated(2, 5, 60)
    level = rng.normal(size=60)[data["g"]] + 0.05 * rng.normal(size=360)
    data = data.assign(y=3 * level + 0.3 * rng.normal(size=360), level=level)
    data.loc[rng.random(360) < 0.4, "level"] = np.nan
    model, cv = pm.lmm("y ~ . + (1 | g)", data, missing="impute"), pm.CV(5)
    folds, errors = assign_folds(model._design, cv)[0], []
    for fold in range(5):
        old, new = data[folds != fold], data[folds == fold]
        res = pm.lmm("y ~ . + (1 | g)", old, missing="impute").fit(n_steps=15)
        errors += ((new["y"] - res.predict(new)) ** 2).tolist()
    assert model.fit(criterion=cv, n_steps=15).path["cv"].min() == pytest.approx(
        np.mean(errors), 0.03
    )


def test_inclusion_and_other_covariances_take_filled_columns():
    model = pm.lmm(FORMULA, DATA, missing="impute")
    assert (model.inclusion(n_draws=200).probabilities[["w0", "w2", "w4"]] > 0.9).all()
    res = pm.lmm(FORMULA, DATA, missing="impute", polygenic=True).best_subset()
    plain = pm.lmm(FORMULA, res.impute(DATA), polygenic=True).best_subset()
    assert res.llf == pytest.approx(plain.llf)
