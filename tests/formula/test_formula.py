"""The grammar, and the columns that it makes."""

import formulaic
import numpy as np
import pandas as pd
import pytest

import penmixed as pm
from tests.support import assert_same_fit, small

RNG = np.random.default_rng(0)
DATA = small(p=6).assign(
    a=RNG.choice(["p", "q", "r"], 120), b=RNG.choice(["u", "v"], 120), k=RNG.integers(3, size=120),
    pos=RNG.uniform(1, 3, 120),
)  # fmt: skip


def ml(formula, data=DATA, **options):
    return pm.lmm(formula, data, **options).fit(lam=0)


@pytest.mark.parametrize(
    "terms",
    [
        "a * b", "a:b", "0 + a:b", "0 + a + b", "a / x2", "a:x2", "x2 + a:x2", "x2 * x3 * a",
        "a + a:b", "a:b:C(k)", "(x2 + x3 + a)**2 - x2:x3", "x2:(a + b)", "-1 + x2", "x2 - 1",
        "C(k)", "C(a, contr.sum)", "C(a, contr.treatment('q')) * x2", "C(a, contr.poly)",
        "C(a, levels=['r', 'p', 'q'])", "np.log(pos) + I(x2 * x3)", "poly(x2, 3):b",
        "bs(x2, df=5)", "cr(x2, df=4, constraints='center')", "scale(x2) + center(np.exp(x3))",
        "{x2 + x3}",
    ],
)  # fmt: skip
def test_columns_are_formulaics(terms):
    expected = formulaic.model_matrix(terms, DATA)
    res = ml(f"y ~ {terms}")
    solution = np.linalg.lstsq(expected, DATA["y"], rcond=None)[0]
    assert res.params.to_dict() == pytest.approx(dict(zip(expected.columns, solution, strict=True)))
    np.testing.assert_allclose(res.predict(DATA.iloc[[7]]), res.fittedvalues.iloc[[7]])


@pytest.mark.parametrize(
    ("habit", "meaning"),
    [
        ("I(x2^2 + 1) + (1 | group)", "I(x2**2 + 1) + (1 | group)"),
        ("factor(k) + as.factor(b) + (1 | factor(group))", "C(k) + b + (1 | group)"),
        ("log(pos) + sqrt(pos)", "np.log(pos) + np.sqrt(pos)"),
        ("(x2 + x3)^2", "x2 + x3 + x2:x3"),
        ("poly(x2, 2, raw=TRUE)", "x2 + I(x2**2)"),
        ("a + x2 %in% a", "a + x2:a"),
        ("x2 + (x2 | group)", "1 + x2 + us(1 + x2 | group)"),
        ("x2 + (x2 - 1 | group)", "x2 + (0 + x2 | group)"),
        ("x2 + (x2 || group)", "x2 + diag(1 + x2 | group, hom=FALSE)"),
        ("diag(x2 | group, hom = TRUE)", "diag(1 + x2 | group, hom=True)"),
        ("\n  x2 +\n  x3\n  + (1 |\n group)\n", "x2 + x3 + (1 | group)"),
        ("(1 | group) + x2 + x2 + (1 | group)", "x2 + (1 | group)"),
        ("(1 | group/b)", "(1 | group) + (1 | group:b)"),
        ("I((x2 > 0) | (x3 > 0)) + (1 | group)", "I(np.maximum(x2, x3) > 0) + (1 | group)"),
        (". - a - b - (k + pos) + (1 | group)", "x2 + x3 + x4 + x5 + x6 + (1 | group)"),
    ],
)
def test_r_habits(habit, meaning):
    assert_same_fit(ml(f"y ~ {habit}"), ml(f"y ~ {meaning}"))


def test_dot_leaves_out_columns_with_another_role():
    model = pm.lmm("I(y / pos) ~ . + offset(2 * x6) + (1 | group:b)", DATA.assign(w=2), weights="w")
    assert model.exog_names == ["Intercept", "x2", "x3", "x4", "x5", "a[T.q]", "a[T.r]", "k"]


def test_the_callers_names_are_visible_and_remembered():
    power, scale = 3, "not the transform"  # noqa: F841

    def raised(values, exponent):
        return values**exponent

    res = pm.lmm("y ~ raised(x2, power) + scale(x3)", DATA).fit(lam=0)
    assert_same_fit(res, ml("y ~ I(x2**3) + scale(x3)"))
    power = 2  # noqa: F841
    np.testing.assert_allclose(res.predict(DATA), res.fittedvalues)


def test_a_function_that_works_in_place_cannot_reach_the_data():
    def vandal(values):
        values.iloc[:] = values * 2
        return values

    data = DATA.copy()
    res = pm.lmm("y ~ vandal(x2) + I(x2**2)", data).fit(lam=0)
    pd.testing.assert_frame_equal(data, DATA)
    assert_same_fit(res, ml("y ~ I(2 * x2) + I(x2**2)"))


def test_a_bare_power_warns():
    with pytest.warns(pm.PenmixedWarning, match=r"I\(x2\^2\)"):
        assert pm.lmm("y ~ x2^2", DATA).exog_names == ["Intercept", "x2"]


@pytest.mark.parametrize(
    ("formula", "options", "free"),
    [
        ("y ~ x2 + x3 + (1 | group)", {}, []),
        ("y ~ x2 + x3 + (0 + scale(x2) | group)", {}, ["x2"]),
        ("y ~ x2 + x3 + (poly(x2, 2) | group)", {}, ["x2"]),
        ("y ~ a + x3 + (0 + a || group)", {}, ["a[T.q]", "a[T.r]"]),
        (
            "y ~ a + x2 + x3 + (x2 | group)",
            {"unpenalized": "a", "penalize": ["x2"]},
            ["a[T.q]", "a[T.r]"],
        ),
        (
            "y ~ x2:x3 + I(x2^2) + x3",
            {"unpenalized": ["I(x2^2)", "x3:x2"]},
            ["I(x2 ** 2)", "x2:x3"],
        ),
        ("y ~ a + x3", {"penalty_factor": {"a[T.r]": 0}}, ["a[T.r]"]),
    ],
)
def test_the_unpenalised_set(formula, options, free):
    null = pm.lmm(formula, DATA, **options).fit().at(0)
    assert null.fixef(nonzero=True).index.tolist() == ["Intercept", *free]


def test_the_intercept_can_be_penalised():
    assert not pm.lmm("y ~ x2 + x3", DATA, penalize=["Intercept"]).fit().at(0).params.any()


def test_a_penalty_factor_without_effect_warns():
    with pytest.warns(pm.PenmixedWarning, match="'x2' has no effect"):
        pm.lmm("y ~ x2 + x3 + (x2 | group)", DATA, penalty_factor={"x2": 2})
