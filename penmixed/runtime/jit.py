"""The one way in which kernels are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar

import numba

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


def kernel(function: Function) -> Function:
    """Compile on first use, and cache on disk wherever numba finds a writable folder."""
    try:
        return numba.jit(nopython=True, cache=True, **_OPTIONS)(function)
    except RuntimeError:
        return numba.jit(nopython=True, **_OPTIONS)(function)
