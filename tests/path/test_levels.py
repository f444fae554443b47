"""Columns that vary only between groups: the path through its turns, the cut, the warnings."""

import pickle
import warnings
from contextlib import nullcontext

import numpy as np
import pytest

import penmixed as pm
from benchmarks import designs
from tests.support.dense import DenseFit, check_path
from tests.support.penalties import SLOPES

INTERCEPT = [("g", ["Intercept"], "us")]
TRUE = {"b0", "b1", "b2"}


def cohort(seed=0, **options):
    return designs.cohort(seed, **{"groups": 60, "size": 3, "between": 200} | options)


def model_of(study, **options):
    return pm.lmm(study.formula, study.data, **options)


@pytest.mark.parametrize(
    ("study", "terms", "free"),
    [
        (cohort(), INTERCEPT, []),
        (cohort(unequal=True), INTERCEPT, []),
        (cohort(ratio=0.01), INTERCEPT, []),
        (cohort(wobble=0.05), INTERCEPT, []),
        (designs.two_factors(0, nested=True), [*INTERCEPT, ("h", ["Intercept"], "us")], []),
        (designs.two_factors(0, nested=False), [*INTERCEPT, ("h", ["Intercept"], "us")], []),
        (designs.trajectories(0), [("g", ["Intercept", "t"], "us")], ["t"]),
    ],
    ids=["balanced", "unequal", "no variance", "nearly constant", "nested", "crossed", "slopes"],
)
@pytest.mark.slow
def test_the_steps_through_a_turn_are_stationary_and_close(study, terms, free):
    res = model_of(study).fit()
    assert not res.path["mu"].is_monotonic_decreasing
    assert res.path["n_selected"].diff().abs().max() <= 12
    assert set(study.effects) <= set(res.selected) and len(res.selected) <= 15
    check_path(res, study.data, terms, free=free, every=4)


@pytest.mark.parametrize("penalty", SLOPES, ids=str)
def test_every_penalty_passes_the_turn(penalty):
    study, shrinks = cohort(1), isinstance(penalty, pm.ElasticNet)
    res = model_of(study).fit(penalty=penalty, criterion="bic" if shrinks else "ebic")
    assert set(res.selected) >= TRUE and len(res.selected) <= 15
    assert res.path["n_selected"].diff().abs().max() <= 12
    spread = np.append(0, study.data.iloc[:, 2:].std())

    def slope(res, beta):
        size = SLOPES[penalty](abs(beta) * spread, res.lam * res.scale, 180, study.data["y"].std())
        size = size * spread / res.scale
        return size * np.sign(beta), size * (beta == 0)

    for step in range(0, len(res.path), 2):
        DenseFit(res.at(step), study.data, INTERCEPT).check(slope)


def test_the_group_lasso_passes_the_turn():
    data = cohort(2).data
    data = data.assign(b0=np.digitize(data["b0"], [-0.5, 0.5]).astype(str))
    res = pm.lmm("y ~ . + (1 | g)", data).fit(penalty="group")
    assert {"b0[T.1]", "b0[T.2]", "b1", "b2"} <= set(res.selected) and len(res.selected) <= 15
    assert res.path["converged"].all() and not res.path["mu"].is_monotonic_decreasing


def test_the_cut_counts_the_groups():
    model = model_of(cohort())
    assert 20 <= model.fit().path["n_selected"].max() <= 30
    assert model.fit(max_selected=45).path["n_selected"].max() > 35


def test_a_few_group_level_columns_are_never_cut():
    study = cohort(groups=8, size=30, between=5, effect=5)
    assert model_of(study).fit().path["n_selected"].max() == 5


@pytest.mark.parametrize(
    "options",
    [{"criterion": pm.CV(5)}, {"criterion": pm.CV(5, one_se=True)}, {"adaptive": True}],
    ids=["cv", "one se", "adaptive"],
)
def test_other_ways_to_choose(options):
    res = model_of(cohort(3)).fit(**options)
    assert set(res.selected) >= TRUE and len(res.selected) <= 22


def test_a_given_lambda_finds_the_stable_stretch():
    model = model_of(cohort())
    path = model.fit().path
    falls = (path["mu"].diff() < 0) & (path["n_selected"] >= 3)
    step = falls[falls & falls.shift(-1, fill_value=False)].index[0]
    res = model.fit(lam=path["lam"][step])
    np.testing.assert_allclose(res.params, model.fit().at(step).params, atol=1e-4)
    assert model.fit(lam=1.01 * path["lam"].max()).selected == []
    with pytest.warns(pm.PenmixedWarning, match="fitting the groups' means exactly"):
        assert len(model.fit(lam=0.3 * path["lam"].min()).selected) > 30


def test_resampling_screening_and_plots():
    study = designs.cohort(0, between=200)
    model = model_of(study)
    assert set(model.stability_selection(n_subsamples=10).selected) == TRUE
    assert set(model.multisplit(n_splits=6).query("pvalue_adj < 0.05").index) == TRUE
    small = study.data.iloc[:, :22]
    assert pm.screen_random_effects("y ~ .", small, groups="g").selected == ["Intercept"]
    res = model.fit()
    for figure in (res.plot_path(), res.plot_coef_path()):
        assert "turns back" in figure.axes[0].get_xlabel()


@pytest.mark.parametrize("seed", range(3))
def test_a_miss_is_named_and_the_advice_mends_it(seed):
    study = designs.both_levels(seed)
    with pytest.warns(pm.PenmixedWarning, match="'b0', 'b1', 'b2'.*unpenalized"):
        res = model_of(study).fit()
    assert "missed a far better model" in str(pickle.loads(pickle.dumps(res)).summary())
    assert {"w0", "w1"} <= set(model_of(study, unpenalized=TRUE).fit().selected)


def test_the_summary_counts_the_levels():
    study = designs.cohort(0, groups=200, between=30, within=20)
    res = model_of(study).fit()
    within, between = (sum(name[0] == kind for name in res.selected) for kind in "wb")
    assert f"20 vary within groups ({within} selected)" in str(res.summary())
    assert f"30 vary only between groups ({between} selected)" in str(res.summary())
    nested = str(model_of(designs.two_factors(0, nested=True)).fit().summary())
    assert "300 vary only between those of h" in nested


@pytest.mark.parametrize("seed", range(3))
def test_two_visits_leave_the_noise_unidentified(seed):
    study = designs.two_visits(seed)
    with pytest.warns(pm.PenmixedWarning, match=r"σ² is not identified.*var\(t \| g\)"):
        res = model_of(study).fit()
    assert "w0" in res.selected and 0.05 < res.scale < 0.5
    check_path(res, study.data, [("g", ["Intercept", "t"], "us")], free=["t"], every=5)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("criterion", ["bic", pm.CV(3)], ids=["bic", "cv"])
@pytest.mark.slow
def test_two_visits_at_slightly_different_times(seed, criterion):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(hardly identified|fold|still falling)")
        res = model_of(designs.two_visits(seed, jitter=0.05)).fit(criterion=criterion)
    assert "w0" in res.selected and res.converged


@pytest.mark.parametrize(
    ("random", "named"),
    [
        ("(1 | g) + (1 | copy)", r"var\(Intercept \| g\), var\(Intercept \| copy\)"),
        ("(1 + arm | g)", r"cov\(Intercept, arm \| g\), var\(arm \| g\) can"),
        ("(1 | g) + (1 + w0 | g)", r"var\(Intercept \| g\)"),
        ("C(g) + (1 | g)", "already fit the means of its 30 groups"),
        ("(1 + arm || g)", None),
        ("(1 + b0 | g)", None),
        ("(1 + w0 + w1 | g)", None),
    ],
)
def test_unidentified_variances_are_named(random, named):
    data = cohort(groups=30, size=5, between=3, within=2).data
    data = data.assign(copy=data["g"], arm=data["g"] % 2)
    with pytest.warns(pm.PenmixedWarning, match=named) if named else nullcontext():
        assert pm.lmm(f"y ~ w0 + {random}", data).fit(lam=0).converged
