"""What anova compares, and what it refuses."""

import numpy as np
import pandas as pd
import pytest

import penmixed as pm
from tests.support import visits

RNG = np.random.default_rng(0)
DATA = visits().assign(k=RNG.binomial(3, 0.4, 120), w=RNG.uniform(1, 3, 120))
DATA = DATA.assign(ill=DATA["k"] // 2, other=RNG.permutation(DATA["y"]), u=DATA["t"] ** 2)
DATA = DATA.assign(w9=9 * DATA["w"], turned=RNG.permutation(DATA["w"]), twin=DATA["g"])
SHUFFLED = DATA.sample(frac=1, random_state=0)
A, B = (pd.DataFrame(np.eye(20) + np.kron(np.eye(20 // k), np.ones((k, k)))) for k in (2, 4))
AR1, POISSON, BINARY = pm.AR1("t"), {"family": "poisson", "y": "k"}, {"family": "binomial"}
BINARY["y"] = "ill"
ALL = {"weights": "w", "correlation": AR1, "relmat": {"g": A}}


def fit(terms, y="y", data=DATA, more="", random="+ (1 | g)", reml=False, n_agq=1, **options):
    build = pm.glmm if "family" in options else pm.lmm
    return build(f"{y} ~ {terms} {more} {random}", data, **options).fit(0, reml=reml, n_agq=n_agq)


@pytest.mark.parametrize(
    ("small", "large", "message"),
    [
        ({"weights": "w"}, {}, "weights"),
        ({"weights": "w"}, {"weights": "turned"}, "weights"),
        (POISSON | {"weights": "w"}, POISSON | {"weights": "w9"}, "weights"),
        (POISSON | {"weights": "w"}, POISSON | {"weights": "turned"}, "weights"),
        (BINARY | {"y": "cbind(k, 3 - k)"}, BINARY | {"y": "cbind(2 * k, 6 - 2 * k)"}, "trials"),
        ({}, {"y": "other"}, "responses"),
        ({}, {"data": DATA.assign(y=DATA["other"])}, "responses"),
        ({"y": "k"}, POISSON, "family"),
        (BINARY, BINARY | {"link": "probit"}, "link"),
        (POISSON | {"family": "negbinomial"}, POISSON | {"more": "+ arm"}, "family"),
        (BINARY, BINARY | {"n_agq": 5}, "n_agq"),
        ({"correlation": AR1}, {"more": "+ arm"}, "correlation"),
        ({"correlation": AR1}, {"correlation": pm.AR1("u")}, "correlation"),
        ({"relmat": {"g": A}}, {}, "relmat"),
        ({}, {"relmat": {"g": A}}, "relmat"),
        ({"relmat": {"g": A}}, {"relmat": {"g": B}}, "relmat"),
        ({"polygenic": True}, {"polygenic": True}, "polygenic"),
        ({"reml": True, "more": "+ z + offset(t)"}, {"reml": True}, "fixed effects"),
    ],
)
def test_refusals(small, large, message):
    fits = fit("x", **small), fit("x + z", **large)
    for pair in (fits, fits[::-1]):
        with pytest.raises(pm.InputError, match=message):
            pm.anova(*pair)


@pytest.mark.parametrize(
    ("small", "large"),
    [
        ({"weights": "w"}, {"weights": "w9"}),
        (ALL, ALL | {"data": SHUFFLED, "relmat": {"g": 3 * A}}),
        (ALL, ALL | {"data": SHUFFLED.reset_index(drop=True)}),
        (BINARY, BINARY | {"data": SHUFFLED.reset_index(drop=True)}),
        (BINARY, BINARY | {"y": "cbind(ill, 1 - ill)"}),
        (BINARY | {"random": ""}, BINARY | {"n_agq": 5}),
        (POISSON, POISSON | {"family": "negbinomial"}),
        ({}, {"correlation": AR1}),
        ({}, {"more": "+ (1 | twin)", "relmat": {"twin": A}}),
        ({"more": "+ offset(z)"}, {}),
        (
            {"more": "+ z", "reml": True},
            {"reml": True, "correlation": AR1, "data": SHUFFLED.reset_index(drop=True)},
        ),
    ],
)
def test_valid_comparisons(small, large):
    a, b = fit("x", **small), fit("x + z", **large)
    assert b.llf > a.llf - 1e-6
    assert pm.anova(b, a)["Chisq"].iloc[1] == pytest.approx(2 * (b.llf - a.llf), abs=1e-5)


def test_an_offset_that_is_not_nested_warns():
    with pytest.warns(pm.PenmixedWarning, match="offsets"):
        pm.anova(fit("x + offset(t)"), fit("x + z"))
