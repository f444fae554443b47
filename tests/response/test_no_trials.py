"""A binomial row with no trials says nothing, however the response is written."""

import numpy as np
import pytest

import penmixed as pm
from tests.support import visits

DATA = visits().assign(n=lambda data: data["t"] - 1)
DATA["s"] = np.random.default_rng(0).binomial(DATA["n"], 1 / (1 + np.exp(-DATA["x"])))
DATA["share"] = DATA["s"] / DATA["n"]


@pytest.mark.parametrize("weights", ["n", DATA["n"].to_numpy()], ids=["column", "array"])
@pytest.mark.parametrize("response", ["share", "I(s / n)", "I(share.fillna(0))"])
def test_proportions(response, weights):
    res = pm.glmm(f"{response} ~ x", DATA, family="binomial", weights=weights).fit(lam=0)
    kept = pm.glmm("cbind(s, n - s) ~ x", DATA[DATA["n"] > 0], family="binomial").fit(lam=0)
    assert res.nobs == 100 and res.llf == pytest.approx(kept.llf)


def test_other_weights_of_zero_are_refused():
    with pytest.raises(pm.InputError, match="must be positive"):
        pm.glmm("s ~ x", DATA, family="poisson", weights="n")
