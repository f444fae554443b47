"""The Cox model against coxph, glmnet, coxme, and a dense likelihood."""

import json
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest

import penmixed as pm
from benchmarks import designs
from penmixed.response.concordance import concordance
from tests.support import REFERENCE
from tests.support.dense import columns, lasso_slope
from tests.support.dense_baseline import DenseBaseline

DATA = pd.read_csv(REFERENCE / "cox" / "data.csv")
EXPECTED = json.loads((REFERENCE / "cox" / "expected.json").read_text())
COXME = json.loads((REFERENCE / "cox" / "coxme.json").read_text())


def model(right="x + z + (1 | g)", data=DATA, left="Surv(time, event)", **options):
    return pm.glmm(f"{left} ~ {right}", data, family="cox", **options)


@pytest.mark.parametrize("case", EXPECTED["coxph"], ids=lambda case: case["formula"])
def test_it_equals_coxph(case):
    weights = "w" if case["weighted"] else None
    res = pm.glmm(case["formula"], DATA, family="cox", weights=weights).fit(0)
    for name in ("llf", "bic", "concordance"):
        assert getattr(res, name) == pytest.approx(case[name], abs=1e-6)
    np.testing.assert_allclose(res.params, case["coef"], atol=1e-6)
    np.testing.assert_allclose(res.bse, case["se"], rtol=1e-4)
    np.testing.assert_allclose(res.resid[:10], case["resid"], atol=1e-5)
    curves = res.predict_survival(DATA[:3], [5, 30, 100])
    np.testing.assert_allclose(curves, case["survival"], atol=1e-6)


def test_it_equals_glmnet():
    res = model("x + z + s + o + w + visit").fit(EXPECTED["glmnet"]["lam"])
    np.testing.assert_allclose(res.coef_path, EXPECTED["glmnet"]["coef"], atol=1e-4)


@pytest.mark.parametrize("case", COXME, ids=lambda case: case["formula"])
def test_it_is_close_to_coxme(case):
    res = pm.glmm(case["formula"], DATA, family="cox").fit(0)
    assert (abs(res.params - case["coef"]) < np.array(case["se"]) / 3).all()
    np.testing.assert_allclose(res.bse, case["se"], rtol=0.1)
    assert res.varcorr()["g"].iloc[0, 0] == pytest.approx(case["variance"], rel=0.15)


@pytest.mark.parametrize("random", ["(1 + x | g)", "(1 | g) + (1 | h)"])
def test_the_path_is_stationary(random):
    """With more event times than the solver has smooth directions."""
    data = DATA[:120].assign(y=DATA["time"] // 6, z=DATA["z"] / 10 - 5)
    res = model(f"x + z + s + w + {random}", data, "Surv(y, event)").fit(n_steps=15)
    names = res.params.index
    weights = columns(data, names).std(axis=0, ddof=1) * ((names != "x") | ("x" not in random))
    assert res.path["converged"].all() and res.at(2).selected
    dense = DenseBaseline(res.at(2), data)
    assert len(dense.times) > 15
    dense.check(lasso_slope(weights))


def test_the_ways_to_give_an_event():
    plain = model().fit(0)
    data = DATA.assign(
        flag=DATA["event"] == 1,
        status=(DATA["event"] + 1).astype("Int64"),
        word=np.where(DATA["event"], "dead", "alive"),
        span=pd.to_timedelta(DATA["time"], "D"),
    )
    lefts = ["Surv(time, flag)", "Surv(time, status)", 'Surv(time, word == "dead")']
    for left in [*lefts, "Surv(span, event = event)", "Surv(time - 1, event)"]:
        np.testing.assert_allclose(model(data=data, left=left).fit(0).params, plain.params, 1e-6)
    arrays = pm.PenalizedGLMM(DATA[["time", "event"]], DATA[["x", "z"]], DATA["g"], family="cox")
    np.testing.assert_allclose(arrays.fit(0).params, plain.params, 1e-6)
    assert model(". + (1 | g)", DATA[["time", "event", "x", "g"]]).exog_names == ["x"]


def test_dropped_rows_do_not_change_what_a_code_means():
    data = DATA.assign(event=DATA["event"] + 1, x=DATA["x"].where(DATA["event"] == 0))
    with pytest.raises(pm.InputError, match="no events"):
        model(data=data)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"left": "Surv(time - 3, event)"}, "-2.*negative"),
        ({"left": "Surv(time, 0 * event)"}, "no events"),
        ({"left": "Surv(time, visit)"}, "codes 1.*3"),
        ({"left": "Surv(time, f)"}, "event in Surv has the values"),
        ({"left": "Surv(o, time, event)"}, "start, stop.*not offered"),
        ({"left": "time"}, r"needs the response Surv\(time, event\)"),
        ({"right": "x + strata(f)"}, "strata.*not offered"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(pm.InputError, match=message):
        model(**options)


def test_other_families_refuse_a_survival_time():
    with pytest.raises(pm.InputError, match='needs glmm.*"cox"'):
        pm.glmm("Surv(time, event) ~ x", DATA, family="binomial")
    with pytest.raises(pm.InputError, match='needs glmm.*"cox"'):
        pm.lmm("Surv(time, event) ~ x", DATA)


def test_curves_for_known_and_new_groups():
    res, new = model().fit(0), DATA.iloc[[0, 0]].assign(g=[1, 99]).set_axis(["known", "new"])
    curves = res.predict_survival(new, [0, 10, 50])
    ratio = np.log(curves.loc["known", 10:]) / np.log(curves.loc["new", 10:])
    np.testing.assert_allclose(np.log(ratio), res.ranef()["g"].iloc[0, 0])
    assert (curves[0] == 1).all()
    stored = pickle.loads(pickle.dumps(res))
    pd.testing.assert_frame_equal(stored.predict_survival(new, [0, 10, 50]), curves)
    [ax] = res.plot_survival(new).axes
    np.testing.assert_allclose(ax.lines[1].get_ydata()[1:], res.predict_survival(new).loc["new"])
    with pytest.warns(pm.PenmixedWarning, match="Follow-up ends"):
        res.predict_survival(new, 1000)
    with pytest.raises(pm.InputError, match="`times`"):
        res.predict_survival(new, [-1])
    assert all(word in str(res.summary()) for word in ("Breslow", "Hazard ratio", "Concordance"))


def test_a_column_far_from_zero():
    plain, far = (model(data=DATA.assign(x=DATA["x"] + by)).fit(0) for by in (0, 1e5))
    np.testing.assert_allclose(far.bse, plain.bse, 1e-3)
    np.testing.assert_allclose(far.predict_survival(), plain.predict_survival(), atol=1e-6)


def test_simulated_times_give_the_fit_back():
    res = model("x + z").fit(0)
    drawn = res.simulate(30, seed=0)
    fits = [model("x + z", DATA.assign(**drawn[k])).fit(0).params for k in range(30)]
    assert (abs(np.mean(fits, axis=0) - res.params) < res.bse * 3 / 30**0.5).all()
    assert drawn.xs("event", axis=1, level=1).mean(axis=None) == pytest.approx(
        DATA["event"].mean(), abs=0.02
    )


def test_concordance_by_counting_pairs():
    rng = np.random.default_rng(0)
    (scores, times), events, w = rng.integers(8, size=(2, 77)), rng.random(77) < 0.6, rng.random(77)
    later = (times > times[:, None]) | ((times == times[:, None]) & ~events)
    pairs = np.outer(w * events, w) * later
    right = (scores[:, None] > scores) + (scores[:, None] == scores) / 2
    assert concordance(scores, times, events, w) == pytest.approx(np.average(right, weights=pairs))


def test_separation_is_named_and_ends_a_path():
    data = DATA.assign(safe=(DATA["event"] == 0) & (DATA["h"] < 4), early=DATA["time"] < 8)
    for culprit in ("safe", "early"):
        with pytest.warns(pm.PenmixedWarning, match="Separation") as caught:
            model(f"x + {culprit} + (1 | g)", data).fit(0)
        assert f"Separation: '{culprit}' can" in str(caught[-1].message)
    with pytest.warns(pm.PenmixedWarning, match="separate the response exactly"):
        res = model("x + z + I(-log(time)) + (1 | g)", data).fit()
    assert res.path["converged"].all()


def test_check_finds_hazards_that_are_not_proportional():
    assert not model("x + z + (1 + x | g)").fit(0).check().loc["proportional hazards", "finding"]
    time = np.random.default_rng(0).weibull(np.exp(0.4 * DATA["x"]))
    found = model(data=DATA.assign(time=time, event=1)).fit(0).check()
    assert "'x' rises over time" in found.loc["proportional hazards", "finding"]


def test_anova_needs_the_same_events():
    with pytest.raises(pm.InputError, match="events"):
        pm.anova(model("x").fit(0), model("x + z", DATA.assign(event=1)).fit(0))


@pytest.mark.slow
def test_the_variance_is_about_right():
    fits = [designs.survival(seed, p=5).model().fit(0) for seed in range(60)]
    variances = [res.cov_re.iloc[0, 0] for res in fits]
    assert np.mean(variances) == pytest.approx(0.36, rel=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("study", [designs.survival, designs.ordinal])
def test_debiased_noise_is_standard_normal(study):
    noise = [f"w{j}" for j in range(5, 55)]
    z = [study(seed).model().best_subset().debias(noise)["z"] for seed in range(20, 24)]
    assert np.std(z) == pytest.approx(1, abs=0.13)


@pytest.mark.parametrize("events_of_carriers", [0, 1])
def test_separation_in_long_data_rests_on_all_rows(events_of_carriers):
    rng = np.random.default_rng(0)
    x, rare = rng.normal(size=4000), np.arange(4000) < 60
    data = pd.DataFrame({"x": x, "rare": rare, "t": rng.exponential(size=4000) * np.exp(-2 * x)})
    data["e"] = ~rare | (np.arange(4000) >= 60 - events_of_carriers)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        pm.glmm("Surv(t, e) ~ x + rare", data, family="cox").fit(0)
    named = any("Separation: 'rare' can" in str(each.message) for each in caught)
    assert named == (events_of_carriers == 0)
