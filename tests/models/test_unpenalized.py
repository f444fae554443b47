"""Refits, Wald inference and large factors. The comparison with lme4 is in test_lme4."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from statsmodels.iolib.summary2 import summary_col

import penmixed as pm
from tests.support import FORMULA, assert_same_fit, small
from tests.support.dense import DenseFit

DATA = small(p=200)


@pytest.mark.parametrize("reml", [True, False])
def test_a_refit_is_the_unpenalised_fit_of_the_selected_columns(reml):
    res = pm.lmm(FORMULA, DATA).fit()
    refit = res.refit(reml=reml)
    direct = pm.lmm(f"y ~ x2 + {' + '.join(res.selected)} + (1 + x2 | group)", DATA).fit(
        0, reml=reml
    )
    assert_same_fit(refit, direct)
    pd.testing.assert_series_equal(refit.bse, direct.bse)
    pd.testing.assert_series_equal(refit.predict(DATA), direct.fittedvalues)
    assert refit.selected == res.selected
    assert "ignore the selection" in str(refit.summary())
    assert "ignore the selection" not in str(direct.summary())


def test_wald_inference_matches_dense_algebra():
    res = pm.lmm("y ~ x2 + x3 + x9 + (1 + x2 | group)", DATA).fit(lam=0)
    dense = DenseFit(res, DATA, [("group", ["Intercept", "x2"], "us")])
    np.testing.assert_allclose(
        res.cov_params(), np.linalg.inv(dense.x.T @ dense.precision @ dense.x)
    )


def test_without_a_random_term_it_is_least_squares():
    res = pm.lmm("y ~ x2 * x9", DATA).fit(lam=0, reml=True)
    ols = smf.ols("y ~ x2 * x9", DATA).fit()
    for name in ("params", "bse", "tvalues", "pvalues"):
        pd.testing.assert_series_equal(getattr(res, name), getattr(ols, name))
    pd.testing.assert_frame_equal(res.conf_int(0.1), ols.conf_int(0.1))


def test_summary_col():
    refit = pm.lmm(FORMULA, DATA).fit().refit()
    plain = pm.lmm("y ~ x2 + x3 + (1 | group)", DATA).fit(lam=0)
    text = str(summary_col([refit, plain], stars=True, info_dict={"N": lambda res: res.nobs}))
    for res in (refit, plain):
        assert f"{res.params['x3']:.4f}***" in text and f"({res.bse['x3']:.4f})" in text


def test_aliased_columns_are_dropped_with_a_warning():
    data = small(p=5).assign(total=lambda d: d["x2"] + d["x3"], three=3.0)
    with pytest.warns(pm.PenmixedWarning, match="aliased: 'total', 'three'"):
        res = pm.lmm(FORMULA, data).fit(lam=0, reml=True)
    assert_same_fit(res, pm.lmm(FORMULA, small(p=5)).fit(lam=0, reml=True))
    assert res.bse.notna().all()


def test_impossible_requests():
    with pytest.raises(ValueError, match="200 columns and 120 rows"):
        pm.lmm(FORMULA, DATA).fit(lam=0)
    with pytest.raises(ValueError, match="reml=True needs lam=0"):
        pm.lmm(FORMULA, DATA).fit(reml=True)


def test_an_effect_repeated_across_terms():
    with pytest.warns(pm.PenmixedWarning, match="not identified"):
        res = pm.lmm("y ~ x2 + x3 + x4 + x5 + (1 | group) + (1 + x2 | group)", DATA).fit(lam=0)
    single = pm.lmm("y ~ x2 + x3 + x4 + x5 + (1 + x2 | group)", DATA).fit(lam=0)
    assert res.ranef()["group"].columns.tolist() == ["Intercept", "Intercept.1", "x2"]
    assert res.llf == pytest.approx(single.llf)
    np.testing.assert_allclose(res.coef()["group"], single.coef()["group"], atol=1e-5)


def test_many_nested_levels_need_no_dense_matrix():
    rng, rows = np.random.default_rng(0), np.arange(100_000)
    data = pd.DataFrame(
        {"outer": rows // 10, "inner": rows // 2 % 5, "wave": rng.integers(6, size=100_000)}
    )
    data["y"] = rng.normal(size=10_000)[rows // 10] + 0.5 * rng.normal(size=50_000)[rows // 2]
    data["y"] += rng.normal(size=100_000) + data["wave"]
    pm.lmm("y ~ 1 + (1 | outer/inner) + (1 | wave)", data[:100]).fit()  # compile first
    tracemalloc.start()
    res = pm.lmm("y ~ 1 + (1 | outer/inner) + (1 | wave)", data).fit()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10_000**2 * 8 / 8  # an eighth of a matrix over the outer levels
    np.testing.assert_allclose(np.diag(res.cov_re)[:2], [1, 0.25], atol=0.05)


def test_too_many_crossed_levels_are_refused():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.integers(30_000, size=(60_000, 3)), columns=["y", "a", "b"])
    with pytest.raises(ValueError, match="crossed.*limit is 10,000"):
        pm.lmm("y ~ 1 + (1 | a) + (1 | b)", data)
