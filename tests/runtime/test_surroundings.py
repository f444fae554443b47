"""Consoles, LaTeX, caches, threads, worker processes and stored labels."""

import io
import pickle
import shutil
import subprocess
import sys
import threading

import numpy as np
import pandas as pd
import pytest
import threadpoolctl

import penmixed as pm
from penmixed.runtime import parallel, progress
from tests.support import FORMULA, small, visits
from tests.support.pickles import PlainUnpickler
from tests.support.processes import python

DATA = visits()


def test_text_survives_a_windows_console(monkeypatch):
    assert pm.lmm(FORMULA, small()).fit().summary().as_text().isascii()
    console = io.TextIOWrapper(io.BytesIO(), encoding="cp1252", write_through=True)
    monkeypatch.setattr(sys, "stdout", console)
    print(pm.lmm("y ~ .", DATA.rename(columns={"x": "TNF-α"})).fit().summary())
    assert rb"TNF-\u03b1" in console.buffer.getvalue()


def test_progress_needs_no_stderr(monkeypatch):
    monkeypatch.setattr(sys, "stderr", None)
    monkeypatch.setattr(progress, "DELAY_SECONDS", 0.0)
    assert pm.lmm(FORMULA, small()).fit().converged


def long_greek_summary():
    names = {"x2": "TNF-α", "x3": "age≥65 & 5%", "x4": "Größe_é", "x5": "年齢", "x6": "Δλ²"}
    data = small(n_groups=40, p=100).rename(columns=names)
    return pm.lmm("y ~ . + (1 | group)", data).fit(lam=0).summary()


def test_latex_is_ascii_and_splits_long_tables():
    latex = long_greek_summary().as_latex()
    assert latex.isascii() and r"TNF-$\alpha$" in latex and latex.count(r"\begin{tabular}") == 5


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_latex_compiles(tmp_path):
    body = long_greek_summary().as_latex()
    (tmp_path / "s.tex").write_text(
        rf"\documentclass{{article}}\begin{{document}}{body}\end{{document}}"
    )
    command = ["pdflatex", "-halt-on-error", "s.tex"]
    log = subprocess.run(command, cwd=tmp_path, check=True, capture_output=True).stdout
    assert rb"Overfull \vbox" not in log


@pytest.mark.slow
def test_a_damaged_cache_costs_only_a_compilation(tmp_path):
    script = "import penmixed as pm; print(pm.lmm('y ~ x2', pm.datasets.simulate()))"
    expected = python("-c", script, cwd=tmp_path, NUMBA_CACHE_DIR=str(tmp_path))
    files = list(tmp_path.rglob("*.nb?"))
    assert files
    for file in files:
        file.write_bytes(b"damaged")
    assert python("-c", script, cwd=tmp_path, NUMBA_CACHE_DIR=str(tmp_path)) == expected
    assert b"damaged" not in [file.read_bytes() for file in tmp_path.rglob("*.nbi")]


def test_fits_that_overlap_restore_the_blas_limit():
    def limits():
        return {
            each["num_threads"] for each in parallel._controller().select(user_api="blas").info()
        }

    entered, leave = threading.Event(), threading.Event()

    def other_fit():
        with parallel.single_blas_thread():
            entered.set()
            leave.wait()

    with threadpoolctl.threadpool_limits(2):
        before, thread = limits(), threading.Thread(target=other_fit)
        with parallel.single_blas_thread():
            thread.start()
            entered.wait()
            during = limits()
        leave.set()
        thread.join()
        assert (during, limits()) == ({1}, before)


@pytest.mark.slow
def test_a_local_function_reaches_a_worker():
    import joblib

    def cubed(values):
        return values**3

    res = pm.lmm("y ~ cubed(x)", DATA).fit(lam=0)
    [predicted] = joblib.Parallel(2)([joblib.delayed(res.predict)(DATA)])
    np.testing.assert_allclose(predicted, res.fittedvalues)


DAYS = pd.Timestamp("2020-01-01", tz="Europe/Zurich") + pd.to_timedelta(DATA["g"], "D")


@pytest.mark.parametrize(
    "labels",
    [
        DAYS,
        DAYS.astype(object),
        DAYS.dt.tz_localize(None).dt.to_period("D"),
        pd.to_timedelta(DATA["g"], "D").astype(object),
        pd.cut(DATA["g"], 10),
    ],
    ids=["zoned", "objects", "periods", "durations", "intervals"],
)
def test_pickles_hold_no_class_of_pandas(labels):
    data = DATA.assign(g=labels).set_axis(pd.Index([pd.NA, *labels[1:]], dtype=object))
    res = pm.lmm("y ~ x + (1 | g)", data).fit(lam=0)
    stored = PlainUnpickler(io.BytesIO(pickle.dumps(res))).load()
    assert stored.ranef()["g"].index.tolist() == res.ranef()["g"].index.tolist()
    assert stored.resid.index[1:].tolist() == data.index[1:].tolist()
    np.testing.assert_allclose(stored.predict(data), res.fittedvalues)


def test_accessors_are_built_once_and_cannot_be_changed():
    res = pm.lmm("y ~ x + (1 | g)", DATA).fit(lam=0)
    effects, first = res.random_effects, res.random_effects[0].iloc[0]
    assert res.random_effects is effects
    for table in (effects[0], dict(effects)[0], res.ranef()["g"], res.params):
        table.iloc[0] = 99.0
    assert res.random_effects[0].iloc[0] == first == res.ranef()["g"].iloc[0, 0]
    del effects[0]
    assert len(res.random_effects) == 20 and res.params.iloc[0] != 99
