"""The default choice beside a polygenic term, between a free variance and none."""

import pickle

import numpy as np
import pandas as pd
import pytest

import penmixed as pm
from penmixed.resampling.calibration import _repeated
from tests.support import assert_same_fit

FORMULA = "y ~ . - t + (1 | g)"


def study(n_effects: int, noise: float) -> pd.DataFrame:
    """Equal effects, none of which stands out beside the others."""
    rng, g = np.random.default_rng(0), np.arange(120) // 3
    x = rng.normal(size=(120, 150))
    y = x[:, :n_effects].sum(axis=1) / n_effects**0.5
    y += noise * (rng.normal(size=120) + 0.5 * rng.normal(size=40)[g])
    return pd.DataFrame(x).add_prefix("x").assign(y=y, g=g, t=np.arange(120) % 3)


@pytest.fixture(scope="module")
def hidden():
    data = study(20, 0.2)
    model = pm.lmm(FORMULA, data, polygenic=True)
    return data, model, model.fit(n_steps=30)


def test_columns_that_the_small_effects_hide_are_found(hidden):
    data, model, res = hidden
    plain, free = pm.lmm(FORMULA, data).fit(n_steps=30), model.fit(n_steps=30, criterion="ebic")
    assert {f"x{j}" for j in range(20)} <= set(res.selected)
    assert free.polygenic.any() and not res.polygenic.any() and res.bic < free.bic - 40
    for ours, theirs in [(res, plain), (res.at(3), plain.at(3))]:
        np.testing.assert_allclose(ours.params, theirs.params)
        np.testing.assert_allclose(ours.predict(data), theirs.predict(data))
    np.testing.assert_allclose(res.path["llf"], plain.path["llf"])
    assert "held at zero" in str(res.summary()) and "held at zero" not in str(free.summary())


def test_a_pickle_repeats_the_selection(hidden):
    _, model, res = hidden
    stored = pickle.loads(pickle.dumps(res))
    assert_same_fit(stored, res, 1e-12)
    assert str(stored.summary()) == str(res.summary())
    design, space, fit = model._design, model._spec.space, stored._fit
    for position in (fit.chosen, 3):
        step = _repeated(design, design, space, fit, position)
        assert step.extras.tolist() == [0.0]
        np.testing.assert_allclose(step.coef, fit.steps[position].coef, atol=1e-4)


def test_many_small_effects_keep_their_variance():
    model = pm.lmm(FORMULA, study(150, 1.0), polygenic=True)
    res = model.fit(n_steps=30)
    assert res.polygenic.any()
    pd.testing.assert_frame_equal(res.path, model.fit(n_steps=30, criterion="ebic").path)
