"""The one way in which kernels are compiled."""

import gc
import hashlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache, IndexDataCacheFile, NullCache

from penmixed.runtime import progress

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered so that they vectorise; NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {
    "fastmath": {"reassoc", "contract"},
    "error_model": "numpy",
    "nogil": True,
    "no_cfunc_wrapper": True,
    "no_rewrites": True,  # they are for array expressions, and kernels have only loops
    # Kernels never allocate. Without reference counting they compile and run faster.
    "_nrt": False,
}


def _digest_of_kernels() -> str:
    """Of this file and of every file with a kernel, since a kernel contains those that it calls."""
    own, digest = Path(__file__), hashlib.sha256()
    for path in sorted(own.parents[1].rglob("*.py")):
        with suppress(OSError):  # an editor's lock file, say
            if b"@kernel" in (source := path.read_bytes()) or path == own:
                digest.update(source)
    return digest.hexdigest()[:12]


# Taken at import: after a later upgrade, the files are no longer the code that this process runs.
_DIGEST = _digest_of_kernels()


class _NoCache(NullCache):
    def load_overload(self, *arguments: Any) -> None:
        if progress.WANTED.get():
            progress.announce_compilation()


class _ForgivingCache(FunctionCache):
    """A cache that is damaged, full or unwritable costs a compilation, never the fit."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        # In the name, not the stamp: numba writes a new index before it replaces the old code.
        name, stamp = f"{self._impl.filename_base}.{_DIGEST}", self._impl.locator.get_source_stamp()
        self._cache_file = IndexDataCacheFile(self.cache_path, name, stamp)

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


def _without_collection(compile_: Callable[..., Any]) -> Callable[..., Any]:
    """The compiler makes millions of objects, and the garbage collector keeps visiting them."""

    def paused(*arguments: Any) -> Any:
        was_on = gc.isenabled()
        gc.disable()
        try:
            return compile_(*arguments)
        finally:
            if was_on:
                gc.enable()

    return paused


def kernel(function: Function) -> Function:
    """Compile on first use, and cache on disk wherever numba finds a writable folder."""
    compiled = numba.jit(nopython=True, **_OPTIONS)(function)
    if compiled is function:  # NUMBA_DISABLE_JIT
        return function
    compiled._cache, compiled.compile = _NoCache(), _without_collection(compiled.compile)
    with suppress(RuntimeError, OSError):
        compiled._cache = _ForgivingCache(function)
    return compiled


def same_types(compiled: Function) -> Function:
    """Skip numba's look at the arguments' types, which for a record outlasts a small kernel.

    Nothing then checks them: every call must pass C-contiguous arrays of the first call's types.
    """
    entry = None

    def call(*arguments: Any) -> Any:
        nonlocal entry
        if entry is None:
            entry = cast(Any, compiled).compile(tuple(map(numba.typeof, arguments)))
        return entry(*arguments)

    return cast(Function, call) if hasattr(compiled, "compile") else compiled  # NUMBA_DISABLE_JIT
