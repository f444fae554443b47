"""Lassos that run together on whitened columns give what each gives in the data's own rows."""

import numpy as np
import pandas as pd
import pytest

import penmixed as pm
from penmixed.inference import lassos, nodewise
from tests.support import small

FORMULA = "y ~ . - t - w + (1 | group)"
NOISE = 4 * np.random.default_rng(0).logistic(size=120)  # or the columns separate the levels
MODELS = {
    "weights": lambda data: pm.lmm(FORMULA, data, weights="w"),
    "AR1": lambda data: pm.lmm(FORMULA, data, correlation=pm.AR1("t")),
    "ordinal": lambda data: pm.glmm(
        FORMULA, data.assign(y=pd.qcut(data["y"] + NOISE, 3)), family="ordinal"
    ),
}


@pytest.mark.filterwarnings("ignore::penmixed.PenmixedWarning")
@pytest.mark.parametrize("name", MODELS)
@pytest.mark.slow
def test_both_frames_and_both_solvers_agree(name, monkeypatch):
    data = small(p=70, q=1, rho=0.8).assign(twin=lambda d: 1 - d["x30"], flat=1.0)
    data = data.assign(t=np.arange(120) % 6, w=np.geomspace(0.01, 100, 120))
    res = MODELS[name](data).fit()
    together = res.debias()
    assert together["se"][["x30", "twin", "flat"]].isna().all()
    assert together["se"].isna().sum() == 3
    monkeypatch.setattr(nodewise, "_MAX_WHITENED_ROWS", 0)
    monkeypatch.setattr(nodewise, "_BATCH", 7)
    monkeypatch.setattr(lassos, "_MAX_PIVOTED", 0)
    pd.testing.assert_frame_equal(together, res.debias(), rtol=1e-7, atol=1e-9)
