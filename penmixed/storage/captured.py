"""The caller's objects that a formula uses, each pickled apart so that it cannot spoil the rest."""

import importlib
import pickle
import sys
from contextvars import ContextVar
from types import ModuleType
from typing import Any

import cloudpickle
import pandas as pd

from penmixed.errors import InputError
from penmixed.formula.expressions import Unavailable
from penmixed.storage.plain import dump_value, load_value

# Code that is stored by value runs only in the Python that compiled it, such as "cpython-312".
PYTHON = sys.implementation.cache_tag
# A function's globals may hold the very results that are being stored.
_UNDER_WAY: ContextVar[tuple[int, ...]] = ContextVar("under_way", default=())


class UnpicklableFormulaError(InputError, pickle.PicklingError):
    """The formula uses an object that pickle cannot store."""


def _by_value(value: Any) -> bytes | None:
    if not callable(value) or id(value) in _UNDER_WAY.get():
        return None
    token = _UNDER_WAY.set((*_UNDER_WAY.get(), id(value)))
    try:
        return cloudpickle.dumps(value, pickle.DEFAULT_PROTOCOL)
    except Exception:
        return None
    finally:
        _UNDER_WAY.reset(token)


def dump_captured(name: str, value: Any) -> Any:
    """A callable goes by value too, since a worker cannot import a notebook's function."""
    if isinstance(value, pd.Series | pd.DataFrame | pd.Index | pd.Timestamp | pd.Timedelta):
        return {"plain": dump_value(value)}
    if isinstance(value, ModuleType):
        return value.__name__
    if isinstance(value, Unavailable):
        return value.stored
    by_name, by_value = None, _by_value(value)
    try:
        by_name = pickle.dumps(value)
    except Exception as error:
        if by_value is None and id(value) not in _UNDER_WAY.get():
            raise UnpicklableFormulaError(
                f"The formula uses {name!r}, which cannot be pickled ({error}). Define it with "
                "`def` at the top level of a module, or add its values to the data as a column."
            ) from error
    both = {"by_name": by_name, "by_value": by_value, "python": PYTHON}
    return by_name if by_value in (None, by_name) else both


def _load_callable(by_name: bytes | None, by_value: bytes, python: str) -> Any:
    """The value comes first: here, the name may stand for another function."""
    try:
        if python != PYTHON:
            raise pickle.UnpicklingError(f"its code is for {python}, and this is {PYTHON}")
        return pickle.loads(by_value)
    except Exception:
        if by_name is None:
            raise
        return pickle.loads(by_name)


def load_captured(stored: Any) -> Any:
    if isinstance(stored, dict) and "by_value" not in stored:
        # Before format 3, cloudpickle was handed the object itself.
        return stored["object"] if "object" in stored else load_value(stored["plain"])
    try:
        if isinstance(stored, dict):
            return _load_callable(**stored)
        return importlib.import_module(stored) if isinstance(stored, str) else pickle.loads(stored)
    except Exception as error:
        return Unavailable(str(error), stored)
