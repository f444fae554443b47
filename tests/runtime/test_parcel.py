"""Views of memory maps in real worker processes."""

import os
from functools import partial

import numpy as np
import pandas as pd
import pytest

import penmixed as pm
from penmixed.runtime.parallel import run_tasks
from penmixed.runtime.parcel import _packed

VALUES = np.random.default_rng(0).normal(size=(40, 30))


def mapped(path, values=VALUES, mode="r"):
    np.save(path, values)
    return np.load(path, mmap_mode=mode)


def test_every_view_arrives_intact(tmp_path):
    views = []
    for order in "CF":
        whole = mapped(tmp_path / f"{order}.npy", np.asarray(VALUES, order=order))
        shared = [whole, whole.T, whole[3:].T, whole[::-1], whole.T[::-2, 1:], np.asarray(whole).T]
        assert all(isinstance(_packed(view)[0], np.memmap) for view in shared)
        views += [*shared, whole[:, 4], whole[:0], pd.DataFrame(whole, copy=False)]
    records = np.rec.fromarrays([VALUES.astype("i1"), VALUES])
    changed, replaced, gone = (mapped(tmp_path / f"{k}.npy", mode="c") for k in range(3))
    changed[5] = 0
    views += [mapped(tmp_path / "records.npy", records)["f1"], changed, replaced, gone]
    if os.name == "posix":
        np.save(tmp_path / "other.npy", -VALUES)
        os.replace(tmp_path / "other.npy", tmp_path / "1.npy")
        os.remove(tmp_path / "2.npy")
    read = partial(lambda views, k: np.asarray(views[k]).tolist(), views)
    outcomes = run_tasks(read, range(len(views)), n_jobs=2, label="", progress=False)
    assert outcomes == [np.asarray(view).tolist() for view in views]


@pytest.mark.filterwarnings("ignore:.*still falling")
def test_transposed_candidates_give_the_same_scores(tmp_path):
    data = pd.DataFrame({"g": np.arange(30) // 3, "y": 3 * VALUES[7] + VALUES[0]})
    models = (
        pm.lmm("y ~ (1 | g)", data, candidates=values[1:].T)
        for values in (VALUES, mapped(tmp_path / "values.npy"))
    )
    alone, spread = (
        model.fit(criterion=pm.CV(2), n_steps=8, n_jobs=n).path for n, model in enumerate(models, 1)
    )
    pd.testing.assert_frame_equal(alone, spread, check_exact=True)
