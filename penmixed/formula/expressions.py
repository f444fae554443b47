"""Evaluating an expression of a formula, such as np.log(x), C(a) or poly(x, 2), on all rows."""

import builtins
import inspect
import operator
from collections import ChainMap
from collections.abc import Callable, Container, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from penmixed.errors import InputError, caller_frame, close_name, listing, warn
from penmixed.formula.binding import Binder, Recall
from penmixed.formula.code import Code
from penmixed.formula.factors import Categorized, factor
from penmixed.formula.functions import known_names
from penmixed.formula.vectors import comparable
from penmixed.tables.table import Table

_RESERVED = ("C", "factor", "as_factor", "I", "offset", "_center", "_scale", "_in_")
_COMPARISONS = {"Lt": "lt", "LtE": "le", "Gt": "gt", "GtE": "ge", "Eq": "eq", "NotEq": "ne"}


class Unavailable(NamedTuple):
    """Stands for an object of the caller's that could not be unpickled."""

    reason: str
    stored: Any


def columns_in(code: Code, known: Container[str]) -> list[str]:
    return list(Binder(code.source, known).aliases)


def caller_namespace() -> Mapping[str, Any]:
    """The names visible where the user called into the package."""
    frame, _ = caller_frame()
    scopes, code, outer = [frame.f_locals], frame.f_code, frame.f_back
    # A comprehension or an inner function has a frame of its own, with only the outer names that
    # its Python code uses. The others are in the frame that defined it, if that is still running.
    while outer is not None and code.co_name != "<module>":
        if any(constant is code for constant in outer.f_code.co_consts):
            if code.co_name.startswith("<") or outer.f_code.co_flags & inspect.CO_OPTIMIZED:
                scopes.append(outer.f_locals)
            code = outer.f_code
        outer = outer.f_back
    return ChainMap(*scopes, frame.f_globals)


def captured_by(code: Code, known: Container[str], namespace: Mapping[str, Any]) -> dict[str, Any]:
    """The caller's objects that the expression uses."""
    binder = Binder(code.source, known)
    # A notebook's `scale = 2` or `import logging as log` must not hide the transform.
    called = {name for name in binder.functions if callable(namespace.get(name))}
    names = (binder.values | called - set(_RESERVED)) & namespace.keys()
    return {name: _own_copy(namespace[name]) for name in sorted(names)}


def _own_copy(value: Any) -> Any:
    if not isinstance(value, pd.Series | np.ndarray):
        return value
    is_small = (
        isinstance(value.dtype, np.dtype) and value.dtype.kind in "iu" and value.dtype.itemsize < 8
    )
    return value.astype(np.int64) if is_small else value.copy()


@dataclass
class Memory:
    """What an expression learns from the training rows."""

    states: list[dict[str, Any]] = field(default_factory=list)  # of each transform in turn
    statistics: dict[int, Any] = field(default_factory=dict)  # such as mean(x), by their number
    aligned: list[int] = field(default_factory=list)  # the caller's Series that go by row
    numbers_equal_text: bool | None = True  # 1 == "1"; None in a fit from before format 3


class Evaluation:
    """Rows are known by position. `learn_from` marks the rows of the fit, and is None after it."""

    def __init__(
        self, label: str, index: pd.Index, memory: Memory, learn_from: np.ndarray | None
    ) -> None:
        self._label, self._index, self._memory, self._learn_from = label, index, memory, learn_from
        self._turn = 0
        self.undefined = np.zeros(len(index), dtype=bool)  # a missing value went into a condition
        self.past_range = np.zeros(len(index), dtype=bool)
        self.learned_from_rows = False

    def run(
        self, binder: Binder, columns: Mapping[str, pd.Series], captured: Mapping[str, Any]
    ) -> Any:
        helpers = ("number", "compare", "logic", "not", "statistic", "outside")
        scope = {f"_{name}_": getattr(self, f"_{name}") for name in helpers}
        scope |= {alias: columns[name] for name, alias in binder.aliases.items()}
        known = ChainMap(known_names(), vars(builtins))
        stateful = set()
        for name in sorted(binder.values | binder.functions):
            own = captured.get(name)
            if isinstance(own, Unavailable):
                raise InputError(
                    f"The term {self._label} needs {name!r}, which could not be unpickled "
                    f"({own.reason}). Define or import it, then load the results again."
                )
            if name in captured or name in known:
                scope[name] = captured[name] if name in captured else known[name]
            if name in binder.functions and (callable(own) or name in known):
                function = own if callable(own) and name not in _RESERVED else known[name]
                scope[f"_function_{name}"] = self._with_state(function)
                if scope[f"_function_{name}"] is not function:
                    stateful.add(f"_function_{name}")
        tree = Recall(self._memory.statistics, stateful).visit(binder.tree)
        try:
            with np.errstate(all="ignore"):
                return eval(compile(tree, "<formula>", "eval"), scope)
        except InputError:
            raise
        except Exception as error:
            name = str(getattr(error, "name", "")).removeprefix("_function_")
            if isinstance(error, NameError) and name in binder.values | binder.functions:
                raise UnknownName(name, name in binder.functions) from None
            raise InputError(
                f"The term {self._label} failed with {type(error).__name__}: {error}"
            ) from error

    def _state(self) -> dict[str, Any]:
        if self._turn == len(self._memory.states):
            self._memory.states.append({})
        self._turn += 1
        return self._memory.states[self._turn - 1]

    def _with_state(self, function: Any) -> Any:
        if function is factor:
            return partial(factor, _new_state=self._state)
        if getattr(function, "remembers", False):
            return lambda *args, **options: function(*args, _state=self._state(), **options)
        stateful = getattr(function, "__is_stateful_transform__", False)
        return partial(self._transform, function) if stateful else function

    def _transform(self, transform: Callable[..., Any], x: Any, *args: Any, **options: Any) -> Any:
        """It learns from the rows of the fit, and is then applied to all."""
        apply = partial(transform, _state=(state := self._state()), **options)
        if np.ndim(x) not in (1, 2) or len(x) != len(self._index):
            return apply(x, *args)
        x = np.array(self.in_order(x), dtype=float)
        missing = np.isnan(x).reshape(len(x), -1).any(axis=1)
        if self._learn_from is not None:
            self.learned_from_rows = True
            if not (usable := self._learn_from & ~missing).all():
                apply(x[usable], *args)
                # A row that is dropped anyway must not make a spline refuse the whole column.
                if options.get("extrapolation") == "raise":
                    missing = ~usable
        x[missing] = x[missing.argmin() if self._learn_from is None else usable.argmax()]
        result = apply(x, *args)
        if getattr(transform, "has_range", False):
            self.past_range |= ~missing & ((x < state["lower_bound"]) | (x > state["upper_bound"]))
        if type(result) is np.ndarray and result.ndim == 1:
            return pd.Series(result).mask(missing)
        self.undefined |= missing
        return result

    def in_order(self, value: Any) -> Any:
        """Sorting, or rolling within groups, hands the rows back in another order."""
        if not isinstance(value, pd.Series | pd.DataFrame) or len(value) != len(self._index):
            return value
        positions, index = pd.RangeIndex(len(value)), value.index.get_level_values(-1)
        if index.equals(positions) or value.index.equals(self._index):
            return value.set_axis(positions)
        if index.dtype.kind in "iu" and index.sort_values().equals(positions):
            return value.set_axis(index).sort_index().set_axis(positions)
        return self._aligned(value, "its value")

    def _aligned(self, value: Any, text: str) -> Any:
        if not value.index.equals(self._index):
            absent = self._index[~self._index.isin(value.index)].tolist()
            if absent or not value.index.is_unique:
                problem = f"lacks {listing(absent, 3)}" if absent else "has duplicates"
                raise InputError(
                    f"In {self._label}, the index of {text} does not fit the data's: it {problem}. "
                    "Add it to the data as a column, or use .to_numpy() to pair rows by position."
                )
            value = value.loc[self._index]
        return value.reset_index(drop=True)

    def _outside(self, number: int, value: Any, text: str, by_row: bool) -> Any:
        """A function's argument that does not fit the rows is a table to look things up in."""
        if not isinstance(value, pd.Series | pd.DataFrame):
            return value
        if self._learn_from is not None:
            fits = len(value) == len(self._index) or self._index.isin(value.index).all()
            if by_row or fits:
                self._memory.aligned.append(number)
        return self._aligned(value, text) if number in self._memory.aligned else value

    def _statistic(self, number: int, value: Any) -> Any:
        if self._learn_from is None:
            return self._memory.statistics.get(number, value)
        if isinstance(value, np.ndarray | list) and np.ndim(value) == 1:
            if len(value) < min(len(self._index), 101):
                self._memory.statistics[number] = value
        elif np.isscalar(value) or isinstance(value, pd.Timestamp | pd.Timedelta):
            self._memory.statistics[number] = value
        return value

    def _number(self, value: Any) -> Any:
        """Conditions count as 0 and 1, and small integers cannot wrap."""
        value = self.in_order(value)
        dtype = getattr(value, "dtype", None)
        if dtype is None or dtype.kind not in "biu" or isinstance(dtype, pd.CategoricalDtype):
            return value
        return value.astype(np.int64 if isinstance(dtype, np.dtype) else "Int64")

    def _condition(self, exact: bool, truth: Any, missing: Any) -> Any:
        if np.shape(truth) != self.undefined.shape:
            return truth
        truth = pd.Series(truth).to_numpy(dtype=bool, na_value=False)
        missing = np.broadcast_to(np.asarray(missing), truth.shape)
        if exact:
            return (
                pd.Series(np.where(missing, np.nan, truth)) if missing.any() else pd.Series(truth)
            )
        self.undefined |= missing
        return pd.Series(truth)

    def _compare(self, exact: bool, names: str, *operands: Any) -> Any:
        truth, missing = True, False
        as_in_r = self._memory.numbers_equal_text
        if as_in_r:
            operands = tuple(v.values if isinstance(v, Categorized) else v for v in operands)
        operands = tuple(map(self.in_order, operands))
        for name, left, right in zip(names.split(), operands, operands[1:], strict=False):
            if as_in_r and name in ("Eq", "NotEq"):
                left, right = comparable(left, right)
            truth = truth & getattr(operator, _COMPARISONS[name])(left, right)
            missing = missing | np.asarray(pd.isna(left)) | np.asarray(pd.isna(right))
        return self._condition(exact, truth, missing)

    def _logic(self, exact: bool, both: bool, left: Any, right: Any) -> Any:
        left, right = (np.asarray(self.in_order(side)) for side in (left, right))
        if (
            left.dtype.kind in "iu"
            and right.dtype.kind in "iu"
            and max(left.max(), right.max()) > 1
        ):
            is_mask = both and left.ndim != right.ndim  # flags & 4 would be pointless in R
            if not is_mask and self._learn_from is not None:
                warn(
                    f"In {self._label}, & and | combine the bits of two integers, where R "
                    "would ask whether they are zero. For that, write (a != 0) & (b != 0)."
                )
            return left & right if both else left | right  # flags in the bits of an integer
        left, right = left.astype(float), right.astype(float)
        decided = (left == 0) | (right == 0) if both else (abs(left) > 0) | (abs(right) > 0)
        return self._condition(exact, decided != both, ~decided & np.isnan(left + right))

    def _not(self, exact: bool, value: Any) -> Any:
        value = np.asarray(self.in_order(value), dtype=float)
        return self._condition(exact, value == 0, np.isnan(value))


class UnknownName(InputError):
    def __init__(self, name: str, is_function: bool) -> None:
        self.name, self.is_function = name, is_function

    def explained(self, label: str, table: Table) -> InputError:
        functions = [name.replace("as_", "as.") for name in known_names() if name[0] != "_"]
        near = close_name(self.name, functions if self.is_function else table.names)
        hint = f"Did you mean {near!r}?" if near else "Define or import it, or check its spelling."
        if not self.is_function:
            hint = table.misreading(self.name) or hint
        return InputError(
            f"{self.name!r} in {label} is neither a column nor a defined name. {hint}"
        )
