"""Where R and Python read an expression differently, and whose names it sees."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import penmixed as pm
from tests.support import visits

DATA = visits().assign(k=lambda data: data["t"] % 3, flag=lambda data: data["x"] > 0)
T, X = DATA["t"], DATA["x"]
power = 1  # hidden by locals below


def column(model):
    return model._design.columns(np.array([1]))[:, 0]


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("I(2 * t % 4)", 2 * T % 4),
        ("I(3 * t // 2)", 3 * T // 2),
        ("I(x - x[1:3].sum())", X - X[1] - X[2]),
        ("I(x - x[t %in% 1:2].mean())", X - X[T < 3].mean()),
        ("I(t.map(lambda v: v %% 4 * 2))", T % 4 * 2),
        ("I(k.map({0: 5, 1: 7, 2: 0}))", DATA["k"].map({0: 5, 1: 7, 2: 0})),
        ("I(arm == 'a:b' | t %in% 2:3)", T.isin([2, 3])),
    ],
)
def test_pythons_syntax_keeps_its_meaning(term, expected):
    np.testing.assert_allclose(column(pm.lmm(f"y ~ {term}", DATA)), expected, atol=1e-12)


@pytest.mark.parametrize(
    "term",
    [
        "I(x:z)",
        "I(t %in% 1:Inf)",
        "I(t < '3')",
        "I(t %% %% 2)",
        "relevel(factor(arm), 4)",
        "factor(arm, c('a', 'b'))",
        "factor(arm, c('a', 'a', 'b', 'c'))",
        "factor(arm, labels=c('u', 'v'))",
        "factor(arm, ordered=TRUE)",
        "I(x - mean(x, 0.1))",
        "I(x - var(x, z))",
        "poly(x, z, degree=2)",
    ],
)
def test_what_would_not_be_rs_is_refused(term):
    with pytest.raises(pm.InputError):
        pm.lmm(f"y ~ {term}", DATA)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("relevel(factor(k), ref=2)", "position, as in R, so the reference is 1"),
        ("C(k, contr.treatment(base=2))", "level 2, where R would take 1"),
        ("C(t, contr.treatment(6))", "level 6, where R would take 1"),
        ("I(flag == 'TRUE')", "no number equals"),
        ("I(t == '1.0')", "no number equals"),
        ("factor(t & k)", "bits"),
        ("bs(x, knots=c(0, 9))", "outside its boundary"),
    ],
)
def test_doubtful_calls_warn(term, message):
    with pytest.warns(pm.PenmixedWarning, match=message):
        pm.lmm(f"y ~ {term}", DATA)


@pytest.mark.parametrize(
    ("term", "same"),
    [
        ("factor(arm, contr.sum)", "C(arm, contr.sum)"),
        ("factor(k, levels={0, 1, 2})", "C(k)"),
        ("relevel(factor(10 * k), 20)", "factor(k, c(2, 0, 1))"),
        ("relevel(declared, 3)", "relevel(factor(arm), 'b')"),
        ("relevel(factor(declared), 3)", "relevel(factor(arm), 'c')"),
        ("I(declared == 'a')", "I(arm == 'a')"),
        ("bs(x, df=4, include_intercept=False)", "bs(x, df=4, intercept=FALSE)"),
    ],
)
def test_two_spellings(term, same):
    data = DATA.assign(declared=pd.Categorical(DATA["arm"], ["unused", "a", "b", "c"]))
    first, second = (pm.lmm(f"y ~ {text}", data).fit(lam=0) for text in (term, same))
    np.testing.assert_allclose(first.params, second.params)


def test_a_fit_in_which_no_number_equalled_text_predicts_so():
    res = pm.lmm("y ~ I(x + (t == '1'))", DATA).fit(lam=0)
    res.model._spec.recipe.codings[1].memory.numbers_equal_text = None
    expected = res.params.iloc[0] + res.params.iloc[1] * X
    np.testing.assert_allclose(pickle.loads(pickle.dumps(res)).predict(DATA), expected)


def test_inner_scopes_see_the_functions_locals():
    power = 2  # noqa: F841

    def inner():
        return pm.lmm("y ~ I(t^power)", DATA)

    models = [pm.lmm("y ~ I(t^power)", DATA) for _ in [0]]
    models += next([pm.lmm("y ~ I(t^power)", DATA) for _ in [0]] for _ in [0])
    models += pd.Series(pm.lmm("y ~ I(t^power)", DATA) for _ in [0]).tolist()
    models += [(lambda: pm.lmm("y ~ I(t^power)", DATA))(), inner()]
    for model in models:
        np.testing.assert_allclose(column(model), T**2)
    (own,) = [pm.lmm("y ~ I(t^power)", DATA) for power in [3]]
    np.testing.assert_allclose(column(own), T**3)


def test_a_callers_locals_are_not_seen():
    power = 2  # noqa: F841
    np.testing.assert_allclose(column(with_the_global()), T)


def with_the_global():
    return pm.lmm("y ~ I(t^power)", DATA)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("term", ["I(x / stats.sem(x))", "I(max(scale(z)) * scale(x))"])
def test_a_remembered_statistic_is_not_computed_on_one_row(term):
    res = pm.lmm(f"y ~ {term}", DATA).fit(lam=0)
    np.testing.assert_allclose(res.predict(DATA[:1]), res.fittedvalues[:1])
    assert stats
