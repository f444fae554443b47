"""What must not change a fit, over combinations of options.

PENMIXED_SWEEP=100:400 runs those seeds in place of the first few. Ordinal and Cox responses start
at seed 10,000.
"""

import os
import pickle
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import penmixed as pm
from tests.support.combinations import N_GROUPS, WITH_BASELINE, study
from tests.support.covariances import bound_beside_normal, dense_covariance

QUICK = [2, 3]
IN_CI = [*range(30), *range(WITH_BASELINE, WITH_BASELINE + 8)]
if "PENMIXED_SWEEP" in os.environ:
    SEEDS = list(range(*map(int, os.environ["PENMIXED_SWEEP"].split(":"))))
else:
    SEEDS = [pytest.param(k, marks=[pytest.mark.slow] * (k not in QUICK)) for k in IN_CI]

pytestmark = pytest.mark.filterwarnings("ignore::penmixed.PenmixedWarning")


def same_fit(res, other, unit=1.0):
    assert other.selected == res.selected
    # A relative hazard depends on the columns' origins.
    ours, theirs = (r.resid if hasattr(r, "concordance") else r.fittedvalues for r in (res, other))
    np.testing.assert_allclose(theirs[ours.index] / unit, ours, atol=2e-3 * ours.std())
    assert other.llf + res.nobs * np.log(unit) == pytest.approx(res.llf, abs=5e-3)


def dense_algebra(s, res):
    if s.family != "gaussian":
        return
    data = res.impute(s.data) if "missing" in s.options else s.data
    data = data.assign(
        **{f"center({x})": data[x] - data[x].mean() for x in res.slopes.get("g", ())}
    )
    options = s.options | {"weights": "w"}
    w, rest = data["w"] if "weights" in s.options else 1.0, 0.0
    if "variance" in options:
        w = w * np.exp(-np.column_stack([data["x3"], data["h"] > 2]) @ res.variance_params)
    if res._step.certainty is not None:
        w = w * res._step.certainty
    if "residuals" in options:
        w, rest = w * res.robust_weights, bound_beside_normal(res.robust_weights, res.nu)
    v = dense_covariance(
        res, data.assign(w=w), options, res.autocorrelation, res.varcorr(), res.scale
    )
    mean = data["o"] + data.assign(Intercept=1)[res.params.index] @ res.params
    assert stats.multivariate_normal.logpdf(data["y"], mean, v) + rest == pytest.approx(res.llf)


def prediction_of_its_own_rows(s, res):
    np.testing.assert_allclose(res.predict(s.data), res.fittedvalues, rtol=1e-6, atol=1e-6)


def unit_of_y(s, res):
    if s.family == "gaussian":
        same_fit(res, s.with_data(y=1e3 * s.data["y"], o=1e3 * s.data["o"]).fit(), 1e3)
    elif s.family == "cox":
        same_fit(res, s.with_data(y=s.data["y"] ** 2 / 7).fit())


def unit_of_columns(s, res):
    x = s.data
    same_fit(res, s.with_data(x0=x["x0"] * 50, x1=x["x1"] / 1e4, x3=1e3 - x["x3"]).fit())


def unit_of_weights(s, res):
    if s.family == "gaussian" and "weights" in s.options:
        same_fit(res, s.with_data(w=300 * s.data["w"]).fit())


def unit_of_time(s, res):
    if "correlation" in s.options:
        same_fit(res, s.with_data(t=14 * s.data["t"] + 3).fit())


def order_of_rows(s, res):
    # Without groups, the folds are drawn by position.
    if s.random != "1" or "correlation" in s.options or "cv" not in res.path:
        same_fit(res, replace(s, data=s.data.sample(frac=1, random_state=0)).fit())


def columns_as_candidates(s, res):
    if "missing" in s.options or res.slopes:  # candidates neither fill gaps nor gain slopes
        return
    options = s.options | {"candidates": s.data[s.columns[5:]]}
    same_fit(res, replace(s, columns=s.columns[:5], options=options).fit())


def two_jobs(s, res):
    if "cv" in res.path:
        np.testing.assert_allclose(s.fit(n_jobs=2).path["cv"], res.path["cv"], rtol=1e-9)


def a_pickle(s, res):
    stored = pickle.loads(pickle.dumps(res))
    assert str(stored.summary()) == str(res.summary())
    np.testing.assert_allclose(stored.predict(s.data), res.predict(s.data), rtol=1e-9, atol=1e-9)
    np.testing.assert_allclose(stored.simulate(seed=0), res.simulate(seed=0), rtol=1e-9, atol=1e-9)
    same_fit(res.refit(), stored.refit())


def inference_in_other_units(s, res):
    """With all units changed at once."""
    unit, x = (50.0 if s.family == "gaussian" else 1.0), s.data
    moved = s.with_data(y=unit * x["y"], o=unit * x["o"], x1=x["x1"] / 100, w=unit**2 * x["w"])
    other = moved.fit()
    tables = [each.debias(["x1", "x5"], progress=False) for each in (res, other)]
    np.testing.assert_allclose(tables[1]["z"], tables[0]["z"], atol=0.02)
    assert (tables[0]["se"] < 2).all()
    refits = res.refit(), other.refit()
    np.testing.assert_allclose(refits[1].tvalues, refits[0].tvalues, atol=0.02)
    np.testing.assert_allclose(other.r2, res.r2, atol=1e-3)
    if s.family == "gaussian" and "cv" not in res.path:
        rows = [each.data[:6].assign(g=[0, 0, 0, 0, 0, N_GROUPS]) for each in (s, moved)]
        bounds = [
            each.predict_interval(new, folds=3, level=0.8, progress=False)
            for each, new in zip((res, other), rows, strict=True)
        ]
        np.testing.assert_allclose(bounds[1] / unit, bounds[0], atol=0.02)


def cluster_errors_in_another_order_and_unit(s, res):
    if s.family in ("ordinal", "cox"):
        with pytest.raises(pm.InputError, match="not offered"):
            res.refit(cov_type="cluster")
    elif "h" in s.random or {"relmat", "polygenic"} & set(s.options):
        with pytest.raises(pm.InputError, match="independent clusters"):
            res.refit(cov_type="cluster")
    elif "cv" not in res.path:
        other = replace(s, data=s.data[::-1]).with_data(x1=s.data["x1"] / 100).fit()
        refits = [each.refit(cov_type="cluster") for each in (res, other)]
        np.testing.assert_allclose(refits[1].tvalues, refits[0].tvalues, atol=0.02)
        tables = [each.debias(["x1", "x5"], cov_type="cluster") for each in (res, other)]
        np.testing.assert_allclose(tables[1][["z", "df"]], tables[0][["z", "df"]], atol=0.02)


def checks_in_other_units(s, res):
    unit, x = (50.0 if s.family == "gaussian" else 1.0), s.data
    moved = s.with_data(y=unit * x["y"], o=unit * x["o"], x1=x["x1"] / 100, w=unit * x["w"])
    table = res.check()
    assert table["pvalue"].dropna().between(0, 1).all()
    assert ((table["finding"] == "") == (table["remedy"] == "")).all()
    for other in moved.fit(), pickle.loads(pickle.dumps(res)):
        np.testing.assert_allclose(other.check()["pvalue"], table["pvalue"], atol=0.02)
        assert ((other.check()["finding"] == "") == (table["finding"] == "")).all()


def marginal_means_are_predictions(s, res):
    """Of a new group, at the means of the rows."""
    refit = res.refit()
    data = res.impute(s.data) if "missing" in s.options else s.data
    rows = data.mean().to_frame().T.loc[[0, 0]].assign(x1=[-1.0, 2.0], g=-1, h=-1)
    found = refit.marginal_means("x1", at={"x1": [-1, 2]})
    expected = refit.predict(rows, random=False)
    if s.family == "cox":
        expected /= refit.predict(rows.assign(x1=data["x1"].mean()), random=False)
    np.testing.assert_allclose(found["mean"], expected, rtol=1e-6)
    if "x1" in refit.selected:
        pair = refit.marginal_means("x1", at={"x1": [-1, 2]}, pairwise=True)
        np.testing.assert_allclose(pair["pvalue_adj"], refit.pvalues["x1"], rtol=1e-6)


INVARIANTS = [
    marginal_means_are_predictions,
    checks_in_other_units,
    dense_algebra,
    prediction_of_its_own_rows,
    unit_of_y,
    unit_of_columns,
    unit_of_weights,
    unit_of_time,
    order_of_rows,
    columns_as_candidates,
    two_jobs,
    a_pickle,
    inference_in_other_units,
    cluster_errors_in_another_order_and_unit,
]


@pytest.mark.parametrize("seed", SEEDS)
def test_a_combination(seed):
    s, broken = study(seed), []
    before, res = s.data.copy(), s.fit()
    assert res.converged, s
    for invariant in INVARIANTS:
        try:
            invariant(s, res)
        except AssertionError as error:
            broken.append(f"{invariant.__name__}: {' '.join(str(error).split())[:200]}")
    assert not broken, "\n".join([str(s), *broken])
    assert s.data.equals(before)
