"""A path on compressed rows is the path on the rows themselves."""

import numpy as np
import pytest

import penmixed as pm
from penmixed.solver import compression, prepared
from tests.support import assert_same_fit


def long_data():
    rng = np.random.default_rng(0)
    data = pm.datasets.simulate(
        n_groups=900, group_size=rng.choice([1, 5, 5, 9], 900), p=12, q=2, seed=0
    )
    data = data.assign(
        site=data["group"] % 7, w=rng.uniform(0.5, 2, len(data)), far=1e8 + data["x3"] ** 2
    )
    data["run"] = np.arange(len(data)) // 300 % 7  # each level has several long runs of rows
    return data.assign(once=np.sin(data["group"]), twin=data["x4"], y=data["y"] + data["site"] / 3)


@pytest.mark.parametrize(
    ("random", "options"),
    [
        ("(1 | group)", {}),
        ("(1 | group)", {"weights": "w"}),
        ("(1 + x2 | group)", {}),
        ("(1 | site/group)", {}),
        ("1", {}),
        ("(1 + x2 | run)", {"weights": "w"}),
    ],
)
def test_the_same_path(random, options, monkeypatch):
    model, sizes = pm.lmm(f"y ~ . - site - group - run - w + {random}", long_data(), **options), []

    def spy(problem):
        sizes.append(len((problem := compression.compressed(problem)).target))
        return problem

    monkeypatch.setattr(prepared, "compressed", spy)
    short = model.fit(n_steps=25), model.best_subset(max_selected=5)
    assert max(sizes) < (150 if random == "(1 | group)" and not options else 1900)
    monkeypatch.setattr(prepared, "compressed", lambda problem: problem)
    for ours, full in zip(
        short, (model.fit(n_steps=25), model.best_subset(max_selected=5)), strict=True
    ):
        np.testing.assert_allclose(ours.path.astype(float), full.path.astype(float), rtol=1e-6)
        assert_same_fit(ours, full, 1e-5)


def test_a_nearly_exact_fit_keeps_its_digits():
    data = long_data().assign(y=lambda d: 1e7 * d["x3"] + d["y"])
    model = pm.lmm("y ~ x2 + x3 + x4 + x5 + (1 | group)", data)
    assert model.fit().llf == pytest.approx(model.fit(lam=0).llf, abs=0.5)
