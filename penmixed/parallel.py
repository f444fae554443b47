"""Threads and processes: BLAS limits, and independent tasks through joblib."""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from numbers import Integral
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from penmixed.errors import InputError
from penmixed.progress import Progress

Task = TypeVar("Task")
Outcome = TypeVar("Outcome")

_lock = threading.Lock()
_holders = 0
_limiter: Any = None


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


def is_small(matrix: np.ndarray) -> bool:
    """Whether waking BLAS threads would cost more than they give."""
    return matrix.size < 4_000_000


@contextmanager
def single_blas_thread(wanted: bool = True) -> Iterator[None]:
    """The limit is process-wide, so the last thread to leave is the one that lifts it."""
    global _holders, _limiter
    if not wanted:
        yield
        return
    with _lock:
        if _holders == 0:
            _limiter = _controller().limit(limits=1, user_api="blas")
        _holders += 1
    try:
        yield
    finally:
        with _lock:
            _holders -= 1
            if _holders == 0:
                _limiter.restore_original_limits()


def _run(function: Callable[[Task], Outcome], task: Task) -> Outcome:
    # One thread everywhere: no oversubscription, and the same rounding for any n_jobs.
    with single_blas_thread():
        return function(task)


def check_n_jobs(n_jobs: Any) -> None:
    if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise InputError(f"n_jobs must be None, a count or -1 for all cores, not {n_jobs!r}.")


def run_tasks(
    function: Callable[[Task], Outcome],
    tasks: Sequence[Task],
    *,
    n_jobs: int | None,
    label: str,
    progress: bool,
) -> list[Outcome]:
    """Outcomes in the tasks' order, on whichever back end joblib is configured with."""
    import joblib

    check_n_jobs(n_jobs)
    calls = (joblib.delayed(_run)(function, task) for task in tasks)
    # The kernels are compiled for writable arrays; copy-on-write maps count as such.
    try:
        runner = joblib.Parallel(n_jobs=n_jobs, mmap_mode="c", return_as="generator")
    except ValueError:  # the back end can only return everything at once
        runner = joblib.Parallel(n_jobs=n_jobs, mmap_mode="c")
    outcomes = []
    with Progress(label, len(tasks), progress) as bar:
        for outcome in runner(calls):
            outcomes.append(outcome)
            bar.advance()
    return outcomes
