"""What resampling holds out, and how a family scores it."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import penmixed as pm
from penmixed.resampling.halves import random_halves
from penmixed.selection.cross_validation import assign_folds
from tests.support import visits

G = np.arange(180) // 6


def counts(seed, slope=0.8):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(180, 2)), columns=["x", "z"]).assign(g=G)
    mean = np.exp(2 + slope * data["x"] + 1.3 * rng.normal(size=30)[G])
    return data.assign(k=rng.negative_binomial(5, 5 / (5 + mean)))


def integrated(res, rows):
    """The log-likelihood of these rows, on a fine grid of each group's effect."""
    u = np.linspace(-7, 7, 1401)
    mean = np.outer(res.predict(rows, random=False), np.exp(u * res.cov_re.iloc[0, 0] ** 0.5))
    k, alpha = rows[["k"]].to_numpy(), res.dispersion
    law = stats.nbinom(1 / alpha, 1 / (1 + alpha * mean)) if alpha else stats.poisson(mean)
    logs = pd.DataFrame(law.logpmf(k)).groupby(rows["g"].to_numpy()).sum().to_numpy()
    return special.logsumexp(logs + stats.norm.logpdf(u), axis=1, b=0.01).sum()


@pytest.mark.parametrize("holdout", ["groups", "rows"])
@pytest.mark.parametrize("family", ["poisson", "negbinomial"])
def test_the_score_integrates_the_random_effects_out(family, holdout):
    data, cv, formula = counts(0), pm.CV(3, holdout=holdout), "k ~ x + (1 | g)"
    model = pm.glmm(formula, data, family=family)
    folds, total = assign_folds(model._design, cv)[0], 0.0
    for fold in range(3):
        res = pm.glmm(formula, data[folds != fold], family=family).fit(lam=0)
        total += integrated(res, data) - integrated(res, data[folds != fold])
    expected = 2 * (stats.poisson.logpmf(data["k"], data["k"]).sum() - total) / 180
    # The tolerance is for Laplace's approximation.
    assert model.best_subset(criterion=cv).path["cv"][1] == pytest.approx(expected, rel=0.005)


@pytest.mark.parametrize("seed", range(3))
def test_a_dispersion_does_not_stand_in_for_a_column(seed):
    model = pm.glmm("k ~ x + z + (1 | g)", counts(seed, 0.3), family="negbinomial")
    assert "x" in model.fit(criterion=pm.CV(3), n_steps=8).selected
    assert "x" in model.best_subset(criterion=pm.CV(3)).selected


DATA = visits().eval("site = g // 4").assign(item=lambda d: (d["g"] + d["t"]) % 7)


def is_whole(parts, by="g"):
    return (pd.Series(parts).groupby(DATA[by]).nunique() == 1).all()


@pytest.mark.parametrize("random", ["", "+ (1 | item)", "+ (1 | site)", "+ (1 | g:arm)"])
@pytest.mark.parametrize("group", [None, "g"])
def test_series_stay_whole(random, group):
    design = pm.lmm(f"y ~ x + z {random}", DATA, correlation=pm.AR1("t", "g"))._design
    assert is_whole(assign_folds(design, pm.CV(4, group=group))[0])
    assert all(is_whole(half) for half in random_halves(design, group, 3, 0))
    if "arm" not in random:
        assert is_whole(assign_folds(design, pm.CV(4, holdout="rows", group=group))[0])


def test_a_series_that_is_the_second_factor():
    model = pm.lmm("y ~ x + z + (1 | item) + (1 | g)", DATA, correlation=pm.AR1("t"))
    assert is_whole(assign_folds(model._design, pm.CV(4))[0])
    with pytest.warns(pm.PenmixedWarning, match="splits the series of g"):
        assert is_whole(assign_folds(model._design, pm.CV(4, group="item"))[0], "item")


def test_one_series_is_cut_into_stretches():
    data = DATA.assign(t=np.random.default_rng(0).permutation(120))
    model = pm.lmm("y ~ x + z", data, correlation=pm.AR1("t"))
    folds = assign_folds(model._design, pm.CV(5))[0][data["t"].argsort()]
    assert np.count_nonzero(np.diff(folds)) < 10
    res = model.fit(criterion=pm.CV(3), n_steps=6)
    assert np.isfinite(res.predict_interval(data[:2], folds=3)).all(axis=None)
    assert model.multisplit(n_splits=2)["pvalue_adj"]["x"] < 0.01
