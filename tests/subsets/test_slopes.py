"""best_subset(slopes=...), against dense algebra and the fit of its own formula."""

import pickle

import numpy as np
import pandas as pd
import pytest

import penmixed as pm
from benchmarks.slopes import chained, sloped
from penmixed.description import slopes as described
from penmixed.selection import slopes as search
from penmixed.subsets.slope_gains import _GRID, SlopeGains
from tests.support.dense import DenseFit

STUDY, SLOPES = sloped(0, *chained(24, 10, 40), mean=0.0)
DATA, FORMULA = STUDY.data, STUDY.formula
FIRST, SECOND = sorted(SLOPES)


@pytest.fixture(scope="module")
def res():
    return STUDY.model().best_subset(slopes="g")


def test_the_rank_one_gains_equal_dense_algebra():
    data = DATA.assign(w=np.tile([0.5, 1, 2], 80))
    fit = pm.lmm("y ~ . + (1 + v0 | g)", data, weights="w").best_subset()
    dense = DenseFit(fit, data, [("g", ["Intercept", "v0"], "us")], weights=data["w"])
    h, same = dense.v / fit.scale, np.equal.outer(*[data["g"].to_numpy()] * 2)
    columns = np.array([fit._design.names.index(name) for name in (FIRST, "v7")])
    for j, gain in zip(
        columns, SlopeGains(fit._design, fit._step, fit._effects, 0).of(columns), strict=True
    ):
        x, found = fit._design.x[j], [0.0]
        for tau in _GRID * 24 / (x @ np.linalg.solve(h, x)):
            inverse = np.linalg.inv(wider := h + tau * same * np.outer(x, x))
            left = dense.r @ inverse @ dense.r - (x @ inverse @ dense.r) ** 2 / (x @ inverse @ x)
            logdets = np.linalg.slogdet(h)[1] - np.linalg.slogdet(wider)[1]
            found.append(logdets - 240 * np.log(left / (240 * fit.scale)))
        assert gain == pytest.approx(max(found), abs=1e-6)


def test_slopes_around_zero_are_found_and_their_formula_fits_again(res):
    assert set(res.slopes["g"]) == SLOPES and set(res.selected) == set(STUDY.effects)
    again = pm.lmm(res.model.formula, DATA).best_subset()
    assert again.llf == pytest.approx(res.llf) and again.slopes == {}
    pd.testing.assert_frame_equal(again.cov_re, res.cov_re, atol=1e-5)
    new = DATA.sample(20, random_state=0).assign(**{FIRST: 3.0})
    for fit in (res, pickle.loads(pickle.dumps(res))):
        np.testing.assert_allclose(fit.predict(new), again.predict(new), atol=1e-5)
        np.testing.assert_allclose(fit.debias()["se"], again.debias()["se"], rtol=1e-4)
        assert fit.refit().slopes == res.slopes and "Chosen slopes" in str(fit.summary())
        pd.testing.assert_frame_equal(fit.refit().slope_evidence(), res.slope_evidence())


def test_the_evidence_is_that_of_the_fits(res):
    row, others = res.slope_evidence().loc["g", FIRST], [x for x in res.selected if x != FIRST]
    formula = f"y ~ {' + '.join(others)} + (1 | g) + (0 + center({SECOND}) | g)"
    assert row["gain"] == pytest.approx(2 * (res.llf - pm.lmm(formula, DATA).fit(0).llf), abs=1e-3)
    assert row["sd"] ** 2 == pytest.approx(res.cov_re.loc[(f"center({FIRST})",) * 2], rel=1e-4)
    assert (res.slope_evidence()["margin"] > 0).equals(res.slope_evidence()["chosen"])
    assert len(res.plot_slopes().axes[0].patches) == len(res.slope_evidence())
    with pytest.raises(pm.InputError, match="not searched"):
        STUDY.model().best_subset().slope_evidence()


def test_a_column_s_unit_and_origin_do_not_matter(res):
    other = pm.lmm(FORMULA, DATA.assign(**{FIRST: 2000 + DATA[FIRST] / 50})).best_subset(slopes="g")
    assert other.slopes == res.slopes and other.llf == pytest.approx(res.llf)
    sds = [fit.slope_evidence().loc[("g", FIRST), "sd"] for fit in (res, other)]
    assert sds[1] == pytest.approx(50 * sds[0], rel=1e-4)


def test_transforms_factors_and_odd_names_gain_slopes():
    rng, g = np.random.default_rng(0), np.arange(400) // 16
    data = pd.DataFrame({"my dose": rng.lognormal(size=400), "z": rng.normal(3, 2, 400), "g": g})
    data["arm"] = rng.choice(["a", "b"], 400)
    effects = rng.normal(size=(3, 25))[:, g]
    columns = [np.log(data["my dose"]), data["z"] / 2 - 1.5, 2 * (data["arm"] == "b") - 1]
    data["y"] = (effects * columns).sum(axis=0) + rng.normal(size=400)
    center = np.negative  # noqa: F841  (the caller's, which the formula must not use)
    res = pm.lmm("y ~ log(`my dose`) + scale(z) + arm + (1 | g)", data).best_subset(slopes=["g"])
    assert len(res.slopes["g"]) == 3
    np.testing.assert_allclose(res.predict(data[:5]), res.fittedvalues[:5])
    assert pm.lmm(res.model.formula, data).fit(lam=0).llf == pytest.approx(res.llf)


@pytest.mark.parametrize("nested", [False, True])
def test_each_slope_goes_to_its_own_factor(nested):
    rng, (x, g) = np.random.default_rng(1), chained(48, 10, 20)
    h = g // 4 if nested else rng.integers(12, size=480)
    data = pd.DataFrame(x).add_prefix("v").assign(g=g, h=h)
    data["y"] = x[:, 1] * rng.normal(size=48)[g] + x[:, 8] * rng.normal(1, size=12)[h]
    data["y"] += rng.normal(size=48)[g] + rng.normal(size=480)
    res = pm.lmm("y ~ . + (1 | g) + (1 | h)", data).best_subset(slopes=["g", "h"])
    assert res.slopes == {"g": ["v1"], "h": ["v8"]}
    np.testing.assert_allclose(res.predict(data), res.fittedvalues)


@pytest.mark.slow
def test_an_outlier_does_not_pass_for_a_slope():
    data = DATA.assign(y=DATA["y"] + 60 * (DATA["v5"].abs() == DATA["v5"].abs().max()))
    data.loc[::17, [FIRST, "v9"]] = np.nan
    res = pm.lmm(FORMULA, data, residuals="student", missing="impute").best_subset(slopes="g")
    assert set(res.slopes["g"]) == SLOPES
    np.testing.assert_allclose(res.predict(data), res.fittedvalues)


def test_a_binary_response():
    study, slopes = sloped(0, *chained(40, 20, 12), binary=True)
    assert set(study.model().best_subset(slopes="g").slopes["g"]) == slopes


def test_the_search_stops_at_the_limit_and_says_so(monkeypatch):
    for module in (search, described):
        monkeypatch.setattr(module, "MAX_EFFECTS_PER_LEVEL", 2)
    with pytest.warns(pm.PenmixedWarning, match="reached its limit"):
        assert len(STUDY.model().best_subset(slopes="g").slopes["g"]) == 1


def test_no_slope_on_a_column_that_is_constant_within_groups():
    data = DATA[["y", "g"]].assign(level=np.sin(DATA["g"]))
    res = pm.lmm(FORMULA, data).best_subset(slopes="g")
    assert res.slopes == {"g": []} and res.model.formula == FORMULA and res.slope_evidence().empty


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"slopes": "v1"}, "no grouping factor"),
        ({"slopes": []}, "names a grouping factor"),
        ({"slopes": "g", "criterion": "cv"}, "information criterion"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(pm.InputError, match=message):
        STUDY.model().best_subset(**options)
