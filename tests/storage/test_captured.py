"""The caller's functions in a pickle."""

import pickle
import sys
import threading

import cloudpickle
import numpy as np
import pytest

import penmixed as pm
from penmixed import storage
from penmixed.storage import captured, states

DATA = pm.datasets.simulate(n_groups=10, p=4, q=1, seed=0)


def cubed(values):
    return values**3


def fit_with(function):
    return pm.lmm("y ~ function(x3)", DATA).fit(lam=0)


@pytest.fixture
def notebook(monkeypatch):
    """Defines `bend` in a fresh `__main__`, as a notebook's cell does."""
    main = type(sys)("__main__")
    monkeypatch.setitem(sys.modules, "__main__", main)

    def define(body):
        exec(f"def bend(values):\n    return {body}", vars(main))
        return main

    return define


def assert_predicts(stored, res):
    np.testing.assert_allclose(pickle.loads(stored).predict(DATA), res.fittedvalues)


def test_an_importable_function_goes_by_name(monkeypatch):
    res = fit_with(cubed)
    stored = pickle.dumps(res)
    assert_predicts(stored, res)
    monkeypatch.delitem(globals(), "cubed")
    orphan = pickle.loads(stored)
    assert orphan.params.equals(res.params)
    with pytest.raises(pm.InputError, match="'function'.*Define or import it"):
        orphan.predict(DATA)


@pytest.mark.parametrize("pickler", [pickle, cloudpickle])
def test_a_lambda_is_stored_whoever_pickles(pickler):
    res = fit_with(lambda values: values**3)
    assert_predicts(pickler.dumps(res), res)


def test_a_namesake_does_not_replace_the_function(notebook):
    res = fit_with(notebook("values**3").bend)
    stored = pickle.dumps(res)
    notebook("values**2")
    assert_predicts(stored, res)


def test_another_python_falls_back_on_the_name(notebook, monkeypatch):
    res = fit_with(notebook("values**3").bend)
    stored = pickle.dumps(res)
    redefined = notebook("values * values * values").bend
    monkeypatch.setattr(captured, "PYTHON", "another")
    assert pickle.loads(stored)._recipe.captured["function"] is redefined


def test_another_python_hands_on_the_code_that_it_cannot_run(monkeypatch):
    res = fit_with(lambda values: values**3)
    stored = pickle.dumps(res)
    with monkeypatch.context() as patch:
        patch.setattr(captured, "PYTHON", "another")
        orphan = pickle.loads(stored)
        with pytest.raises(pm.InputError, match="and this is another"):
            orphan.predict(DATA)
        stored = pickle.dumps(orphan)
    assert_predicts(stored, res)


def test_a_function_that_holds_a_lock_needs_a_name(notebook):
    main = notebook("lock and values**3")
    lock = main.lock = threading.Lock()
    res = fit_with(main.bend)
    assert_predicts(pickle.dumps(res), res)
    with pytest.raises(pickle.PicklingError, match="'function'.*top level"):
        pickle.dumps(fit_with(lambda values: lock and values**3))


def test_a_function_may_refer_to_its_own_results():
    held = []
    res = fit_with(lambda values: values**3 + 0 * len(held))
    alone = len(pickle.dumps(res))
    held.append(res)
    stored = pickle.dumps(res)
    assert len(stored) < 3 * alone
    assert_predicts(stored, res)


def test_format_2_as_cloudpickle_wrote_it():
    res = fit_with(cubed)
    state = states.dump("PenalizedLMM", res.model)
    state["recipe"]["captured"] = {"function": {"object": cubed}}
    refitted = storage.restore(2, "PenalizedLMM", state).fit(lam=0)
    np.testing.assert_allclose(refitted.predict(DATA), res.fittedvalues)
