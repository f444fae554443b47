"""A known matrix of unrelated families gives the same fit whether it is held sparse or dense."""

import numpy as np
import pandas as pd
import pytest

import penmixed as pm
from penmixed.covariance import spectrum
from tests.support.covariances import ONCE, A, simulated


@pytest.mark.filterwarnings("ignore::penmixed.PenmixedWarning")
@pytest.mark.parametrize(
    ("name", "rest"),
    [("row", "(1 | h)"), ("row", "(1 + x0 | h)"), ("g", "(1 | h)"), ("g", "1")],
)
def test_sparse_and_dense_agree(name, rest, monkeypatch):
    matrix = {"row": ONCE, "g": A}[name].copy()
    matrix.iloc[7], matrix.iloc[:, 7] = 0.0, 0.0  # a family of one, and of no variance
    family = np.arange(len(matrix)) % 5
    options = {"relmat": {name: matrix * np.equal.outer(family, family)}, "weights": "w"}
    formula, data = f"y ~ x0 + x1 + x2 + (1 | {name}) + {rest}", simulated(12)
    dense = pm.lmm(formula, data, **options).fit(0)
    monkeypatch.setattr(spectrum, "_MIN_SPARSE_CELLS", 0)
    monkeypatch.setattr(spectrum, "_MAX_FILL", 1.0)
    sparse = pm.lmm(formula, data, **options).fit(0)
    assert sparse.llf == pytest.approx(dense.llf, abs=1e-8)
    pd.testing.assert_series_equal(sparse.fittedvalues, dense.fittedvalues, atol=1e-7)
    pd.testing.assert_frame_equal(sparse.debias(), dense.debias(), rtol=1e-6)
