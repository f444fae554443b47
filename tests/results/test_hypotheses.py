"""Hypotheses as text and as numbers, against the algebra of a Wald test."""

from functools import cache

import numpy as np
import pytest

import penmixed as pm
from tests.support import visits


@cache
def fit():
    return pm.lmm("y ~ x + e + (1 | g)", visits().rename(columns={"z": "e"})).fit(lam=0)


@pytest.mark.parametrize(
    ("given", "row", "value"),
    [
        ("x = -1", [0, 1, 0], -1),
        ("x == 1e-3", [0, 1, 0], 1e-3),
        ("e = -2.5E+2", [0, 0, 1], -250),
        ("x = .5", [0, 1, 0], 0.5),
        ("x = 10^-2", [0, 1, 0], 0.01),
        ("-x = −1/4", [0, -1, 0], -0.25),
        ("1e-9 * x = 2e-9", [0, 1e-9, 0], 2e-9),
        ("(x + `e`) / 2 = -Intercept + 1", [1, 0.5, 0.5], 1),
        ("x - e * -3", [0, 1, 3], 0),
        (({"x": 1}, -1), [0, 1, 0], -1),
        (([0, 1, 0], -1), [0, 1, 0], -1),
    ],
)
def test_any_number(given, row, value):
    res, row = fit(), np.array(row)
    t = (row @ res.params - value) / np.sqrt(row @ res.cov_params().to_numpy() @ row)
    np.testing.assert_allclose(res.t_test(given).tvalue, t)
    np.testing.assert_allclose(res.wald_test(given).fvalue, t**2)


@pytest.mark.parametrize(
    "given",
    ["x = e = 2", "x = 2, e = 2, x - e = 0", ["x = 2", "e = 2", "0.1 * x + 0.2 * e = 0.6"]],
)
def test_redundant_hypotheses_count_once(given):
    res = fit()
    excess = res.params.to_numpy()[1:] - 2
    expected = excess @ np.linalg.solve(res.cov_params().to_numpy()[1:, 1:], excess) / 2
    assert res.wald_test(given).fvalue == pytest.approx(expected)


@pytest.mark.parametrize(
    "given",
    [
        "x = 0, x = 1",
        "x = 1e-12, x = 2e-12",
        "Intercept = 1e12, x = 0, e = 0, x + e = 1e-6",
        ([[0, 1, 0], [0, 2, 0]], [1, 1]),
    ],
)
def test_contradictions_are_refused_jointly_and_tested_apart(given):
    with pytest.raises(pm.InputError, match="inconsistent"):
        fit().wald_test(given)
    assert np.isfinite(fit().t_test(given).tvalue).all()


@pytest.mark.parametrize(
    "given",
    [
        "x * e = 0",
        "x > 0",
        "1 / x = 1",
        "x = 1 / 0",
        "x = 1e999",
        "x = x + 1",
        "w = 0",
        "",
        "x =",
        ([0, 1, 0], [1, 2]),
        ([0, 1, 0], np.nan),
        [0, np.inf, 0],
        [[0, 1], [0]],
    ],
)
def test_what_is_no_linear_hypothesis_is_refused(given):
    with pytest.raises(pm.InputError):
        fit().t_test(given)


def test_a_column_named_by_a_number():
    res = pm.lmm("y ~ x + `3` + (1 | g)", visits().rename(columns={"z": 3})).fit(lam=0)
    assert res.t_test("`3` = 1e-3").effect == pytest.approx(res.params["3"])
    with pytest.warns(pm.PenmixedWarning, match="3 is taken for a number"):
        assert res.t_test("x = 3").tvalue == pytest.approx((res.params["x"] - 3) / res.bse["x"])
