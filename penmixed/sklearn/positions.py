"""Which column of X is meant, when other estimators may have moved or dropped some."""

import inspect
import traceback
from numbers import Integral
from typing import Any

import pandas as pd
from sklearn.feature_selection import SelectorMixin

from penmixed.errors import InputError, counted, suggestion, warn

# Up to here, a column is more likely an indicator or a genotype than a grouping factor.
_FEW_LEVELS = 3


def running_selector() -> SelectorMixin | None:
    """The innermost of scikit-learn's selectors that is calling us.

    They fit and read an estimator just as a user does, so only the stack tells them apart.
    """
    for frame, _ in traceback.walk_stack(inspect.currentframe()):
        if frame.f_globals.get("__name__", "").startswith("sklearn."):
            caller = frame.f_locals.get("self")
            # Our estimators inherit methods from scikit-learn, but wrap no other estimator.
            if isinstance(caller, SelectorMixin) and hasattr(caller, "estimator"):
                return caller
    return None


def position(column: Any, names: list[str], *, named: bool) -> int:
    if isinstance(column, Integral) and -len(names) <= int(column) < len(names):
        return int(column) % len(names)
    if column in names:
        return names.index(column)
    hint = suggestion(str(column), names)
    if isinstance(column, str) and not named:
        hint = (
            "It has no column names: give a position. In a pipeline, "
            '`set_output(transform="pandas")` keeps the names.'
        )
    raise InputError(f"X has no column {column!r}. {hint}")


def doubt_labels(labels: pd.Series, column: Any) -> None:
    """A position is still valid after the groups have left it, so look at what is there."""
    levels = labels.dropna().drop_duplicates().infer_objects()
    if levels.dtype.kind not in "biuf":
        return
    if len(levels) <= _FEW_LEVELS:
        found = f"only {counted(len(levels), 'value')}"
    elif (levels % 1).any():
        found = "fractions"
    else:
        return
    warn(
        f"group_column={column!r} holds {found}, more like a predictor than like groups. Check "
        "that no earlier step moves, drops or changes that column. If it is the right one, give "
        "its name in a table, or pass it as `groups=`."
    )
