"""stack() against dense algebra and scikit-learn, and what must not change it."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.optimize import minimize
from sklearn.metrics import roc_auc_score

import penmixed as pm
from benchmarks import prediction
from penmixed.selection.cross_validation import Fold
from penmixed.sklearn import PenalizedGLMMClassifier, PenalizedLMMRegressor
from penmixed.stacking.members import Members
from penmixed.stacking.ridge import LAMBDAS
from penmixed.stacking.weighting import _on_the_simplex
from tests.support.combinations import WITH_BASELINE, study

FORMULA = "y ~ . + (1 | g)"


def table(p=30, seed=0, groups=24, large=0.0):
    """Many equal effects, and perhaps a large one, in columns of different units and origins."""
    rng, g = np.random.default_rng(seed), np.arange(groups).repeat(5)
    x = rng.normal(size=(len(g), p))
    y = (
        large * x[:, 0]
        + x.sum(axis=1) / p**0.5
        + rng.normal(size=groups)[g]
        + rng.normal(size=len(g)) / 2
    )
    return pd.DataFrame(x * rng.uniform(1, 9, p) + 5).add_prefix("x").assign(y=y, g=g)


@cache
def stacked():
    return pm.lmm(FORMULA, table()).stack(folds=4)


@pytest.mark.parametrize("p, intercept", [(30, True), (150, True), (150, False)])
def test_the_ridge_is_generalised_least_squares(p, intercept):
    data = table(p)
    model = pm.lmm(
        FORMULA if intercept else "y ~ 0 + . + (1 | g)", data, penalty_factor={"x1": 2, "x2": 0}
    )
    members, x = Members(model._design, "ebic"), data.assign(Intercept=1)[model.exog_names]
    is_free = x.columns.isin(["Intercept", "x2"])
    fold = Fold(model._design, (data["g"] < 4).to_numpy())
    for rows, found in [
        (data["g"] >= 0, members.of_all_rows()),
        (data["g"] >= 4, members.of_a_fold(fold)),
    ]:
        fourth = (((x[rows] - x[rows].mean()) / x[rows].std()) ** 4).mean()
        prior = (fourth / 3).clip(1) ** -0.25 / x[rows].std() / np.where(x.columns == "x1", 2, 1)
        g, own, y = data["g"][rows].to_numpy(), x[rows].to_numpy(), data["y"][rows]
        inverse = np.linalg.inv(
            np.eye(len(g)) + (g == g[:, None]) * found["empty"].steps[0].root ** 2
        )
        free, scaled = own[:, is_free], own[:, ~is_free] * prior[~is_free].to_numpy()
        left = scaled - free @ np.linalg.solve(free.T @ inverse @ free, free.T @ inverse @ scaled)
        lam = LAMBDAS[9] * np.trace(left.T @ inverse @ left) / len(g)
        penalty = np.diag(np.where(is_free, 0, lam / prior**2))
        beta = np.linalg.solve(own.T @ inverse @ own + penalty, own.T @ inverse @ y)
        if rows.all():
            np.testing.assert_allclose(
                members.coefficients(found["ridge"], np.eye(19)[9]), beta, atol=1e-6
            )
        else:
            np.testing.assert_allclose(members.fixed(fold, found["ridge"])[9], x @ beta, atol=1e-6)


def test_the_weights_minimise_the_error():
    errors = np.random.default_rng(0).normal(size=(5, 40)) + np.random.default_rng(1).normal(
        size=40
    )
    errors[1] = 2 * errors[0]
    gram, one = errors @ errors.T, {"type": "eq", "fun": lambda w: w.sum() - 1}
    best = minimize(
        lambda w: w @ gram @ w, np.ones(5) / 5, bounds=[(0, 1)] * 5, constraints=one, tol=1e-12
    )
    np.testing.assert_allclose(_on_the_simplex(gram), best.x, atol=1e-4)


def test_it_is_one_linear_predictor():
    stack, new = stacked(), table(seed=1)[:20].assign(g=[0, 99] * 10)
    fixed = new.assign(Intercept=1)[stack.coefficients.index] @ stack.coefficients
    np.testing.assert_allclose(stack.predict(new, random=False), fixed)
    known = stack.ranef()["g"].iloc[0, 0] * (new["g"] == 0)
    np.testing.assert_allclose(stack.predict(new), fixed + known)
    np.testing.assert_allclose(stack.predict(), stack.predict(table()))
    assert stack.weights.min() >= 0 and stack.weights.sum() == pytest.approx(1)
    assert stack.weights["ridge"] > 0


def test_the_table_and_the_plot_show_the_held_out_errors():
    stack, data = stacked(), table()
    held_out, observed = stack.plot().axes[0].lines[0].get_data()
    by_group = pd.Series((held_out - observed) ** 2).groupby(data["g"]).mean()
    claimed = stack.performance.loc[("new groups", "stack")]
    np.testing.assert_allclose(claimed[["error", "se"]], [by_group.mean(), by_group.sem()])
    errors = stack.performance["error"].unstack("rows")
    assert errors.loc["stack", "known groups"] < claimed["error"] < errors.loc["empty"].min()
    assert f"{claimed['error']:.4f}" in str(stack.summary())


@pytest.mark.slow
def test_units_order_workers_stores_and_pickles_change_nothing():
    stack, data = stacked(), table()
    moved = data.assign(y=100 * data["y"], x0=1e3 - data["x0"] / 50)[::-1]
    other = pm.lmm(FORMULA, moved).stack(folds=4)
    np.testing.assert_allclose(other.predict()[data.index] / 100, stack.predict(), atol=1e-3)
    markers = data.filter(like="x").to_numpy()
    stored = pm.lmm("y ~ (1 | g)", data[["y", "g"]], candidates=sparse.csc_array(markers))
    stored = pickle.loads(pickle.dumps(stored.stack(folds=4)))
    intervals = stored.predict_interval(data[:9], candidates=markers[:9])
    np.testing.assert_allclose(intervals, stack.predict_interval(data[:9]), atol=1e-3)
    np.testing.assert_allclose(stored.performance, stack.performance, atol=1e-3)


@pytest.mark.slow
def test_two_jobs_give_the_same():
    both = pm.lmm(FORMULA, table()).stack(folds=4, n_jobs=2)
    np.testing.assert_allclose(both.performance, stacked().performance, rtol=1e-9)


@pytest.mark.slow
def test_the_auc_is_that_of_the_held_out_scores():
    data = table(8).eval("y = y > y.median()")
    stack = pm.glmm(FORMULA, data, family="binomial").stack(folds=3)
    trial, claimed = stack._stacked.trials[0], stack.performance.loc["new groups"]
    assert claimed.loc["stack", "auc"] == pytest.approx(roc_auc_score(data["y"], trial.scores))
    chances = np.where(data["y"], trial.expected, 1 - trial.expected)
    assert claimed.loc["stack", "error"] == pytest.approx(-2 * np.log(chances).mean())
    assert claimed.loc["empty", "auc"] == 0.5
    with pytest.raises(pm.InputError, match="Gaussian"):
        stack.predict_interval(data)


@pytest.mark.filterwarnings("ignore::penmixed.PenmixedWarning")
@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(k, marks=pytest.mark.slow)
        for k in [2, 3, 4, 5, WITH_BASELINE + 1, WITH_BASELINE + 2]
    ],
)
def test_a_combination_of_options(seed):
    s = study(seed)
    before, stack = s.data.copy(), s.model().stack(folds=3)
    stored = pickle.loads(pickle.dumps(stack))
    np.testing.assert_allclose(stored.predict(s.data), stack.predict(), rtol=1e-6, atol=1e-6)
    assert str(stored.summary()) == str(stack.summary()) and stored.plot().axes
    assert np.isfinite(stack.performance).all(axis=None) and s.data.equals(before)
    other = s.with_data(x1=s.data["x1"] / 1e3).model().stack(folds=3)
    np.testing.assert_allclose(other.performance["error"], stack.performance["error"], rtol=0.01)
    if s.family == "gaussian":
        bounds = stored.predict_interval(s.data, level=0.8)
        assert s.data["y"].between(bounds["lower"], bounds["upper"]).mean() > 0.75


def test_new_rows_may_have_gaps():
    data = table(8, large=1)
    data.loc[::7, "x0"] = np.nan
    stack = pm.lmm(FORMULA, data, missing="impute").stack(folds=3)
    bounds = stack.predict_interval(data.iloc[[1, 1]].assign(x0=[5.0, np.nan]))
    assert np.diff(bounds["upper"] - bounds["lower"]) > 0


@pytest.mark.slow
def test_the_estimators_can_stack():
    data, options = table(), {"selector": "stack", "criterion": pm.CV(4), "group_column": "g"}
    regressor = PenalizedLMMRegressor(**options).fit(data.drop(columns="y"), data["y"])
    np.testing.assert_allclose(regressor.predict(data.drop(columns="y")), stacked().predict())
    np.testing.assert_allclose(regressor.coef_, stacked().coefficients[1:])
    data = table(2)
    x, y = data.drop(columns="y"), data["y"] > data["y"].median()
    assert PenalizedGLMMClassifier(**options).fit(x, y).score(x, y) > 0.7
    with pytest.raises(pm.InputError, match="Leave `penalty` out"):
        PenalizedLMMRegressor(**options, penalty="mcp").fit(x, data["y"])


def test_what_cannot_be_stacked():
    with pytest.raises(pm.InputError, match="needs penalised columns"):
        pm.lmm("y ~ (1 | g)", table()).stack()
    with pytest.raises(pm.InputError, match="at least three"):
        pm.lmm(FORMULA, table().eval("g = g % 2")).stack()


@pytest.mark.slow
def test_it_claims_nothing_on_noise():
    *_, new, known = np.mean(
        [prediction._simulated("noise", seed) for seed in range(100, 104)], axis=0
    )
    assert new < 0.02 and known < 0.02
