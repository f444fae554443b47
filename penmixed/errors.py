"""The package's errors and warnings, and helpers that word them."""

import difflib
import os
import sys
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Integral, Real
from types import FrameType
from typing import Any

_SILENT = ContextVar("silent", default=False)


class InputError(ValueError):
    """The formula, the data or an option cannot be used. The message gives cause and remedy."""


class PenmixedWarning(UserWarning):
    """The fit went through, but something about it deserves a look."""


class ConvergenceWarning(PenmixedWarning):
    """The solver stopped before the optimality conditions held."""


def caller_frame() -> tuple[FrameType, int]:
    """The user's own frame, however deep in the package we are, and its stack level."""
    package = os.path.dirname(__file__) + os.sep
    frame, level = sys._getframe(1), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    return frame, level


def warn(message: str, category: type[Warning] = PenmixedWarning) -> None:
    if not _SILENT.get():
        warnings.warn(message, category, stacklevel=caller_frame()[1])


@contextmanager
def silenced() -> Iterator[None]:
    """`warn` does nothing, in this thread alone. Python's filters are shared by all threads."""
    token = _SILENT.set(True)
    try:
        yield
    finally:
        _SILENT.reset(token)


def listing(items: Sequence[Any], limit: int = 5) -> str:
    shown = ", ".join(repr(item) for item in items[:limit])
    return shown if len(items) <= limit else f"{shown} and {len(items) - limit} more"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def close_name(name: str, known: Iterable[str]) -> str | None:
    by_folded = {candidate.casefold(): candidate for candidate in sorted(known)}
    # Among very short names, one letter makes another word.
    longer = [known for known in by_folded if len(known) > 2 or known == name.casefold()]
    nearest = difflib.get_close_matches(name.casefold(), longer, n=1, cutoff=0.74)
    return by_folded[nearest[0]] if nearest else None


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence that offers a close name, or else some that exist."""
    known = sorted(known)
    near = close_name(name, known)
    return f"Did you mean {near!r}?" if near else f"Choose from {listing(known, 8)}."


def require_choice(name: str, value: Any, choices: Sequence[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name}={value!r} is not known. Use one of {listing(choices, 10)}.")


def require_count(name: str, value: Any, minimum: int) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise InputError(f"{name} must be a whole number of at least {minimum}, not {value!r}.")


def require_between(name: str, value: Any, low: float, high: float) -> None:
    """Both ends are excluded."""
    if isinstance(value, bool) or not isinstance(value, Real) or not low < float(value) < high:
        bounds = f"above {low:g}" + ("" if high == float("inf") else f" and below {high:g}")
        raise InputError(f"{name} must be a number {bounds}, not {value!r}.")
