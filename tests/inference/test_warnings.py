"""debias() gives the warnings of the unpenalised fit that it rests on."""

import numpy as np
import pytest

import penmixed as pm
from tests.support import visits


@pytest.mark.parametrize("width", [0, 30])
def test_separation(width):
    rng, data = np.random.default_rng(0), visits()
    data["ill"] = rng.binomial(1, 0.3, 120)
    data["rare"] = data["ill"] * (np.arange(120) % 2)
    noise = {"candidates": rng.normal(size=(120, width))} if width else {}
    res = pm.glmm("ill ~ x + rare + (1 | g)", data, family="binomial", **noise).fit(n_steps=5)
    with pytest.warns(pm.PenmixedWarning, match="Separation: 'rare'"):
        assert "Separation" in res.debias("rare").attrs["notes"][0]


def test_a_variance_that_the_columns_leave_unidentified():
    data = visits().assign(site=lambda d: d["g"] % 4)
    res = pm.lmm("y ~ x + factor(site) + (1 | site)", data).best_subset()
    with pytest.warns(pm.PenmixedWarning, match="site is not identified"):
        res.debias("x")
