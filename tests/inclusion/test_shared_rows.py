"""The chains take the same steps whether or not their Gram rows share a part over θ."""

import numpy as np
import pandas as pd
import pytest

import penmixed as pm
from penmixed.inclusion import posterior, shared_rows
from tests.support import small


@pytest.mark.filterwarnings("ignore::penmixed.PenmixedWarning")
@pytest.mark.parametrize("random", ["(1 | group)", "(1 + x2 | group) + (1 | site)"])
def test_shared_and_separate_rows_agree(random, monkeypatch):
    data = small(p=30, rho=0.8).assign(site=np.arange(120) % 7, w=np.geomspace(0.1, 10, 120))
    model, made = pm.lmm(f"y ~ . - w - site + {random}", data, weights="w"), []

    def recorded(problem):
        made.append(shared_rows.shared_by_all(problem))
        return made[-1]

    monkeypatch.setattr(posterior, "shared_by_all", recorded)
    shared = model.inclusion(n_draws=100).probabilities
    assert made[0].row.cache_info().hits
    monkeypatch.setattr(posterior, "shared_by_all", lambda problem: None)
    pd.testing.assert_series_equal(shared, model.inclusion(n_draws=100).probabilities, rtol=1e-8)
