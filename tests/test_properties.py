"""Random formulas and frames either fit and are optimal, or get one of our own errors."""

import warnings

import numpy as np
import pandas as pd
from hypothesis import event, given, settings
from hypothesis import strategies as st

import penmixed as pm
from tests.dense import check_path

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
EFFECTS = st.lists(st.sampled_from(["Intercept", "a", "b"]), min_size=1, unique=True)
TERMS = st.lists(
    st.tuples(st.sampled_from(["g", "h", "g:h"]), EFFECTS, st.sampled_from(list(BARS))),
    max_size=2,
    unique_by=lambda term: term[0],
)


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
        # The only excuse is a likelihood that rises all the way to σ² = 0.
        assert "no residual variance" in " ".join(str(res.summary()).split())
        return "no maximum"
    used = data.loc[res.resid.index]
    x = pd.DataFrame({name: column(used, name) for name in res.params.index}, index=used.index)
    free = res.at(0).fixef(nonzero=True).index
    check_path(res, used, terms, free=free, x=x, every=4)
    np.testing.assert_allclose(res.predict(used), res.fittedvalues, atol=1e-8)
    return "fitted"


@settings(max_examples=150, derandomize=True, deadline=None, database=None)
@given(
    st.integers(0, 10**6),
    st.integers(12, 70),
    st.integers(1, 12),
    st.lists(st.sampled_from(list(QUIRKS)), max_size=3, unique=True),
    st.lists(st.sampled_from(FIXED), min_size=1, max_size=4, unique=True),
    TERMS,
)
def test_random_models(seed, n, n_groups, quirks, fixed, terms):
    outcome = check(seed, n, n_groups, quirks, fixed, terms)
    event(outcome)
    if n >= 50 and 3 <= n_groups <= 6 and not quirks:
        assert outcome == "fitted"


PIECES = [*"abfgy01.+-*:/|~()^` ,", "||", "log(", "diag(", "C(", "offset(", "hom=True", "**2", "{", "}"]


@settings(max_examples=500, derandomize=True, deadline=None, database=None)
@given(st.lists(st.sampled_from(PIECES), max_size=10))
def test_random_text_is_a_model_or_a_clear_error(pieces):
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pm.PenmixedWarning)
            res = pm.lmm("y ~ " + "".join(pieces), frame(0, 60, 6, [])).fit(n_steps=3)
    except pm.InputError:
        return
    assert np.isfinite(res.llf)
