"""Threads and processes: BLAS limits, and independent tasks through joblib."""

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from numbers import Integral
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

from penmixed.errors import InputError
from penmixed.runtime.parcel import Parcel
from penmixed.runtime.progress import Progress, wanting

Task = TypeVar("Task")
Outcome = TypeVar("Outcome")


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


def is_small(matrix: Any) -> bool:
    """Whether waking BLAS threads would cost more than they give."""
    return matrix.size < 4_000_000


_LIMITING = threading.Lock()


@contextmanager
def single_blas_thread(wanted: bool = True) -> Iterator[None]:
    """The limit is process-wide, so whoever sets it lifts it, and others leave it alone."""
    if not wanted or not _LIMITING.acquire(blocking=False):
        yield
        return
    try:
        with _controller().limit(limits=1, user_api="blas"):
            yield
    finally:
        _LIMITING.release()


def in_threads(function: Callable[[Task], Outcome], tasks: Sequence[Task]) -> Iterator[Outcome]:
    """For the blocks of a pass over X: in order, on as many threads as BLAS is allowed."""
    count = 1
    if len(tasks) > 1:
        count = max(
            (blas["num_threads"] for blas in _controller().select(user_api="blas").info()),
            default=1,
        )
    if count == 1:
        yield from map(function, tasks)
        return
    with single_blas_thread(), ThreadPoolExecutor(count) as pool:
        # A few at a time, so that outcomes do not pile up and Ctrl-C is heard.
        for first in range(0, len(tasks), 4 * count):
            yield from pool.map(function, tasks[first : first + 4 * count])


def spans(count: int, width: int) -> list[slice]:
    return [
        slice(first, min(first + max(width, 1), count)) for first in range(0, count, max(width, 1))
    ]


def _run(function: Callable[[Task], Outcome], task: Task) -> Outcome:
    # One thread everywhere: no oversubscription, and the same rounding for any n_jobs.
    with single_blas_thread(), wanting(False):
        return function(task)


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

    parcel = Parcel(function)
    calls = (joblib.delayed(_run)(parcel, task) for task in tasks)
    # The kernels are compiled for writable arrays; copy-on-write maps count as such.
    try:
        runner = joblib.Parallel(n_jobs=n_jobs, mmap_mode="c", return_as="generator")
    except ValueError:  # the back end can only return everything at once
        runner = joblib.Parallel(n_jobs=n_jobs, mmap_mode="c")
    outcomes = []
    # Limited here too, so that it is not set and lifted for every task.
    with single_blas_thread(), wanting(progress), Progress(label, len(tasks)) as bar:
        for outcome in runner(calls):
            outcomes.append(outcome)
            bar.advance()
    return outcomes


@dataclass(frozen=True)
class Workers:
    """The user's `n_jobs` and `progress`, on their way to whatever has tasks to run."""

    n_jobs: int | None = None
    progress: bool = False

    def __post_init__(self) -> None:
        if self.n_jobs is not None and (not isinstance(self.n_jobs, Integral) or self.n_jobs == 0):
            raise InputError(
                f"n_jobs must be None, a count or -1 for all cores, not {self.n_jobs!r}."
            )

    def run(
        self, function: Callable[[Task], Outcome], tasks: Sequence[Task], label: str
    ) -> list[Outcome]:
        return run_tasks(function, tasks, n_jobs=self.n_jobs, label=label, progress=self.progress)
