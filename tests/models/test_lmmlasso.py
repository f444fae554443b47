import json

import numpy as np
import pandas as pd
import pytest

import penmixed as pm
from tests.support import REFERENCE

FITS = json.loads((REFERENCE / "lmmlasso" / "lmmlasso.json").read_text())


@pytest.mark.parametrize("fit", FITS, ids=lambda fit: f"{fit['data']}-{fit['lam']}")
def test_matches_lmmlasso(fit):
    data = pd.read_csv(REFERENCE / "lmmlasso" / fit["data"])
    res = pm.lmm(fit["formula"], data).fit(lam=fit["lam"])
    assert res.lam == fit["lam"]
    assert res.fixef(nonzero=True).to_dict() == pytest.approx(fit["fixef"], abs=1e-3)
    assert res.scale == pytest.approx(fit["scale"], abs=1e-3)
    np.testing.assert_allclose(res.cov_re, fit["cov_re"], rtol=0, atol=1e-3)
    np.testing.assert_allclose(res.random_effects[1], fit["ranef_of_group_1"], rtol=0, atol=1e-3)
    assert (res.llf, res.bic) == pytest.approx((fit["llf"], fit["bic"]), abs=0.01)
