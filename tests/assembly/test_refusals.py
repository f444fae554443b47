"""Bad input gets our own error, which names the cause."""

import numpy as np
import pandas as pd
import pytest

import penmixed as pm
from tests.support import FORMULA, small

DATA = small(p=6).rename(columns={"x6": "weight"})


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ wieght", "'wieght'.*Did you mean 'weight'"),
        ("y ~ . - wieght", "Did you mean 'weight'"),
        ("y ~ log(wieght)", "Did you mean 'weight'"),
        ("y ~ ploy(x2, 2)", "Did you mean 'poly'"),
        ("y ~ x2 + (1 | gruop)", "Did you mean 'group'"),
        ("Y ~ x2", "Did you mean 'y'"),
        ("y ~ x2 + 1 | group", "needs parentheses"),
        ("y ~ ar1(0 + x2 | group)", r"ar1\(...\) is not a supported"),
        ("y ~ spiral(1 + x2 | group)", "not a supported"),
        ("y ~ diag(1 + x2 | group, hum=True)", "hom=True"),
        ("y ~ x2 * (1 | group)", "only be added"),
        ("y ~ x2 - (1 | group)", "only be added"),
        ("y ~ (1 + (1 | x2) | group)", "only be added"),
        ("y ~ (0 | group)", "no effect"),
        ("y ~ (1 | log(group))", "Right of the"),
        ("y ~ y + x2", "also a predictor"),
        ("y ~ offset(y) + x2", "exactly"),
        ("y ~ (1 + x2 + I(2 * x2) | group)", "determined by"),
        ("y ~ log(x2 * 0)", "infinite"),
        ("y ~ 0 + I(x2 + 1e8) + I(x3 + 1e8)", "needs an unpenalised intercept"),
        ("y ~ np.mean(x2)", "one value per row"),
        ("poly(y, 2) ~ x2", "one numeric column"),
    ],
)
def test_formulas(formula, message):
    with pytest.raises(pm.InputError, match=message):
        pm.lmm(formula, DATA).fit()


@pytest.mark.parametrize(
    "marked",
    [
        "y ~ x2 + ‸",
        "y ~ x2 ‸x3",
        "y ~ x2 + ‸* x3",
        "‸~ x2",
        "y ‸x2",
        "y ~ x2 ‸~ x3",
        "y ~ ‸`x2",
        "y ~ (1 | group‸",
        "y ~ log‸(x2",
        "y ~ x2 ‸$ x3",
        "y ~ ‸2 * x2",
        "y ~ x2^‸0.5",
        "y ~ ‸f(x2 +)",
    ],
)
def test_syntax_errors_point_at_the_place(marked):
    with pytest.raises(pm.InputError) as error:
        pm.lmm(marked.replace("‸", ""), DATA)
    assert str(error.value).splitlines()[-1] == " " * (4 + marked.index("‸")) + "^"


def spoiled(column, value):
    return DATA.assign(**{column: DATA[column].mask(DATA.index == 5, value)})


FRAMES = {
    "'y' is the response.*'high'": DATA.assign(y=["high", "low"] * 60),
    "'y' is constant": DATA.assign(y=0.1),
    "'y' has infinite": spoiled("y", np.inf),
    "'x4' has infinite": spoiled("x4", -np.inf),
    "'x2' has infinite": spoiled("x2", np.inf),
    "'x4' are too large": spoiled("x4", 1e200),
    "No rows are left.*'x4'": DATA.assign(x4=np.nan),
    "no rows": DATA[:0],
    "'group' has only one group": DATA.assign(group="a"),
    "'group' has one row": DATA.assign(group=range(120)),
    "duplicate column names: 'x3'": DATA.rename(columns={"x4": "x3"}),
    "duplicate column names: '1'": DATA.rename(columns={"x4": 1, "x5": "1"}),
    "named 'Intercept'": DATA.assign(Intercept=1),
    "exactly by the unpenalised columns .'x2'": DATA.assign(y=3 * DATA["x2"] + 1),
    "constant within groups": DATA.assign(y=np.sin(DATA["group"])),
    r"'x4' holds numbers as text, such as '-?\d,\d": DATA.assign(
        x4=DATA["x4"].round(2).astype(str).str.replace(".", ",")
    ),
    "'<0.01'.*to_numeric": DATA.assign(x4=["<0.01", *DATA["x4"][1:].astype(str)]),
    "'n/a'.*C.x4": DATA.assign(x4=["n/a", *DATA["x4"][1:]]),
    "'id' looks like an ID.*'mouse 0'.*- id": DATA.assign(id=[f"mouse {k}" for k in range(120)]),
    "'day' holds datetime": DATA.assign(day=pd.date_range("2020", periods=120)),
    "reset_index": DATA.set_index("group"),
    "not a ndarray": DATA.to_numpy(),
}


@pytest.mark.parametrize("message", FRAMES)
def test_frames(message):
    with pytest.raises(pm.InputError, match=message):
        pm.lmm(FORMULA, FRAMES[message]).fit()


def test_an_explicit_factor_is_obeyed():
    data = DATA.assign(dose=[f"{k % 70},5" for k in range(120)])
    assert len(pm.lmm("y ~ . + C(dose) + (1 | group)", data).exog_names) == 6 + 69


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"unpenalized": ["wieght"]}, "`unpenalized`.*'weight'"),
        ({"penalize": ["wieght"]}, "`penalize`.*'weight'"),
        ({"penalty_factor": {"wieght": 1}}, "`penalty_factor`.*'weight'"),
        ({"penalty_factor": {"x3": -1}}, "'x3' is -1"),
        ({"penalty_factor": {"x3": np.nan}}, "'x3' is nan"),
        ({"penalty_factor": [1, 2]}, "maps names"),
        ({"unpenalized": ["x3"], "penalize": ["x3"]}, "both"),
        ({"weights": "wieght"}, "'weight'"),
        ({"weights": "weight"}, "positive"),
        ({"weights": np.r_[np.nan, np.ones(119)]}, "nan"),
        ({"weights": np.zeros(120)}, "positive"),
        ({"weights": [1, 2]}, "120 rows"),
        ({"missing": "none"}, "'drop', 'raise'"),
    ],
)
def test_model_options(options, message):
    with pytest.raises(pm.InputError, match=message):
        pm.lmm(FORMULA, DATA, **options)


@pytest.mark.parametrize(
    "options",
    [{"lam": -1}, {"lam": np.nan}, {"lam": [1, np.inf]}, {"lam": []}, {"lam": "bic"},
     {"lam": [1, [2]]}, {"penalty": "ridge"}, {"penalty": pm.MCP}, {"criterion": "gcv"},
     {"n_steps": 1}, {"max_selected": -1}, {"max_selected": 2.5}, {"n_jobs": 0},
     {"adaptive": True, "lam": 0}],
    ids=str,
)  # fmt: skip
def test_fit_options(options):
    with pytest.raises(pm.InputError, match=next(iter(options))):
        pm.lmm(FORMULA, DATA).fit(**options)


def test_swapped_arguments():
    with pytest.raises(pm.InputError, match="comes first"):
        pm.lmm(DATA, FORMULA)


@pytest.mark.parametrize("terms", [".^2", "(.)**2", ". * .", ".^4000"])
def test_an_explosive_expansion(terms):
    with pytest.raises(pm.InputError, match="limit is 500,000"):
        pm.lmm(f"y ~ {terms} + (1 | group)", small(p=4000))


def test_an_explosive_product_of_factors():
    data = pd.DataFrame(np.random.default_rng(0).integers(900, size=(5000, 4)), columns=[*"yabc"])
    with pytest.raises(pm.InputError, match=r"C\(a\):C\(b\):C\(c\).*GB"):
        pm.lmm("y ~ C(a):C(b):C(c)", data)
