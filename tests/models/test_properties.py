"""Random formulas and frames either fit and are optimal, or get one of our own errors."""

import random
import warnings
from collections import Counter

import numpy as np
import pandas as pd
import pytest

import penmixed as pm
from tests.support.dense import check_path

FIXED = [".", "a", "b", "c", "f", "a:b", "f:c", "I(a^2)", "0"]
BARS = {"us": "({})", "diag": "diag({})", "hom": "diag({}, hom=True)"}
QUIRKS = {
    "duplicate": lambda d, rng: d.assign(c=d["b"]),
    "constant": lambda d, rng: d.assign(b=2.0),
    "by group": lambda d, rng: d.assign(c=np.sin(d["g"])),
    "scaled": lambda d, rng: d.assign(c=1e5 * d["c"], y=1e-3 * d["y"]),
    "missing": lambda d, rng: d.assign(a=d["a"].mask(rng.random(len(d)) < 0.2)),
    "wide": lambda d, rng: d.join(pd.DataFrame(rng.normal(size=(len(d), 70))).add_prefix("n")),
    "binary": lambda d, rng: d.assign(a=(d["a"] > 0) * 1.0),
    "outlier": lambda d, rng: d.assign(y=d["y"] + 50 * (d.index == 0)),
}


def frame(seed, n, n_groups, quirks):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(n, 4)), columns=[*"abcy"])
    data = data.assign(g=rng.integers(n_groups, size=n), h=rng.integers(3, size=n))
    data["y"] += 2 * data["c"] + rng.normal(size=n_groups)[data["g"]] * rng.integers(3)
    data["f"] = rng.choice(["u", "v", "w"], n)
    for quirk in quirks:
        data = QUIRKS[quirk](data, rng)
    return data


def column(data, name):
    """A design column, from its name alone."""
    values = np.ones(len(data))
    for part in name.split(":"):
        if part.startswith("f["):
            values = values * (data["f"] == part[-2])
        elif part != "Intercept":
            values = values * (data["a"] ** 2 if part.startswith("I(") else data[part])
    return values


def check(seed, n, n_groups, quirks, fixed, terms):
    data = frame(seed, n, n_groups, quirks)
    bars = [
        BARS[structure].format(f"0 + {' + '.join(effects).replace('Intercept', '1')} | {factor}")
        for factor, effects, structure in terms
    ]
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", pm.PenmixedWarning)
            res = pm.lmm("y ~ " + " + ".join(fixed + bars), data).fit(n_steps=12)
    except pm.InputError:
        return "refused"
    if any(warning.category is pm.ConvergenceWarning for warning in caught):
        assert "did not converge" in " ".join(str(res.summary()).split())
        return "warned"
    used = data.loc[res.resid.index]
    x = pd.DataFrame({name: column(used, name) for name in res.params.index}, index=used.index)
    free = res.at(0).fixef(nonzero=True).index
    check_path(res, used, terms, free=free, x=x, every=4)
    np.testing.assert_allclose(res.predict(used), res.fittedvalues, atol=1e-8)
    return "fitted"


def random_case(seed):
    draw = random.Random(seed)
    terms = [
        (factor, draw.sample(["Intercept", "a", "b"], draw.randint(1, 3)), draw.choice(list(BARS)))
        for factor in draw.sample(["g", "h", "g:h"], draw.randint(0, 2))
    ]
    quirks = draw.sample(list(QUIRKS), draw.randint(0, 3))
    fixed = draw.sample(FIXED, draw.randint(1, 4))
    return seed, draw.randint(12, 70), draw.randint(1, 12), quirks, fixed, terms


@pytest.mark.slow
def test_random_models():
    outcomes = Counter()
    for seed in range(200):
        try:
            outcomes[check(*random_case(seed))] += 1
        except Exception as error:
            error.add_note(f"case: {random_case(seed)}")
            raise
    # A dozen rows under six variance parameters may have no maximum; that must stay rare.
    assert outcomes["fitted"] >= 160 and outcomes["refused"] >= 5 and outcomes["warned"] <= 4


PIECES = [
    *"abfgy01.+-*:/|~()^` ,",
    "||",
    "log(",
    "diag(",
    "C(",
    "offset(",
    "hom=True",
    "**2",
    "{",
    "}",
]


def test_random_text_is_a_model_or_a_clear_error():
    draw, data, outcomes = random.Random(0), frame(0, 60, 6, []), Counter()
    for _ in range(3000):
        formula = "y ~ " + "".join(draw.choices(PIECES, k=draw.randint(0, 8)))
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", pm.PenmixedWarning)
                assert np.isfinite(pm.lmm(formula, data).fit(n_steps=3).llf)
            outcomes["fitted"] += 1
        except pm.InputError:
            outcomes["refused"] += 1
        except Exception as error:
            error.add_note(formula)
            raise
    assert outcomes["fitted"] > 50 and outcomes["refused"] > 50
