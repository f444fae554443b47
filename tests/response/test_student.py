"""Student's residuals against SciPy's density, quadrature and dense algebra."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats
from statsmodels.tools.numdiff import approx_hess

import penmixed as pm
from penmixed.selection import holding
from penmixed.sklearn import PenalizedLMMRegressor
from tests.support.covariances import bound_beside_normal
from tests.support.dense import DenseFit, lasso_slope

FORMULA = "y ~ . + (1 | g)"


def study(p=2, groups=40, size=8, nu=3.0, seed=0):
    rng, n = np.random.default_rng(seed), groups * size
    data = pd.DataFrame(rng.normal(size=(n, p))).add_prefix("x").assign(g=np.arange(n) // size)
    noise = rng.standard_t(nu, n) if nu else rng.normal(size=n)
    return data.assign(y=1 + data["x0"] - data["x1"] + rng.normal(size=groups)[data["g"]] + noise)


def test_without_random_effects_it_is_maximum_likelihood():
    data = study()
    res, x = pm.lmm("y ~ x0 + x1", data, residuals="student").fit(lam=0), data[["x0", "x1"]]

    def loss(v):
        return -stats.t.logpdf(data["y"], np.exp(v[4]), v[0] + x @ v[1:3], np.exp(v[3])).sum()

    best = optimize.minimize(loss, [0, 0, 0, 0, 1])
    assert res.llf == pytest.approx(-best.fun, abs=1e-6)
    ours = [*res.params, np.log(res.scale) / 2, np.log(res.nu)]
    np.testing.assert_allclose(ours, best.x, atol=2e-4)
    assert res.aic == pytest.approx(2 * best.fun + 10)


@pytest.mark.parametrize(("groups", "size"), [(60, 8), (20, 48)])
@pytest.mark.slow
def test_a_random_intercept_is_close_to_quadrature(groups, size):
    data = study(groups=groups, size=size)
    res, grid = pm.lmm(FORMULA, data, residuals="student").fit(lam=0), np.linspace(-5, 5, 101)
    x, y = data[["x0", "x1"]].to_numpy(), data["y"].to_numpy()

    def loss(v):
        sd, scale, nu = np.exp(v[3:])
        rows = stats.t.logpdf((y - v[0] - x @ v[1:3])[:, None], nu, sd * grid, scale)
        logs = rows.reshape(groups, size, -1).sum(axis=1) + stats.norm.logpdf(grid)
        return -special.logsumexp(logs, axis=1, b=grid[1] - grid[0]).sum()

    ours = np.array([*res.params, *np.log([res.cov_re.iloc[0, 0] ** 0.5, res.scale**0.5, res.nu])])
    best = optimize.minimize(loss, ours, tol=1e-3)
    errors = np.sqrt(np.linalg.inv(approx_hess(best.x, loss)).diagonal())
    assert (np.abs(ours - best.x)[:4] < [0.15, 0.15, 0.15, 0.6] * errors[:4]).all()
    # The Hessian has no correction for small samples.
    huber = np.sqrt(1 + res._spec.response.excess_noise(res._step, res._effects.covariance))
    np.testing.assert_allclose(res.bse / huber, errors[:3], rtol=0.1)
    assert 0 < -loss(ours) - res.llf < 0.25 * groups
    # The bound counts the doubt about a group's effect as noise. That raises the scale and ν by
    # amounts that fall with the group's size.
    excess = (ours - best.x)[4:] * size
    assert (excess > 0).all() and (excess < [1, 3]).all()


def test_every_step_of_a_path_is_stationary():
    data = study(p=60, groups=20, size=5).assign(w=np.tile([0.5, 1, 2, 3], 25))
    res = pm.lmm(FORMULA, data, residuals="student", weights="w").fit(n_steps=30)
    slope = lasso_slope(np.append(0, data[res.params.index[1:]].std()))
    for step in map(res.at, res.path.index):
        u, nu = step.robust_weights.to_numpy(), step.nu
        dense = DenseFit(step, data, [("g", ["Intercept"], "us")], weights=data["w"] * u)
        dense.check(slope, beside=bound_beside_normal(u, nu))
        noise = step.scale * dense.noise.diagonal()
        expected = noise + noise**2 * (dense.a**2 - dense.precision.diagonal())
        np.testing.assert_allclose(u, (nu + 1) / (nu + expected * data["w"] / step.scale), 1e-4)
        near = [bound_beside_normal(u, np.clip(nu * f, 1.5, 1e6)) for f in (1, 0.98, 1.02)]
        assert near[0] >= max(near) - 1e-6


@pytest.mark.parametrize(("size", "typo"), [(6, 100), (6, -1e12), (2, 100), (1, 100)])
@pytest.mark.slow
def test_a_typo_is_discounted_and_named(size, typo):
    clean = study(p=100, groups=240 // size, size=size, nu=None).rename(index="row {}".format)
    clean["g"] = clean["g"].where(clean.index != "row 0", 1)  # so that not all groups are single
    data = clean.assign(y=clean["y"] + typo * (clean.index == "row 17"))
    res = pm.lmm(FORMULA, data, residuals="student").best_subset()
    assert res.selected == ["x0", "x1"] and res.robust_weights["row 17"] < 0.01
    assert "worst first: 'row 17'" in " ".join(str(res.summary()).split())
    tests = res.refit(), pm.lmm("y ~ x0 + x1 + (1 | g)", clean).fit(lam=0)
    assert (np.abs(tests[0].params - tests[1].params) < tests[1].bse).all()
    assert "row 17" in [text.get_text() for text in res.plot_diagnostics().axes[0].texts]


def test_normal_data_give_nearly_the_normal_fit():
    data = study(nu=None)
    res, normal = (pm.lmm(FORMULA, data, residuals=r).fit(lam=0) for r in ("student", "normal"))
    assert res.nu > 30 and "nearly the normal fit" in str(res.summary())
    np.testing.assert_allclose(res.params, normal.params, atol=0.01)
    np.testing.assert_allclose(res.bse, normal.bse, rtol=0.02)
    assert normal.nu is normal.robust_weights is normal.variance_params is None


def test_ties_are_refused_or_pointed_out():
    data = study()
    with pytest.raises(pm.InputError, match="would call all the others outliers"):
        pm.lmm(FORMULA, data.assign(y=data["y"].clip(2.5)), residuals="student")
    with pytest.warns(pm.PenmixedWarning, match="ties"):
        pm.lmm(FORMULA, data.assign(y=np.exp(data["y"] / 2).clip(1.7)), residuals="student").fit(0)


def test_simulation_and_intervals_have_the_heavy_tails():
    data = study()
    res = pm.lmm(FORMULA, data, residuals="student").fit(lam=0)
    draws = res.simulate(300, seed=0, random="fitted")
    noise = draws.sub(res.fittedvalues, axis=0).to_numpy().ravel() / res.scale**0.5
    assert stats.kstest(noise, stats.t(res.nu).cdf).pvalue > 0.01
    for level in (0.5, 0.99):
        bounds, new = (
            res.predict_interval(data.assign(g=-1), level=level),
            res.simulate(300, seed=1),
        )
        inside = new.ge(bounds["lower"], axis=0) & new.le(bounds["upper"], axis=0)
        assert 1 - inside.to_numpy().mean() == pytest.approx(1 - level, rel=0.15)


@pytest.mark.parametrize(
    ("options", "call"),
    [
        ({"residuals": "student"}, lambda model: model.fit(n_steps=30)),
        ({"variance": "~ x2"}, lambda model: model.fit(lam=100)),
        ({"residuals": "student"}, lambda model: model.fit(n_steps=30, adaptive=True)),
        ({"residuals": "student", "variance": "~ x2"}, lambda model: model.best_subset()),
    ],
)
@pytest.mark.filterwarnings("ignore:Outliers")  # the fit with `variance` alone takes them as normal
def test_weights_that_are_held_on_long_data_give_the_same_fit(options, call, monkeypatch):
    data = study(p=8, groups=50, size=20)
    data["y"] += np.exp(data["x2"] / 2) * np.random.default_rng(1).normal(size=1000)
    model = pm.lmm(FORMULA, data, **options)
    exact = call(model)
    monkeypatch.setattr(holding, "LEAST_ROWS", 0)
    res = call(model)
    assert res._fit.weights_held and res.converged
    # Held weights understate what a column gains, so one on the border may stay out.
    assert {"x0", "x1"} <= set(res.selected) <= set(exact.selected)
    assert res.bic < exact.bic + np.log(res.nobs) / 2
    w = np.exp(-data["x2"] * res.variance_params.item()) if "variance" in options else 1.0
    u, beside = res.robust_weights, 0.0
    if u is not None:
        w, beside = w * u, bound_beside_normal(u, res.nu)
    dense = DenseFit(res, data, [("g", ["Intercept"], "us")], weights=w)
    sizes = data[res.params.index[1:]].std().to_numpy()
    if res.first_stage:
        sizes = 1 / np.maximum(res.first_stage.params[1:].abs().to_numpy(), 1e-30)
    if res.lam:
        dense.check(lasso_slope(np.append(0, sizes)), beside=beside)
    else:
        assert res.llf == pytest.approx(exact.llf, abs=1e-6)
    assert res.path["bic"].min() == pytest.approx(res.bic)


def test_the_regressor_and_the_array_constructor():
    data = study(p=10)
    options = {"residuals": "student", "variance": "~ x2"}
    res, x = pm.lmm(FORMULA, data, **options).fit(), data.drop(columns=["y", "g"])
    regressor = PenalizedLMMRegressor(**options).fit(x, data["y"], groups=data["g"])
    np.testing.assert_allclose(regressor.coef_, res.params[1:], atol=1e-6)
    arrays = pm.PenalizedLMM(data["y"], x.assign(one=1.0), data["g"], **options).fit()
    assert arrays.llf == pytest.approx(res.llf)
    with pytest.raises(pm.InputError, match="normal residuals"):
        res.model.inclusion()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*P-values can then be far off")  # by chance, in some draws
@pytest.mark.parametrize("p", [3, 150])
def test_tests_keep_their_level(p):
    tables = [
        pm.lmm(FORMULA, study(p, 25, 5, seed=seed), residuals="student")
        .best_subset()
        .debias([f"x{j}" for j in range(min(p, 8))])
        for seed in range(200 if p == 3 else 60)
    ]
    table = pd.concat(tables)
    truth = table.index.map({"x0": 1, "x1": -1}).fillna(0)
    assert 0.925 < ((table["lower"] < truth) & (truth < table["upper"])).mean() < 0.98
