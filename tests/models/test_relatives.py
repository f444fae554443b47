"""glmm with a `relmat`: against a dense likelihood, and with the other options."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import penmixed as pm
from benchmarks.relatives import pedigree, siblings
from tests.support.covariances import ONCE, A, simulated
from tests.support.dense import columns, lasso_slope
from tests.support.dense_laplace import DenseLaplace

DATA = simulated(12)
ILL = DATA.assign(y=1 * (DATA["y"] > 0))
COUNTS = DATA.assign(y=np.random.default_rng(0).poisson(np.exp(1 + DATA["y"] / 3)))
FULL = pedigree(np.arange(90) // 3)
FIXED = "y ~ x1 + x2 + x3 + "


@pytest.mark.parametrize(
    ("family", "link", "random", "relmat"),
    [
        ("binomial", "logit", "(1 | row)", {"row": ONCE}),
        pytest.param("binomial", "probit", "(1 | g) + (1 | h)", {"g": A}, marks=pytest.mark.slow),
        pytest.param("poisson", "log", "(1 + x0 | g)", {"g": A}, marks=pytest.mark.slow),
        pytest.param("negbinomial", "log", "(1 | g)", {"g": A}, marks=pytest.mark.slow),
    ],
)
def test_a_step_of_the_path_is_stationary(family, link, random, relmat):
    data = ILL if family == "binomial" else COUNTS
    res = pm.glmm(FIXED + random, data, family=family, link=link, relmat=relmat).fit(lam=3)
    weights = columns(data, res.params.index).std(axis=0, ddof=1)
    assert res.cov_re.iloc[0, 0] > 0.01
    DenseLaplace(res, data, relmat).check(lasso_slope(weights))


@pytest.mark.parametrize(
    ("family", "response"),
    [("binomial", "I(y > 3)"), ("ordinal", "pmin(y, 4)"), ("cox", "Surv(y + w, h > 0)")],
)
def test_a_matrix_of_ones_within_groups_is_their_random_intercept(family, response):
    fixed, matrix = f"{response} ~ x1 + x2 + ", pd.DataFrame(np.kron(np.eye(15), np.ones((2, 2))))
    data = COUNTS.assign(pair=COUNTS["g"] // 2)
    ours = pm.glmm(fixed + "(1 | g)", data, family=family, relmat={"g": matrix}).fit(lam=0)
    plain = pm.glmm(fixed + "(1 | pair)", data, family=family).fit(lam=0)
    assert ours.llf == pytest.approx(plain.llf, abs=1e-7)
    for get in (lambda r: r.params, lambda r: r.bse, lambda r: r.cov_re, lambda r: r.fittedvalues):
        np.testing.assert_allclose(get(ours), get(plain), rtol=1e-4)


def test_relatives_without_rows_are_predicted():
    res = pm.glmm(FIXED + "(1 | g)", COUNTS, family="poisson", relmat={"g": A}).fit(lam=0)
    # At the mode, the effects are ΨAZᵀ times the slope of the likelihood.
    slopes = (COUNTS["y"] - res.fittedvalues).groupby(COUNTS["g"]).sum()
    effects = res.cov_re.iloc[0, 0] * A.iloc[:, :30] @ slopes
    new = COUNTS[:12].assign(g=range(29, 41))
    expected = columns(new, res.params.index) @ res.params + np.append(effects[29:], 0)
    for each in res, pickle.loads(pickle.dumps(res)):
        np.testing.assert_allclose(each.predict(new, which="linear"), expected, atol=1e-7)


def test_the_unit_of_the_matrix_changes_only_the_variance():
    one, other = (
        pm.glmm(FIXED + "(1 | g)", COUNTS, family="poisson", relmat={"g": unit * A}).fit(lam=0)
        for unit in (1, 1e-6)
    )
    np.testing.assert_allclose(other.cov_re * 1e-6, one.cov_re, rtol=1e-5)
    np.testing.assert_allclose(other.fittedvalues, one.fittedvalues, rtol=1e-5)


def test_the_share_is_of_the_latent_variance():
    res = pm.glmm(FIXED + "(1 | g)", ILL, family="binomial", relmat={"g": A}).fit(lam=0)
    variance, text = res.cov_re.iloc[0, 0] * np.diag(A)[:30].mean(), str(res.summary())
    assert f"g {variance / (variance + np.pi**2 / 3):.1%}" in text
    assert "n_agq" not in text
    with pytest.raises(pm.InputError, match="independent groups"):
        res.refit(n_agq=5)


@pytest.mark.parametrize("size", [1e3, 1e7])
def test_large_counts(size):
    """They pin each row's effect down, which leaves a linear model of their logs."""
    data = DATA.assign(y=np.round(size * np.exp(DATA["y"] / 3)))
    res = pm.glmm(FIXED + "(1 | row)", data, family="poisson", relmat={"row": FULL}).fit(lam=0)
    x, inverse = columns(data, res.params.index), np.linalg.inv(FULL)
    coef = np.linalg.solve(x.T @ inverse @ x, x.T @ inverse @ np.log(data["y"]))
    assert res.converged
    np.testing.assert_allclose(res.params, coef, atol=10 / size)
    singular = pm.glmm(FIXED + "(1 | row)", data, family="poisson", relmat={"row": ONCE})
    assert singular.fit(lam=0).converged


def test_rare_cases_hold_the_variance_at_a_bound_and_say_so():
    data, matrix = siblings(400, 2, 5, -3.5, 0.0, seed=0)
    model = pm.glmm("y ~ x0 + (1 | id)", data, family="binomial", relmat={"id": matrix})
    with pytest.warns(pm.PenmixedWarning, match="upper bound, and is no estimate"):
        res = model.fit(lam=0)
    assert res.converged and res.cov_re.iloc[0, 0] == pytest.approx(np.pi**2 / 3)


def test_unrelated_binary_rows_are_refused():
    relmat = {"row": pedigree(np.arange(90))}
    with pytest.raises(pm.InputError, match="relates no two levels"):
        pm.glmm(FIXED + "(1 | row)", ILL, family="binomial", relmat=relmat)


def test_simulated_relatives_resemble_each_other():
    res = pm.glmm(FIXED + "(1 | row)", ILL, family="binomial", relmat={"row": ONCE}).fit(lam=0)
    rng, fixed = np.random.default_rng(0), res.predict(which="linear", random=False)
    effects = rng.multivariate_normal(fixed, res.cov_re.iloc[0, 0] * ONCE, 4000)
    expected, pairs = np.cov(expit(effects).T), np.triu_indices(90, 1)
    drawn = np.cov(res.simulate(4000, seed=0).to_numpy(float))
    assert np.polyfit(expected[pairs], drawn[pairs], 1)[0] == pytest.approx(1, abs=0.1)
