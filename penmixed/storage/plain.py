"""pandas indexes and the caller's objects as plain data."""

import importlib
import pickle
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from penmixed.errors import InputError
from penmixed.formula.expressions import Unavailable


class UnpicklableFormulaError(InputError, pickle.PicklingError):
    """The formula uses an object that pickle cannot store."""


def dump_index(index: pd.Index) -> dict[str, Any]:
    """pandas does not promise that its own pickles open in other versions."""
    state: dict[str, Any] = {"names": list(index.names)}
    if isinstance(index, pd.RangeIndex):
        return state | {"range": (index.start, index.stop, index.step)}
    if isinstance(index, pd.MultiIndex):
        codes = [np.array(part) for part in index.codes]
        return state | {"levels": [dump_index(level) for level in index.levels], "codes": codes}
    if isinstance(index, pd.CategoricalIndex):
        state |= {"categories": dump_index(index.categories), "ordered": index.ordered}
        return state | {"codes": np.array(index.codes)}
    if isinstance(index.dtype, np.dtype) and index.dtype.kind != "O":
        return state | {"values": index.to_numpy().copy(), "dtype": None}
    return state | {"values": index.tolist(), "dtype": str(index.dtype)}


def load_index(state: dict[str, Any]) -> pd.Index:
    if "range" in state:
        index = pd.RangeIndex(*state["range"])
    elif "levels" in state:
        index = pd.MultiIndex([load_index(level) for level in state["levels"]], state["codes"])
    elif "categories" in state:
        categories = load_index(state["categories"])
        index = pd.Index(pd.Categorical.from_codes(state["codes"], categories, state["ordered"]))
    else:
        try:
            index = pd.Index(state["values"], dtype=state["dtype"], tupleize_cols=False)
        except (TypeError, ValueError, ImportError, NotImplementedError):  # a dtype unknown here
            index = pd.Index(state["values"], tupleize_cols=False)
    return index.set_names(state["names"])


def dump_captured(name: str, value: Any) -> str | bytes:
    """A module by its name. Anything else is pickled apart, so that it cannot spoil the rest."""
    if isinstance(value, ModuleType):
        return value.__name__
    if isinstance(value, Unavailable):
        return value.stored
    try:
        return pickle.dumps(value)
    except Exception as error:
        raise UnpicklableFormulaError(
            f"The formula uses {name!r}, which cannot be pickled ({error}). Define it with `def` "
            "at the top level of a module, or add its values to the data as a column."
        ) from error


def load_captured(stored: str | bytes) -> Any:
    try:
        return importlib.import_module(stored) if isinstance(stored, str) else pickle.loads(stored)
    except Exception as error:
        return Unavailable(str(error), stored)
