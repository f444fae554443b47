"""Python expressions inside a formula, such as np.log(x), C(a) or poly(x, 2)."""

import ast
import builtins
import re
from collections import ChainMap
from collections.abc import Callable, Container, Mapping
from dataclasses import dataclass
from functools import cache, partial
from itertools import count
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from penmixed.errors import InputError, caller_frame, suggestion
from penmixed.formula.scanner import BACKTICKED, STRING, unquote

_REWRITTEN = re.compile(rf"{BACKTICKED}|{STRING}|\^|\n")
_ALIAS = re.compile(r"_backticked_(\d+)_")
CATEGORICAL_FUNCTIONS = ("C", "factor", "as_factor")


@dataclass(frozen=True)
class Code:
    text: str  # normalised, so that spacing does not tell two terms apart
    function: str | None  # the name of the outermost call
    categorical_column: str | None  # x, for C(x, ...)


class Categorized(NamedTuple):
    """What C(...) evaluates to."""

    values: Any
    contrasts: Any
    levels: Any


class Unavailable(NamedTuple):
    """Stands for an object of the caller's that could not be unpickled."""

    reason: str
    stored: str | bytes


def _tree(text: str) -> tuple[ast.Expression, list[str]]:
    """Backticked names become aliases, and R's ^ a power."""
    quoted: list[str] = []

    def rewrite(match: re.Match[str]) -> str:
        found = match.group()
        if found[0] != "`":
            return {"^": "**", "\n": " "}.get(found, found)
        quoted.append(found)
        return f"_backticked_{len(quoted) - 1}_"

    source = _REWRITTEN.sub(rewrite, re.sub(r"^as\.factor\(", "as_factor(", text))
    return ast.parse(source, mode="eval"), quoted


def _dotted(node: ast.AST, quoted: list[str]) -> str | None:
    """The name that a node spells, taking Sepal.Length for one name as R does."""
    if isinstance(node, ast.Name):
        alias = _ALIAS.fullmatch(node.id)
        return unquote(quoted[int(alias.group(1))]) if alias else node.id
    if isinstance(node, ast.Attribute) and (owner := _dotted(node.value, quoted)):
        return f"{owner}.{node.attr}"
    return None


def parse_code(text: str) -> Code:
    tree, quoted = _tree(text)
    call = tree.body if isinstance(tree.body, ast.Call) else None
    function = _dotted(call.func, quoted) if call else None
    column = None
    if call and function in CATEGORICAL_FUNCTIONS and call.args:
        column = _dotted(call.args[0], quoted)
    normalised = _ALIAS.sub(lambda alias: quoted[int(alias.group(1))], ast.unparse(tree))
    return Code(normalised, function, column)


class _Binder(ast.NodeTransformer):
    """Finds the columns that an expression reads, and gives them safe names."""

    def __init__(self, text: str, known: Container[str]) -> None:
        tree, self._quoted = _tree(text)
        self._known = known
        self.aliases: dict[str, str] = {}
        self.other_names: set[str] = set()
        self.tree = ast.fix_missing_locations(self.visit(tree))

    def _bound(self, name: str) -> ast.Name:
        return ast.Name(self.aliases.setdefault(name, f"_column_{len(self.aliases)}_"), ast.Load())

    def visit_Call(self, node: ast.Call) -> ast.AST:
        function = node.func
        if isinstance(function, ast.Name):
            if function.id == "Q" and node.args and isinstance(node.args[0], ast.Constant):
                return self._bound(str(node.args[0].value))
            # In C(C), only the argument is the column.
            self.other_names.add(function.id)
        elif isinstance(function, ast.Attribute) and _dotted(function.value, self._quoted) == "np":
            self.other_names.add("np")
        else:
            node.func = self.visit(function)
        node.args = [self.visit(argument) for argument in node.args]
        node.keywords = [self.visit(keyword) for keyword in node.keywords]
        return node

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        name = _dotted(node, self._quoted)
        return self._bound(name) if name and name in self._known else self.generic_visit(node)

    def visit_Name(self, node: ast.Name) -> ast.AST:
        name = str(_dotted(node, self._quoted))
        if isinstance(node.ctx, ast.Load) and (name in self._known or name != node.id):
            return self._bound(name)
        self.other_names.add(name)
        return node


def columns_in(code: Code, known: Container[str]) -> list[str]:
    return list(_Binder(code.text, known).aliases)


def caller_namespace() -> Mapping[str, Any]:
    """The names visible where the user called into the package."""
    frame, _ = caller_frame()
    return ChainMap(frame.f_locals, frame.f_globals)


def captured_by(code: Code, known: Container[str], namespace: Mapping[str, Any]) -> dict[str, Any]:
    """The caller's objects that the expression uses."""
    captured = {}
    for name in _Binder(code.text, known).other_names:
        if name not in namespace or name in (*CATEGORICAL_FUNCTIONS, "I", "offset"):
            continue
        # A notebook's `scale = 2` or `import logging as log` must not hide the transform.
        if not callable(_transforms().get(name)) or callable(namespace[name]):
            captured[name] = namespace[name]
    return captured


def _categorize(values: Any, contrasts: Any = None, *, levels: Any = None) -> Categorized:
    return Categorized(values, contrasts, levels)


@cache
def _transforms() -> dict[str, Any]:
    from formulaic.transforms import TRANSFORMS

    return {
        **TRANSFORMS,
        **{name: getattr(np, name) for name in ("sqrt", "log1p", "sin", "cos", "pi")},
        **dict.fromkeys(CATEGORICAL_FUNCTIONS, _categorize),
        "offset": lambda values: values,
        "TRUE": True,
        "FALSE": False,
    }


def evaluate(
    text: str,
    columns: Mapping[str, pd.Series],
    captured: Mapping[str, Any],
    states: list[dict[str, Any]],
    known: list[str],
) -> Any:
    """`states` holds what transforms such as scale(x) learn, one entry for each call in turn."""
    binder, turn = _Binder(text, columns), count()

    def with_state(transform: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        if (index := next(turn)) == len(states):
            states.append({})
        return transform(*args, _state=states[index], **kwargs)

    scope = {alias: columns[name] for name, alias in binder.aliases.items()}
    available = ChainMap(dict(captured), _transforms(), vars(builtins))
    for name in binder.other_names & available.keys():
        scope[name] = value = available[name]
        if isinstance(value, Unavailable):
            raise InputError(
                f"The term {text} needs {name!r}, which could not be unpickled ({value.reason}). "
                "Define or import it, then load the results again."
            )
        if getattr(value, "__is_stateful_transform__", False):
            scope[name] = partial(with_state, value)
    try:
        with np.errstate(all="ignore"):
            return eval(compile(binder.tree, "<formula>", "eval"), scope)
    except Exception as error:
        if isinstance(error, NameError) and error.name in binder.other_names:
            hint = suggestion(error.name, [*known, *_transforms()])
            message = f"{error.name!r} in {text} is neither a column nor a defined name. {hint}"
            raise InputError(message) from None
        raise InputError(f"The term {text} failed with {type(error).__name__}: {error}") from error
