"""The polygenic term where it meets weights, REML and pickles."""

import pickle

import numpy as np
import pytest
import statsmodels.formula.api as smf

import penmixed as pm
from tests.support import assert_same_fit, visits
from tests.support.covariances import simulated


@pytest.mark.filterwarnings("ignore:.*still falling")
@pytest.mark.parametrize("p", [25, 120])
def test_the_unit_of_the_weights_does_not_matter(p):
    data = simulated(p)
    first, *others = (
        pm.lmm("y ~ . - h - row - t - w + (1 | g)", data, polygenic=True, weights=unit * data["w"])
        .fit(n_steps=10)
        .path
        for unit in (1.0, 1e-4, 30.0)
    )
    for path in others:
        np.testing.assert_allclose(path["llf"], first["llf"], atol=1e-4)


def test_columns_that_are_all_unpenalised_leave_no_small_effects():
    data, formula = visits(), "y ~ x + z + t + arm"
    model, expected = pm.lmm(formula, data, polygenic=True), smf.ols(formula, data).fit()
    res, table = model.fit(lam=0, reml=True), model.fit(n_steps=10).debias()
    assert not res.polygenic.any()
    for se, p in [(res.bse, res.pvalues), (table["se"], table["pvalue"])]:
        np.testing.assert_allclose(se[expected.bse.index], expected.bse, rtol=1e-6)
        np.testing.assert_allclose(p[expected.bse.index], expected.pvalues, rtol=1e-4)


def test_reml_beside_a_random_term_and_a_series():
    options, formula = {"correlation": pm.AR1("t")}, "y ~ x + z + (1 | g)"
    res, plain = (
        pm.lmm(formula, visits(), polygenic=wanted, **options).fit(lam=0, reml=True)
        for wanted in (True, False)
    )
    np.testing.assert_allclose([res.bse, res.ddf], [plain.bse, plain.ddf], rtol=1e-3)
    assert res.autocorrelation == pytest.approx(plain.autocorrelation)


@pytest.mark.parametrize("width", [12, 300])
def test_a_pickle_of_candidates_refits(width):
    rng, data = np.random.default_rng(0), visits()
    markers = rng.binomial(2, 0.3, (120, width))
    markers[:, 3] = 1  # constant, and so outside the polygenic term
    data["y"] += markers @ rng.normal(0, 3 / width**0.5, width)
    res = pm.lmm("y ~ x + t + (1 | g)", data, candidates=markers, polygenic=True).fit(n_steps=10)
    stored = pickle.loads(pickle.dumps(res))
    for reml in (False, True):
        expected, refit = res.refit(reml=reml), stored.refit(reml=reml)
        assert_same_fit(refit, expected, 1e-5)
        np.testing.assert_allclose(refit.fittedvalues, expected.fittedvalues, atol=1e-5)
        assert str(refit.summary()) == str(expected.summary()) and refit.plot_fit("x").axes
    if width < 120:
        predicted = refit.predict(data, candidates=markers)
        np.testing.assert_allclose(predicted, expected.fittedvalues, atol=1e-5)
    else:
        with pytest.raises(pm.InputError, match="pickle does not hold"):
            refit.predict(data, candidates=markers)
