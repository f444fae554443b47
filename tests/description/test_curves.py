"""The lines of plot_fit against predictions."""

import numpy as np
import pytest

import penmixed as pm
from tests.support import visits
from tests.support.covariances import simulated


def assert_follows_predictions(res, data, name):
    """Up to the level, which the other columns set."""
    [line] = [line for line in res.plot_fit(name).axes[0].lines if line.get_label() == "population"]
    rows = data.iloc[[0] * len(line.get_xdata())].assign(**{name: line.get_xdata()})
    assert np.ptp(line.get_ydata() - res.predict(rows, random=False)) < 1e-8


@pytest.mark.parametrize("name", ["x1", "x2"])
def test_the_polygenic_coefficient(name):
    data = simulated(25)
    res = pm.lmm("y ~ . - h - row - t - w + (1 | g)", data, polygenic=True).fit(n_steps=10)
    assert res.polygenic[name] and ("x1" in res.selected) > ("x2" in res.selected)
    assert_follows_predictions(res, data, name)


@pytest.mark.parametrize(
    "terms",
    [
        "x + t + offset(2 * t)",
        "x + offset(t)",
        "x + offset(log(t))",
        "t + offset(z)",
        "t + offset(log(t)) + offset(z)",
    ],
)
def test_offsets(terms):
    data = visits()
    assert_follows_predictions(pm.lmm(f"y ~ {terms} + (1 | g)", data).fit(lam=0), data, "t")
