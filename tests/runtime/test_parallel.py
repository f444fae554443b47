import joblib
import pandas as pd
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import penmixed as pm
from penmixed.runtime.parallel import run_tasks
from tests.support import FORMULA, small

DATA = small(p=70)


def everything(**options):
    model = pm.lmm(FORMULA, DATA)
    return [
        model.fit(criterion=pm.CV(3), n_steps=20, **options).path,
        model.fit().debias(**options),
        model.multisplit(n_splits=3, **options),
        model.stability_selection(n_subsamples=4, **options).frequencies.to_frame(),
        pm.screen_random_effects("y ~ x2 + x3 + x4", DATA, groups="group", **options).table,
    ]


@pytest.fixture(scope="module")
def serial():
    return everything()


def assert_identical(tables, expected):
    for table, other in zip(tables, expected, strict=True):
        pd.testing.assert_frame_equal(table, other, check_exact=True)


@pytest.mark.parametrize("backend", ["loky", "threading"])
@pytest.mark.slow
def test_results_do_not_depend_on_the_workers(serial, backend):
    with joblib.parallel_config(backend=backend):
        assert_identical(everything(n_jobs=2), serial)


@pytest.mark.slow
def test_a_dask_cluster_needs_no_change_of_code(serial):
    from distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster):
        with joblib.parallel_config(backend="dask"):
            assert_identical(everything(), serial)
        assert cluster.scheduler.n_tasks > 0


def test_large_designs_reach_workers_as_memory_maps():
    model = pm.lmm(FORMULA, small(p=1500))
    paths = [model.fit(criterion=pm.CV(2, one_se=True), n_steps=30, n_jobs=n).path for n in (1, 2)]
    assert_identical(paths[:1], paths[1:])


def blas_threads(_=None):
    return max(pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas")


def test_tasks_get_one_blas_thread_and_the_limit_is_lifted():
    with threadpool_limits(2, "blas"), joblib.parallel_config(backend="threading"):
        before = blas_threads()
        assert run_tasks(blas_threads, range(6), n_jobs=2, label="", progress=False) == [1] * 6
        pm.lmm(FORMULA, DATA).fit()
        assert blas_threads() == before
