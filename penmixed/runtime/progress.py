"""One progress bar for one call, which appears only once the work has proved long."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache, wraps
from typing import Any, ParamSpec, Self, TypeVar

DELAY_SECONDS = 2.0

P = ParamSpec("P")
T = TypeVar("T")


class _Bar:
    """Shows a call's stages in turn. A stage that repeats the last one's label extends it."""

    def __init__(self, enabled: bool) -> None:
        self._enabled = bool(enabled) and sys.stderr is not None
        self.stage: Progress | None = None
        self._label, self._done, self._total = "", 0, 0
        self._started: float | None = None
        self._drawn: Any = None
        self._is_stale = False

    def __bool__(self) -> bool:
        return self._enabled

    def begin(self, stage: "Progress", label: str, total: int) -> None:
        if label != self._label:
            self._label, self._done, self._is_stale = label, 0, True
        self.stage, self._total = stage, self._done + total

    def advance(self, count: int) -> None:
        self._done += count
        if self._started is None:
            # The first unit may include compiling or starting workers, which says nothing.
            self._started = time.monotonic()
        elif self._drawn is not None:
            self._drawn.total = max(self._total, self._done)
            if self._is_stale:
                self._drawn.set_description(self._label, refresh=False)
                self._drawn.initial, self._is_stale = 0, False
                self._drawn.reset()
            self._drawn.update(self._done - self._drawn.n)
        elif time.monotonic() - self._started > DELAY_SECONDS:
            # The text bar: tqdm.auto warns in a notebook that lacks ipywidgets.
            from tqdm import tqdm

            total, self._is_stale = max(self._total, self._done), False
            self._drawn = tqdm(
                desc=self._label, total=total, initial=self._done, leave=False, miniters=0
            )

    def close(self) -> None:
        if self._drawn is not None:
            self._drawn.close()


# The bar of the call under way, for work that is too deep down to be handed it. False if hidden.
WANTED: ContextVar[_Bar | None] = ContextVar("bar", default=None)


@contextmanager
def wanting(progress: bool) -> Iterator[None]:
    """The stages inside share a bar. Inside another such block, this can only hide that one's."""
    if progress and WANTED.get() is not None:
        yield
        return
    token = WANTED.set(bar := _Bar(progress))
    try:
        yield
    finally:
        WANTED.reset(token)
        bar.close()


def one_bar(function: Callable[P, T]) -> Callable[P, T]:
    """For an entry point with several stages, and the keyword `progress=True`."""

    @wraps(function)
    def wrapper(*arguments: P.args, **options: P.kwargs) -> T:
        with wanting(bool(options.get("progress", True))):
            return function(*arguments, **options)

    return wrapper


@cache
def announce_compilation() -> None:
    if sys.stderr is not None:
        print("penmixed is compiling its solver, which takes some seconds, once.", file=sys.stderr)


class Progress:
    """A stage of the work. It shows only inside `wanting`, so that it can be switched off."""

    def __init__(self, label: str, total: int, enabled: bool = True) -> None:
        self._label, self._total, bar = label, total, WANTED.get()
        self._bar = bar if enabled and bar else None

    def advance(self) -> None:
        if self._bar is not None:
            # A stage within another only keeps the clock running.
            self._bar.advance(int(self._bar.stage is self))

    def __enter__(self) -> Self:
        if self._bar is not None and self._bar.stage is None:
            self._bar.begin(self, self._label, self._total)
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None and self._bar.stage is self:
            self._bar.stage = None
