"""inclusion() against exact enumeration with an explicit n × n covariance."""

import math
import pickle
from itertools import product

import numpy as np
import pytest

import penmixed as pm
from penmixed.inclusion import chains as inclusion
from penmixed.inclusion import kernels, posterior, sampler
from tests.support import small, visits


def correlated():
    rng = np.random.default_rng(3)
    data = small(n_groups=10, group_size=4, p=9, q=1, beta=[1, 0.5, 0.3, 0, 0.2], rho=0.8)
    return data.assign(x9=rng.normal(size=11)[data["group"]])


def exact(data, ratios):
    x, y, n = data.iloc[:, 2:].to_numpy(), data["y"].to_numpy(), len(data)
    same = data["group"].to_numpy()[:, None] == data["group"].to_numpy()
    contrasts = np.linalg.svd(np.ones((1, n)))[2][1:]
    x, y, models = contrasts @ x, contrasts @ y, np.array(list(product([0, 1], repeat=8)))
    logs = []
    for ratio, g in product(ratios, posterior.G_GRID):
        h = contrasts @ (np.eye(n) + ratio * same) @ contrasts.T
        variances = g / (x * np.linalg.solve(h, x)).sum(axis=0)
        v = h + (x * (models * variances)[:, None]) @ x.T
        quadratic = np.linalg.solve(v, y[None, :, None])[..., 0] @ y
        df = round(posterior.POWER * (n - 1))
        logdet = np.linalg.slogdet(v)[1] - (1 - df / (n - 1)) * np.linalg.slogdet(h)[1]
        logs.append(-(logdet + df * np.log(quadratic)) / 2)
    prior = [posterior.SIZE_DECAY**k / math.comb(8, k) for k in models.sum(axis=1)]
    weights = np.exp(logs - np.max(logs)).sum(axis=0) * prior
    return models, weights / weights.sum()


@pytest.mark.parametrize("pool", [400, 3])
@pytest.mark.slow
def test_against_enumeration(pool, monkeypatch):
    grids = []

    def recorded(*arguments):
        grids.append(posterior.theta_grid(*arguments))
        return grids[0]

    monkeypatch.setattr(inclusion, "theta_grid", recorded)
    monkeypatch.setattr(sampler, "_POOL", pool)
    data = correlated()
    # Four chains estimate the error too roughly for the bounds below.
    found = pm.lmm("y ~ . + (1 | group)", data).inclusion(level=0.8, n_chains=16, progress=False)
    models, weights = exact(data, [theta.values[0] for theta in grids[0]])
    assert ((weights @ models > 0.2) & (weights @ models < 0.8)).any()
    # Columns outside the pool get a fortieth of the moves, so allow for the Monte Carlo error.
    assert found.errors.max() < (0.01 if pool > 8 else 0.03)
    assert (abs(found.probabilities - weights @ models) < 0.005 + 4 * found.errors.max()).all()
    assert found.sets and found.converged
    for names, coverage in zip(found.sets, found.coverage, strict=True):
        holds = models[:, data.columns[2:].isin(names)].any(axis=1)
        assert coverage == pytest.approx(weights @ holds, abs=0.03) and coverage >= 0.8


def test_duplicates_share_a_probability_and_a_set():
    data = small(p=30).assign(twin=lambda d: 5 - 2 * d["x4"], flat=1.0)
    found = pm.lmm("y ~ . + (1 + x2 | group)", data).inclusion(n_draws=200)
    assert sorted(found.sets) == [["x3"], ["x4", "twin"], ["x5"]]
    np.testing.assert_allclose(
        found.probabilities[["x4", "twin", "flat"]], [0.5, 0.5, 0], atol=1e-6
    )
    assert "x2" not in found.probabilities
    again = pickle.loads(pickle.dumps(found))
    assert str(again.summary()) == str(found.summary()) and "x4, twin" in str(again.summary())
    assert len(again.plot().axes[0].get_legend().texts) == 3


@pytest.mark.slow
def test_the_seed_decides_and_n_jobs_does_not():
    model = pm.lmm("y ~ . + (1 | group)", correlated())
    first, second, other = (
        model.inclusion(n_draws=300, progress=False, **options).probabilities
        for options in ({}, {"n_jobs": 2}, {"seed": 1})
    )
    assert first.equals(second) and not first.equals(other)


def test_chains_that_disagree_are_noticed(monkeypatch):
    def stuck(densities, n_draws, task):
        column = 1 + task[1].spawn_key[0]
        return sampler.Chain(np.eye(len(densities.prior.copies))[column], [(column,)] * n_draws)

    monkeypatch.setattr(inclusion, "_chain", stuck)
    with pytest.warns(pm.ConvergenceWarning, match="disagree about 'x2'"):
        found = pm.lmm("y ~ . + (1 | group)", correlated()).inclusion()
    assert not found.converged and "disagree" in str(found.summary())


@pytest.mark.parametrize("between", [False, True])
@pytest.mark.parametrize("size", [1e2, 1e5])
def test_a_huge_effect_is_as_good_as_unpenalised(size, between):
    data = visits()
    data["huge"] = np.random.default_rng(1).normal(size=120)[data["g"] if between else slice(None)]
    data["y"] += size * data["huge"] - 1.4 * data["x"]
    found, expected = (
        pm.lmm("y ~ . + (1 | g)", data, unpenalized=names).inclusion(n_draws=200).probabilities
        for names in ([], ["huge"])
    )
    assert found["huge"] > 0.999 and expected["x"] > 0.95
    np.testing.assert_allclose(found[["x", "t"]], expected[["x", "t"]], atol=0.02)


def test_a_huge_effect_shares_its_probability_with_a_near_twin():
    data = small(p=60)  # among a few columns, the prior would as soon hold both twins
    data["twin"] = data["x9"] + 5e-5 * np.random.default_rng(1).normal(size=120)
    data["y"] += 1000 * data["x9"]
    found = pm.lmm("y ~ . + (1 + x2 | group)", data).inclusion(n_draws=200)
    assert {"x9", "twin"} in map(set, found.sets) and ["x3"] in found.sets


@pytest.mark.parametrize("df", [24, 25])
def test_an_updated_factor_gives_the_moves_of_a_fresh_one(df):
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(12, 30)) + rng.normal(size=30), rng.normal(size=30)
    gram, uniforms = x @ x.T, rng.random((300, 2))
    columns = np.array([1.04 * gram.diagonal(), x @ y, np.append(0.0, np.full(11, 2.0))])
    model = gram, np.arange(12), columns, y @ y, df, np.ones(13)

    def run(stride):
        members, tally = np.arange(13), np.zeros(12)
        draws, size = np.zeros((300, 14), np.int64), 3
        for first in range(0, 300, stride):
            own, scratch = slice(first, first + stride), (np.empty((17, 12)), np.empty(13))
            kernels.gibbs_moves(*model, members, size, uniforms[own], *scratch, tally, draws[own])
            size = int(draws[own][-1, 0])
        return tally, draws

    (tally, draws), (fresh_tally, fresh_draws) = run(300), run(1)
    np.testing.assert_array_equal(draws, fresh_draws)
    np.testing.assert_allclose(tally, fresh_tally, rtol=1e-10)
    assert tally[0] == 300 and np.ptp(draws[:, 0]) > 3
