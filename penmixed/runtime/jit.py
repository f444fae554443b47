"""The one way in which kernels are compiled."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

import numba
from numba.core.caching import FunctionCache, NullCache

from penmixed.runtime import progress

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered so that they vectorise; NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {
    "fastmath": {"reassoc", "contract"},
    "error_model": "numpy",
    "nogil": True,
    "no_cfunc_wrapper": True,
    # Kernels never allocate. Without reference counting they compile and run faster.
    "_nrt": False,
}


class _NoCache(NullCache):
    def load_overload(self, *arguments: Any) -> None:
        if progress.WANTED.get():
            progress.announce_compilation()


class _ForgivingCache(FunctionCache):
    """A cache that is damaged, full or unwritable costs a compilation, never the fit."""

    def load_overload(self, *arguments: Any) -> Any:
        try:
            loaded = super().load_overload(*arguments)
        except Exception:
            with suppress(Exception):
                self.flush()  # so that the next process finds a sound one
            loaded = None
        if loaded is None:
            _NoCache().load_overload()
        return loaded

    def save_overload(self, *arguments: Any) -> None:
        with suppress(Exception):
            super().save_overload(*arguments)


def kernel(function: Function) -> Function:
    """Compile on first use, and cache on disk wherever numba finds a writable folder."""
    compiled = numba.jit(nopython=True, **_OPTIONS)(function)
    compiled._cache = _NoCache()
    with suppress(RuntimeError, OSError):
        compiled._cache = _ForgivingCache(function)
    return compiled
