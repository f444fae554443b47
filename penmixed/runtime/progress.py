"""A progress bar that appears only once the work has proved long."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any, Self

DELAY_SECONDS = 2.0
# The `progress` of the fit under way, for work that is too deep down to be handed it.
WANTED: ContextVar[bool | None] = ContextVar("progress", default=None)


@contextmanager
def wanting(progress: bool) -> Iterator[None]:
    token = WANTED.set(progress)
    try:
        yield
    finally:
        WANTED.reset(token)


@cache
def announce_compilation() -> None:
    if sys.stderr is not None:
        print("penmixed is compiling its solver, which takes some seconds, once.", file=sys.stderr)


class Progress:
    def __init__(self, label: str, total: int, enabled: bool) -> None:
        self._label, self._total, self._enabled = label, total, enabled and sys.stderr is not None
        self._done, self._started = 0, 0.0
        self._bar: Any = None

    def advance(self) -> None:
        self._done += 1
        if self._done == 1:
            # The first unit may include compiling or starting workers, which says nothing.
            self._started = time.monotonic()
        elif self._bar is not None:
            self._bar.total = max(self._total, self._done)
            self._bar.update()
        elif self._enabled and time.monotonic() - self._started > DELAY_SECONDS:
            # The text bar: tqdm.auto warns in a notebook that lacks ipywidgets.
            from tqdm import tqdm

            self._bar = tqdm(desc=self._label, total=self._total, initial=self._done, leave=False)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()
