"""Prediction intervals, simulation, explained variance and the plot against one predictor."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import penmixed as pm
from penmixed.results import intervals
from tests.support import FORMULA, counts, small, visits
from tests.support.covariances import dense_covariance, model_of
from tests.support.dense import DenseFit

DATA, COUNTS = visits(), counts()


def test_the_formula_without_groups_is_least_squares():
    table = pm.lmm("y ~ x + arm", DATA).fit(lam=0, reml=True).predict_interval(DATA[:5], level=0.9)
    expected = (
        smf.ols("y ~ x + arm", DATA).fit().get_prediction(DATA[:5]).conf_int(obs=True, alpha=0.1)
    )
    np.testing.assert_allclose(table[["lower", "upper"]], expected)


def test_the_formula_against_dense_algebra():
    data = small(n_groups=150, p=5)
    res = pm.lmm(FORMULA, data).fit(lam=0, reml=True)
    dense, new = (
        DenseFit(res, data, [("group", ["Intercept", "x2"], "us")]),
        data[:2].assign(group=[1, 999]),
    )
    z, psi = dense.x[:, :2], res.cov_re.to_numpy()
    links = (z[:2] @ psi @ z.T) * (new["group"].to_numpy()[:, None] == data["group"].to_numpy())
    rest = dense.x[:2] - links @ dense.precision @ dense.x
    variances = (
        z[:2] @ psi @ z[:2].T
        - links @ dense.precision @ links.T
        + rest @ res.cov_params().values @ rest.T
    )
    table = res.predict_interval(new)
    np.testing.assert_allclose(
        table["upper"] - table["mean"],
        1.965 * np.sqrt(variances.diagonal() + res.scale),
        rtol=0.005,
    )


@pytest.mark.parametrize(
    "fitted",
    [
        lambda model: model.fit(n_steps=30),
        lambda model: pickle.loads(
            pickle.dumps(model.fit(n_steps=30, penalty="mcp", criterion="ebic").refit())
        ),
        lambda model: model.fit(n_steps=30).at(-8),
    ],
    ids=["path", "stored refit", "another step"],
)
def test_calibrated_intervals_cover(fitted, monkeypatch):
    data = small(n_groups=400, group_size=12, p=60)
    is_train = (data["group"] <= 40) & (data.index % 12 < 6)
    res, new = fitted(pm.lmm(FORMULA, data[is_train])), data[~is_train]
    table = res.predict_interval(new, level=0.9, folds=5)
    covered = new["y"].between(table["lower"], table["upper"]).groupby(new["group"] > 40).mean()
    widths = (table["upper"] - table["lower"]).groupby(new["group"] > 40).mean()
    # A fold sees fewer rows of each group, so the intervals err on the wide side.
    ideal = 2 * 1.645 * (new["y"] - table["mean"]).groupby(new["group"] > 40).std()
    assert (covered > 0.85).all() and (widths < 1.3 * ideal).all()
    pd.testing.assert_series_equal(table["mean"], res.predict(new), check_names=False)
    monkeypatch.setattr(intervals, "held_out_errors", None)
    assert res.predict_interval(new.assign(x3=np.nan)[:2], folds=5).isna().all(axis=None)
    assert (res.predict_interval(new, folds=5)["upper"] > table["upper"]).all()


def test_intervals_with_relatives_and_small_effects():
    for name in ("relmat", "polygenic, wide"):
        model, data, _ = model_of(name)
        table = model.fit(n_steps=12).predict_interval(
            data.assign(g=35, h=99), folds=3, weights="w"
        )
        assert (table["lower"] < table["mean"]).all() and np.isfinite(table).all(axis=None)


@pytest.mark.parametrize(
    "name", ["AR1, crossed", "relmat with slopes", "all three", "CAR1 alone, weighted"]
)
def test_simulations_have_the_models_covariance(name):
    model, data, options = model_of(name)
    res = model.fit(n_steps=8, criterion="ebic")
    draws = res.simulate(4000, seed=0)
    v = dense_covariance(res, data, options, res.autocorrelation, res.varcorr(), res.scale)
    assert np.abs((np.cov(draws) - v) / np.sqrt(np.outer(v.diagonal(), v.diagonal()))).max() < 0.1
    kept = res.simulate(4000, seed=0, random="fitted")
    assert np.abs(kept.mean(axis=1) - res.fittedvalues).max() < 0.1 * res.scale**0.5
    assert draws.index.equals(data.index) and res.simulate(seed=1).equals(res.simulate(seed=1))


@pytest.mark.parametrize(
    ("left", "family"),
    [
        ("ill", "binomial"),
        ("cbind(wins, trials - wins)", "binomial"),
        ("count", "poisson"),
        ("wild", "negbinomial"),
    ],
)
def test_simulations_of_other_families(left, family):
    res = pm.glmm(f"{left} ~ x + (1 | g)", COUNTS, family=family).fit(lam=0)
    draws = res.simulate(300, seed=0, random="fitted").sub(res.fittedvalues, axis=0)
    standardised = draws.mul(res.resid_pearson / res.resid, axis=0).to_numpy()
    assert abs(standardised.mean()) < 0.02 and abs(standardised.var() - 1) < 0.04
    assert 0 < res.r2["marginal"] < res.r2["conditional"] < 1


def test_explained_variance():
    res = pm.lmm("y ~ x + t + (1 | g)", DATA).fit(lam=0)
    fixed, random = res.predict(random=False).var(), res.cov_re.iloc[0, 0]
    np.testing.assert_allclose(res.r2, np.cumsum([fixed, random]) / (fixed + random + res.scale))
    assert res.icc == pytest.approx(random / (random + res.scale))
    assert f"{res.icc:.3f}" in str(res.summary()) and "marginal" in str(res.summary())


def test_the_plot_against_one_predictor():
    res = pm.lmm("y ~ poly(t, 2) + (t | g)", DATA).fit(lam=0)
    points, *groups, population = res.plot_fit("t").axes[0].lines
    np.testing.assert_allclose(np.sort(points.get_ydata()), np.sort(DATA["y"]))
    np.testing.assert_allclose(
        [line.get_ydata() for line in groups], res.fittedvalues.to_numpy().reshape(20, 6)
    )
    np.testing.assert_allclose(population.get_ydata()[::20], res.predict(DATA[:6], random=False))
    line = pm.lmm("y ~ . + (1 | g)", DATA).fit().plot_fit("x").axes[0].lines[1]
    assert np.ptp(np.diff(line.get_ydata()) / np.diff(line.get_xdata())) < 1e-8
    with pytest.raises(pm.InputError, match="no numeric predictor"):
        res.plot_fit("arm")


def test_an_effect_for_each_row_is_residual():
    """Nakagawa and Schielzeth (2013), table 2."""
    data = COUNTS.assign(row=np.arange(len(COUNTS)))
    res = pm.glmm("wild ~ x + (1 | g) + (1 | row)", data, family="poisson").fit(lam=0)
    eta, (group, row) = res.predict(random=False, which="linear"), np.diag(res.cov_re)
    noise = row + np.log1p(1 / np.exp(eta + (group + row) / 2).mean())
    assert row > 0.1 and res.icc == pytest.approx(group / (group + noise))
    np.testing.assert_allclose(res.r2, np.cumsum([eta.var(), group]) / (eta.var() + group + noise))
