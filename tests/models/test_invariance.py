import numpy as np
import pytest

import penmixed as pm
from tests.support import FORMULA, assert_same_fit

DATA = pm.datasets.simulate("H1", seed=3)


@pytest.fixture(scope="module")
def base():
    return pm.lmm(FORMULA, DATA).fit()


def test_shuffling_rows(base):
    res = pm.lmm(FORMULA, DATA.sample(frac=1, random_state=0)).fit()
    assert_same_fit(res, base)
    np.testing.assert_allclose(res.fittedvalues.sort_index(), base.fittedvalues, atol=1e-6)


def test_relabelling_groups(base):
    res = pm.lmm(FORMULA, DATA.assign(group=DATA["group"].map(lambda g: f"g{g * 7 % 25}"))).fit()
    assert_same_fit(res, base)
    np.testing.assert_allclose(res.random_effects["g7"], base.random_effects[1], atol=1e-6)


@pytest.mark.parametrize("factor", [1e-8, -3, 1e8])
def test_rescaling_a_fixed_column(base, factor):
    res = pm.lmm(FORMULA, DATA.assign(x4=DATA["x4"] * factor)).fit()
    assert res.selected == base.selected
    assert res.params["x4"] * factor == pytest.approx(base.params["x4"])
    assert (res.lam, res.llf) == pytest.approx((base.lam, base.llf))


@pytest.mark.parametrize("penalty", ["lasso", "elasticnet", "scad", "mcp"])
@pytest.mark.parametrize(("a", "b"), [(1e-6, 1), (-0.01, 0), (1e3, -7e6), (1e6, 5)])
def test_affine_maps_of_the_response(a, b, penalty):
    base = pm.lmm(FORMULA, DATA).fit(penalty=penalty, criterion="ebic")
    res = pm.lmm(FORMULA, DATA.assign(y=a * DATA["y"] + b)).fit(penalty=penalty, criterion="ebic")
    assert res.selected == base.selected
    shift = b * (res.params.index == "Intercept")
    np.testing.assert_allclose((res.params - shift) / a, base.params, atol=1e-6)
    np.testing.assert_allclose(res.cov_re / a**2, base.cov_re, atol=1e-6)
    assert (res.scale / a**2, res.lam * abs(a)) == pytest.approx((base.scale, base.lam))
    assert res.llf + 150 * np.log(abs(a)) == pytest.approx(base.llf)


def test_rescaling_the_weights(base):
    res = pm.lmm(FORMULA, DATA, weights=np.full(150, 1e4)).fit()
    np.testing.assert_allclose(res.params, base.params, atol=1e-6)
    assert (res.scale / 1e4, res.lam, res.llf) == pytest.approx((base.scale, base.lam, base.llf))


def test_a_fit_is_deterministic_and_draws_no_random_numbers(base):
    before = np.random.get_state()[1].copy()  # noqa: NPY002
    assert pm.lmm(FORMULA, DATA).fit().coef_path.equals(base.coef_path)
    assert (np.random.get_state()[1] == before).all()  # noqa: NPY002
