"""Timers for Python calls, new processes and R, and a race between them."""

import os
import shutil
import subprocess
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from statistics import median
from typing import Any

import pandas as pd

PEERS = Path(__file__).with_name("peers.R")
ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")

Timer = Callable[[], float]


def call(work: Callable[[], Any], *, warm: bool = True) -> Timer:
    def timer() -> float:
        start = time.perf_counter()
        work()
        return time.perf_counter() - start

    if warm:
        work()
    return timer


def process(code: str, *, warm: bool = True, **environment: str) -> Timer:
    command, variables = [sys.executable, "-c", code], os.environ | ONE_THREAD | environment
    return call(lambda: subprocess.run(command, env=variables, check=True), warm=warm)


def race(timers: list[Timer], repeats: int) -> list[float]:
    """Median seconds. The runs alternate, so that a busy moment slows all sides alike."""
    rounds = [[timer() for timer in timers] for _ in range(repeats)]
    return [median(times) for times in zip(*rounds, strict=True)]


def peak_bytes(work: Callable[[], Any]) -> int:
    """The kernels never allocate, so NumPy's and Python's allocations are the whole."""
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def _rscript(package: str) -> str:
    """RSCRIPT_COXME, say, names another installation of R for that package."""
    return os.environ.get(f"RSCRIPT_{package.upper()}", "Rscript")


@cache
def has_r(package: str) -> bool:
    if shutil.which(_rscript(package)) is None:
        return False
    load = subprocess.run([_rscript(package), "-e", f"library({package})"], capture_output=True)
    return load.returncode == 0


@contextmanager
def r_peer(peer: str, data: pd.DataFrame, *arguments: str) -> Iterator[tuple[Timer, list[float]]]:
    """A timer that R runs on its own clock, and the list of the values that the runs return."""
    with tempfile.TemporaryDirectory() as folder:
        if peer == "glmnet":  # text would take longer than the fits
            file = Path(folder, f"{len(data)}.doubles")
            data.to_numpy(float).T.tofile(file)
        else:
            data.to_csv(file := Path(folder, "data.csv"), index=False)
        command = [_rscript(peer), str(PEERS), peer, str(file), *arguments]
        pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        with subprocess.Popen(command, text=True, env=os.environ | ONE_THREAD, **pipes) as r:
            values: list[float] = []

            def timer() -> float:
                print(file=r.stdin, flush=True)
                seconds, value = map(float, r.stdout.readline().split())
                values.append(value)
                return seconds

            r.stdout.readline()
            yield timer, values


def lme4_data(name: str) -> pd.DataFrame:
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "data.csv")
        subprocess.run(["Rscript", str(PEERS), "export", str(file), name], check=True)
        return pd.read_csv(file)
