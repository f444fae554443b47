"""Where the path goes, where it stops, and what is chosen."""

import re

import numpy as np
import pytest
from sklearn.linear_model import lasso_path

import penmixed as pm
from penmixed.solver import point
from tests.support import FORMULA, real_data, small
from tests.support.dense import check_path


@pytest.fixture(scope="module")
def h1():
    return pm.lmm(FORMULA, pm.datasets.simulate("H1", seed=0))


@pytest.mark.parametrize("p", [12, 200])
def test_without_a_random_term_it_is_the_lasso(p):
    data = small(p=p).drop(columns="group")
    res = pm.lmm("y ~ .", data).fit()
    x = data.drop(columns="y")
    alphas = res.path["mu"].to_numpy() / len(data)
    scaled, centred = ((x - x.mean()) / x.std()).to_numpy(), data["y"] - data["y"].mean()
    expected = lasso_path(scaled, centred, alphas=alphas, tol=1e-13, max_iter=100_000)[1]
    np.testing.assert_allclose(res.coef_path[x.columns] * x.std(), expected.T, atol=1e-7)
    assert res.ranef() == {}


def test_mu_falls_on_a_log_grid_while_lambda_does_not(h1):
    path = h1.fit().path
    np.testing.assert_allclose(np.diff(np.log10(path["mu"])), -4 / 99)
    np.testing.assert_allclose(path["lam"], path["mu"] / path["scale"])
    assert path["n_selected"].iloc[0] == 0
    assert not path["lam"].is_monotonic_decreasing


@pytest.mark.parametrize("criterion", ["aic", "bic"])
def test_the_criterion_picks_its_minimum(criterion):
    res = pm.lmm(FORMULA, small()).fit(criterion=criterion)
    assert res.step == res.path[criterion].idxmin()
    df = np.count_nonzero(res.params) + 3 + 1
    assert res.aic == pytest.approx(-2 * res.llf + 2 * df)
    assert res.bic == pytest.approx(-2 * res.llf + np.log(120) * df)


def test_a_cut_at_a_falling_criterion_warns(h1):
    with pytest.warns(pm.PenmixedWarning, match="still falling.*max_selected"):
        res = h1.fit(max_selected=2)
    assert res.path["n_selected"].max() <= 2
    assert "still falling" in str(res.summary())


def test_few_columns_are_never_cut():
    res = pm.lmm("y ~ . + (1 | group)", small(n_groups=10, p=35, q=1, beta=[1] * 35)).fit()
    assert len(res.selected) == 34


def test_a_signal_beyond_the_grid_is_followed():
    res = pm.lmm(FORMULA, small(beta=[1, 1, 1e6, 2])).fit()
    assert res.params["x4"] == pytest.approx(2, abs=0.3)
    assert res.scale < 0.5


def test_an_exact_fit_by_penalised_columns_warns():
    data = small().assign(y=lambda d: d["x3"] - 2 * d["x4"])
    with pytest.warns(pm.PenmixedWarning, match="exactly"):
        assert pm.lmm("y ~ . - group", data).fit().selected == ["x3", "x4"]


@pytest.mark.parametrize("n_true", [4, 120])
def test_giving_up_on_a_hopeless_path_keeps_the_choice(n_true):
    """With 120 equal effects, BIC rises for a hundred columns before it plunges."""
    data = pm.datasets.simulate(
        n_groups=100, group_size=9, p=1200, beta=[1] * n_true, rho=0, seed=0
    )
    model = pm.lmm("y ~ . + (1 | group)", data)
    quick, full = model.fit(), model.fit(max_selected=400)
    assert quick.selected == full.selected
    assert len(quick.selected) >= n_true - 1
    assert n_true > 4 or len(quick.path) < len(full.path)


def test_lambda_above_the_path_gives_the_null_model(h1):
    res = h1.fit(lam=1.01 * h1.fit().path["lam"].max())
    assert res.selected == []
    assert res.llf == pytest.approx(h1.fit().at(0).llf)


@pytest.mark.parametrize("lam", [1, 30])
def test_an_unreachable_lambda_gives_the_usable_range(h1, lam):
    with pytest.raises(ValueError, match="usable range") as error:
        h1.fit(lam=lam)
    low, high = map(float, re.search(r"range is (\S+) to ([\d.]+)", str(error.value)).groups())
    assert len(h1.fit(lam=(low + high) / 2).selected) >= 3


def test_the_chosen_lambda_can_be_given_back(h1):
    res = h1.fit()
    np.testing.assert_allclose(h1.fit(lam=res.lam).params, res.params, atol=1e-5)


def test_a_tiny_lambda_approaches_maximum_likelihood():
    model = pm.lmm(FORMULA, small())
    res = model.fit(lam=[20, 1e-7, 0])
    np.testing.assert_allclose(res.at(1).params, res.at(2).params, atol=1e-6)
    assert res.at(2).llf == pytest.approx(model.fit(lam=0).llf)
    assert res.step == res.path["bic"].idxmin()


def test_pure_noise_selects_next_to_nothing():
    sizes = [
        len(pm.lmm("y ~ . + (1 | group)", small(seed, p=2000, q=1, beta=[1])).fit().selected)
        for seed in range(10)
    ]
    assert np.mean(sizes) < 1


def test_failure_to_converge_is_loud(monkeypatch):
    monkeypatch.setattr(point, "MAX_ITERATIONS", 1)
    with pytest.warns(pm.ConvergenceWarning) as caught:
        res = pm.lmm(FORMULA, small()).fit(lam=0)
    assert caught[0].filename == __file__
    assert not res.converged
    assert "did not converge" in str(res.summary())


def test_riboflavin_is_sparse_and_far_from_interpolation():
    data = real_data("riboflavin.csv.gz")
    res = pm.lmm("y ~ . + (1 | group)", data).fit()
    assert 1 <= len(res.selected) <= 25
    assert res.scale > 0.04
    assert res.step < len(res.path) - 1
    check_path(res, data, [("group", ["Intercept"], "us")], free=[], every=10)


@pytest.mark.parametrize(
    ("file", "formula"),
    [("mice.csv.gz", "bmi ~ . + (1 | cage)"), ("yeast.csv.gz", "y ~ . + (1 + time | id)")],
)
def test_real_data_converge(file, formula):
    res = pm.lmm(formula, real_data(file)).fit()
    assert res.path["converged"].all()
    assert 0 < len(res.selected) < 50
