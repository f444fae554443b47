"""A small version of benchmarks/replication.py."""

import numpy as np
import pytest

import penmixed as pm
from benchmarks import published, replication, studies
from benchmarks.common import over_seeds


@pytest.mark.slow
def test_the_papers_estimates():
    """One design, with the paper's own number of draws."""
    design = "H1"
    outcomes = over_seeds(lambda seed: replication.estimate(design, seed), 100, 1)
    for k, method in enumerate(["lmmLasso", "lmmadLasso"]):
        cells = replication.compare(design, method, np.array([outcome[k] for outcome in outcomes]))
        assert all(agree for _, _, agree in cells), cells


@pytest.mark.slow
def test_the_papers_prediction_error():
    errors = np.mean(over_seeds(lambda seed: replication.predict("P1", 1, seed), 5, 1), axis=0)
    np.testing.assert_allclose(errors, published.PREDICTION["P1", 1], rtol=0.2)


@pytest.mark.slow
def test_scad_and_mcp_with_ebic_recover_the_true_set():
    def recovers(seed):
        data, formula, effects, _ = studies.paper("H1", seed)
        model = pm.lmm(formula, data)
        fits = [model.fit(), *(model.fit(penalty=p, criterion="ebic") for p in ("scad", "mcp"))]
        return [{"x2", *res.selected} == set(effects) for res in fits]

    found = np.mean(over_seeds(recovers, 20, 1), axis=0)
    assert min(found[-2:]) >= 0.9 > found[0]
