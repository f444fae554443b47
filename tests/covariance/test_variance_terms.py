"""`variance=` against glmmTMB, nlme and dense algebra."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import penmixed as pm
from tests.support.dense import DenseFit, lasso_slope

FOLDER = Path(__file__).parents[1] / "reference" / "variance"
DATA = pd.read_csv(FOLDER / "data.csv")
EXPECTED = [json.loads(line) for line in (FOLDER / "expected.jsonl").read_text().splitlines()]
FORMULA = "y ~ x + z + (1 + x | g)"


def precisions(res, data):
    terms = data.assign(**{f"site[T.{level}]": data["site"] == level for level in "bc"})
    return np.exp(-terms[res.variance_params.index].to_numpy(float) @ res.variance_params.array)


@pytest.mark.parametrize("peer", EXPECTED, ids=lambda e: f"{e['peer']} {e['variance']}")
def test_it_equals_its_peers(peer):
    weights = "w" if peer.get("weighted") else None
    model = pm.lmm(peer["formula"], DATA, variance=peer["variance"], weights=weights)
    res = model.fit(lam=0, reml=peer["reml"])
    assert res.converged and res.llf == pytest.approx(peer["llf"], abs=1e-4)
    np.testing.assert_allclose(res.params, peer["fixef"], atol=1e-3)
    if "gamma" in peer:
        ours = [np.log(res.scale), *res.variance_params]
        np.testing.assert_allclose(ours, peer["gamma"], atol=3e-3)
    else:
        variances = res.scale / precisions(res, DATA) / (DATA["w"] if weights else 1)
        np.testing.assert_allclose(np.sqrt(variances[:6]), peer["sd"], rtol=1e-3)
        np.testing.assert_allclose(res.bse, peer["se"], rtol=1e-3)


def test_every_step_of_a_path_is_stationary():
    noise = pd.DataFrame(np.random.default_rng(0).normal(size=(len(DATA), 40))).add_prefix("n")
    data = DATA.join(noise)
    res = pm.lmm("y ~ . - site - h - w + (1 | g)", data, variance="~ site + z").fit(n_steps=12)
    slope = lasso_slope(np.append(0, data[res.params.index[1:]].std()))
    for step in map(res.at, res.path.index):
        dense = DenseFit(step, data, [("g", ["Intercept"], "us")], weights=precisions(step, data))
        dense.check(slope)
        by_row = (dense.precision.diagonal() - dense.a**2) * dense.noise.diagonal() * step.scale
        assert np.abs(by_row @ np.column_stack([data["z"], data["site"] == "c"])).max() < 1e-3
        assert step.scale == pytest.approx(res.path["scale"][step.step])


def test_the_degrees_of_freedom_are_welch_s():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"arm": ["a"] * 6 + ["b"] * 30, "y": rng.normal(size=36)})
    data["y"] *= np.where(data["arm"] == "a", 4, 1)
    res = pm.lmm("y ~ arm", data, variance="~ arm").fit(lam=0, reml=True)
    parts = data.groupby("arm")["y"].sem() ** 2
    assert res.bse.iloc[1] == pytest.approx(parts.sum() ** 0.5, rel=1e-5)
    assert res.ddf.iloc[1] == pytest.approx(parts.sum() ** 2 / (parts**2 / [5, 29]).sum(), rel=1e-2)


def test_simulation_and_intervals_follow_each_row_s_variance():
    model = pm.lmm(FORMULA, DATA, variance="~ site + z")
    res = model.fit(lam=0)
    deviations = np.sqrt(res.scale / precisions(res, DATA))
    draws = res.simulate(2000, seed=0, random="fitted")
    np.testing.assert_allclose(draws.std(axis=1), deviations, rtol=0.08)
    for fit in (res, pickle.loads(pickle.dumps(model.best_subset()))):
        bounds = fit.predict_interval(DATA, folds=4)
        inside = (draws.ge(bounds["lower"], axis=0) & draws.le(bounds["upper"], axis=0)).mean(
            axis=1
        )
        assert inside.groupby(DATA["site"]).mean().between(0.94, 0.995).all()
    with pytest.raises(pm.InputError, match="site"):
        res.predict_interval(DATA.drop(columns="site"))
    gap = res.predict_interval(DATA[:2].assign(site=["a", None]))
    assert gap["lower"].isna().tolist() == [False, True]
    assert res.predict(DATA.drop(columns="site")).notna().all()


def test_a_variance_that_heads_for_zero_is_bounded_and_named():
    data = DATA.assign(site=np.where(DATA.index == 7, "lone", DATA["site"]))
    with pytest.warns(pm.PenmixedWarning, match=r"site\[T.lone\].*zero in 1 row: 7"):
        res = pm.lmm("y ~ x + site + (1 | g)", data, variance="~ site").fit(lam=0)
    assert res.converged and res.variance_params["site[T.lone]"] == pytest.approx(np.log(1e-8))


def test_selection_does_not_interpolate_a_small_level():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(120, 200))).add_prefix("x")
    data = data.assign(g=np.arange(120) // 6, small=np.arange(120) % 20 == 0)
    data["y"] = 2 * data["x0"] + rng.normal(size=20)[data["g"]] + rng.normal(size=120)
    model = pm.lmm("y ~ . - small + (1 | g)", data, variance="~ small")
    for res in (model.best_subset(), model.fit()):
        assert "x0" in res.selected and res.variance_params.abs().max() < 4


def test_a_fold_may_lack_a_level():
    data = DATA.assign(site=np.where(DATA["g"] == 3, "rare", DATA["site"]))
    res = pm.lmm("y ~ x + z + (1 | g)", data, variance="~ site").fit(criterion=pm.CV(4), n_steps=8)
    assert "x" in res.selected and np.isfinite(res.path["cv"]).all()


def test_anova_tests_the_terms_and_refuses_others():
    plain, site, z = (pm.lmm(FORMULA, DATA, variance=v).fit(lam=0) for v in (None, "~ site", "~ z"))
    assert site.aic - plain.aic == pytest.approx(2 * (plain.llf - site.llf) + 4)
    assert pm.anova(plain, site).iloc[-1, -1] < 1e-10
    with pytest.raises(pm.InputError, match="variance"):
        pm.anova(z, site)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"variance": "y ~ site"}, "without a response"),
        ({"variance": ["site"]}, "without a response"),
        ({"variance": "~ sight"}, "sight"),
        ({"variance": "~ (1 | g)"}, "no random terms"),
        ({"variance": "~ abs(y)"}, "response"),
        ({"variance": "~ z + I(2 * z)"}, "follows from"),
        ({"variance": "~ C(g):C(h)"}, "not penalised"),
        ({"variance": "~ z", "polygenic": True}, "polygenic"),
        ({"residuals": "student", "correlation": pm.CAR1("z")}, "correlation"),
        ({"residuals": "t"}, "student"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(pm.InputError, match=message):
        pm.lmm(FORMULA, DATA, **options)
