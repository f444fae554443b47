"""Linear hypotheses Lβ = v, from text or from numbers."""

import ast
import re
from typing import Any

import numpy as np
import pandas as pd

from penmixed.errors import InputError, listing, warn

_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"


def read_hypotheses(given: Any, names: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """L, with a column for each name, and v."""
    if isinstance(given, list | tuple) and given and all(isinstance(each, str) for each in given):
        given = ", ".join(given)
    matrix, values = _parsed(given, names) if isinstance(given, str) else _numbers(given, names)
    if matrix.shape[1:] != (len(names),) or not len(matrix) or not matrix.any(axis=1).all():
        raise InputError(
            f"Each contrast needs {len(names)} numbers, not all zero, for {listing(names)}."
        )
    if len(values) not in (1, len(matrix)):
        raise InputError(f"Give one value for each contrast: {len(matrix)}, not {len(values)}.")
    if not (np.isfinite(matrix).all() and np.isfinite(values).all()):
        raise InputError("The numbers in a hypothesis must be finite.")
    return matrix, np.broadcast_to(values, len(matrix))


def require_consistent(matrix: np.ndarray, values: np.ndarray) -> None:
    """A row that follows from others must have the value that follows from theirs."""
    # Neither the unit of a row nor that of a column may decide what follows from what.
    sizes = np.abs(matrix).max(axis=1)
    matrix, values = matrix / sizes[:, None], values / sizes
    matrix = matrix[:, matrix.any(axis=0)]
    matrix = matrix / np.abs(matrix).max(axis=0)
    if np.linalg.matrix_rank(matrix, tol=1e-8) == len(matrix):
        return
    for k in range(1, len(matrix)):
        weights = np.linalg.lstsq(matrix[:k].T, matrix[k], rcond=1e-12)[0]
        weights[np.abs(weights) < 1e-12] = 0
        if np.abs(weights @ matrix[:k] - matrix[k]).max() > 1e-10:
            continue
        if abs(weights @ values[:k] - values[k]) > 1e-8 * np.abs(weights) @ np.abs(values[:k]):
            raise InputError(
                f"The hypotheses are inconsistent: number {k + 1} contradicts those before it, "
                "so no coefficients could meet them all. Remove it, or test it apart."
            )


def _numbers(given: Any, names: list[str]) -> tuple[np.ndarray, np.ndarray]:
    is_pair = isinstance(given, tuple) and len(given) == 2 and not np.isscalar(given[0])
    matrix, values = given if is_pair else (given, 0.0)
    if isinstance(matrix, dict | pd.Series | pd.DataFrame):
        matrix = matrix if isinstance(matrix, pd.DataFrame) else pd.DataFrame([matrix])
        if unknown := matrix.columns.difference(names).tolist():
            raise InputError(f"The contrast names {listing(unknown)}, which the fit lacks.")
        matrix = matrix.reindex(columns=names, fill_value=0.0)
    try:
        return np.atleast_2d(np.asarray(matrix, float)), np.asarray(values, float).ravel()
    except (TypeError, ValueError):
        raise InputError(
            "A hypothesis is text, a matrix, or a pair of matrix and values."
        ) from None


def _parsed(text: str, names: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """Such as "x = -1, arm[T.b] = arm[T.c]"."""
    try:
        body = ast.parse(f"[{_as_python(text, names)}]", mode="eval").body
        with np.errstate(all="ignore"):
            rows = [row for part in body.elts for row in _equations(part, len(names))]  # type: ignore[attr-defined]
    except (SyntaxError, ValueError, AttributeError, IndexError):
        raise InputError(
            f'The hypothesis {text!r} cannot be read. Write it as "a = 0, b = 2 * c", with the '
            f"names {listing(names, 8)}."
        ) from None
    forms = np.reshape(rows, (-1, len(names) + 1))
    return forms[:, :-1], -forms[:, -1]


def _as_python(text: str, names: list[str]) -> str:
    """The names are set aside, since they hold operators."""
    aliases = {name: f"column_{k}" for k, name in enumerate(names)}
    words = [name for name in sorted(names, key=len, reverse=True) if name in text]
    quoted = "|".join(map(re.escape, words)) or "(?!)"
    bare = "|".join(re.escape(w) for w in words if not re.fullmatch(_NUMBER, w)) or "(?!)"
    token = re.compile(rf"`({quoted})`|(?<![\w.])(?:({bare})(?![\w.\[:])|({_NUMBER})(?![\w.]))")
    has_names = any(not found[3] for found in token.finditer(text))

    def spelled(found: re.Match[str]) -> str:
        number = found[3]
        if number in aliases:
            warn(
                f"In {text!r}, {number} is taken for a {'number' if has_names else 'column'}. Put "
                f"the column in `backticks`, and write the number as {float(number):e}."
            )
        if number and (has_names or number not in aliases):
            return number if float(number) == np.inf else repr(float(number))
        return aliases[found[1] or found[2] or number]

    plain = token.sub(spelled, text).replace("−", "-").replace("^", "**")
    return re.sub("==?", "==", plain)


def _equations(node: ast.expr, width: int) -> list[np.ndarray]:
    if not isinstance(node, ast.Compare):
        return [_form(node, width)]
    if not all(isinstance(operator, ast.Eq) for operator in node.ops):
        raise ValueError
    return list(-np.diff([_form(side, width) for side in (node.left, *node.comparators)], axis=0))


def _form(node: ast.expr, width: int) -> np.ndarray:
    """The coefficients of a linear expression, and last its constant."""
    form = np.zeros(width + 1)
    match node:
        case ast.Name(id=name) if name.startswith("column_"):
            form[:-1][int(name.removeprefix("column_"))] = 1
            return form
        case ast.Constant(value=float(value)):
            form[-1] = value
            return form
        case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=operand):
            return _form(operand, width) * (-1 if isinstance(sign, ast.USub) else 1)
        case ast.BinOp(op=operator):
            left, right = _form(node.left, width), _form(node.right, width)
            match operator, left[:-1].any(), right[:-1].any():
                case ast.Add() | ast.Sub(), _, _:
                    return left + right if isinstance(operator, ast.Add) else left - right
                case ast.Mult(), first, second if not (first and second):
                    return left * right[-1] if first else left[-1] * right
                case ast.Div(), _, second if not second:
                    return left / right[-1]
                case ast.Pow(), first, second if not (first or second):
                    form[-1] = left[-1] ** right[-1]
                    return form
    raise ValueError
