"""Exposures with and without their log."""

import warnings

import numpy as np
import pytest

import penmixed as pm
from penmixed.response.laplace import Laplace
from tests.support import visits


def exposed(low, high, seed=0, by_group=False):
    rng, data = np.random.default_rng(seed), visits()
    days = rng.uniform(low, high, 120)[data["g"] if by_group else slice(None)]
    rate = np.exp(0.5 * data["x"] + 0.5 * rng.normal(size=20)[data["g"]]) * 10 / high
    return data.assign(days=days, logged=np.log(days), k=rng.poisson(days * rate))


@pytest.mark.parametrize(("low", "high"), [(0.01, 1), (1, 8), (5, 200)])
def test_an_exposure_without_its_log_is_pointed_out(low, high):
    model = pm.glmm("k ~ x + offset(days) + (1 | g)", exposed(low, high), family="poisson")
    with pytest.warns(pm.PenmixedWarning, match=r"offset\(log\(days\)\)"):
        res = model.fit(lam=0)
    assert "exposure" in str(res.summary())


@pytest.mark.parametrize("by_group", [False, True])
def test_a_column_of_logs_is_not(by_group):
    for seed in range(10):
        data = exposed(1, 50, seed, by_group)
        assert pm.glmm("k ~ x + offset(logged) + (1 | g)", data, family="poisson").fit(lam=0)


@pytest.mark.parametrize("family", ["poisson", "negbinomial"])
def test_a_wild_offset_is_given_up_early(family, monkeypatch):
    calls, mode = [], Laplace.mode
    monkeypatch.setattr(Laplace, "mode", lambda *given: calls.append(1) or mode(*given))
    model = pm.glmm("k ~ x + z + offset(days) + (1 | g)", exposed(5, 20_000), family=family)
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        assert not model.fit().converged
    assert "offset(log(days))" in str(seen[0].message) and len(calls) < 5000
    with pytest.raises(pm.InputError, match="needs its log"):
        model.best_subset()
