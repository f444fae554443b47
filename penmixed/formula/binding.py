"""An expression's tree, rewritten so that it reads columns and computes as R does.

The calls that this puts in, such as `_number_`, are methods of `expressions.Evaluation`.
"""

import ast
from collections.abc import Container
from typing import Any

from penmixed.formula.code import CATEGORICAL_FUNCTIONS, Syntax

# These take a value to another row, or look at what is missing; so it does not lose its own row.
_MOVING = {"shift", "lag", "diff", "rolling", "ewm", "expanding", "pct_change", "ffill", "bfill"}
_FILLING = {"fillna", "isna", "isnull", "notna", "notnull", "is_na", "isnan", "nan_to_num"}
_FILLING |= {"interpolate", "ffill", "bfill"}
_SUMMARIES = {"mean", "median", "sd", "var", "std", "min", "max", "quantile", "nanmean"}
# The arguments of these are tables to look values up in, and are not matched to the rows.
_LOOKING_UP = {"map", "isin", "replace", "_in_", "c", "cut", "interp", "searchsorted", "digitize"}
_LOOKING_UP |= {"_match_"}
# The first argument of these has a value for each row, and what they return has no index.
_BY_ROW = {*CATEGORICAL_FUNCTIONS, "scale", "center", "standardize", "poly", "bs", "ns", "cr", "cc"}
_BY_ROW |= {"where", "ifelse"}


def _call(function: str, *arguments: Any) -> ast.Call:
    nodes = [a if isinstance(a, ast.AST) else ast.Constant(a) for a in arguments]
    return ast.Call(ast.Name(function, ast.Load()), nodes, [])  # type: ignore[arg-type]


def _called(node: ast.Call) -> str:
    return getattr(node.func, "id", None) or getattr(node.func, "attr", "")


def _takes_missing(node: ast.Call) -> bool:
    """As in R, `NA %in% x` is false, and pmin(NA, 1, na.rm=TRUE) is 1."""
    skips = any(
        keyword.arg == "na_rm" and ast.unparse(keyword.value) in ("TRUE", "T", "True")
        for keyword in node.keywords
    )
    return _called(node) == "_match_" or (skips and _called(node) in ("pmin", "pmax"))


class Recall(ast.NodeTransformer):
    """Skips the statistics that are remembered: on a few new rows they could fail, or warn.

    One that holds a call of `stateful` must still run, since those take their states in turn.
    """

    def __init__(self, remembered: Container[int], stateful: Container[str]) -> None:
        self._remembered, self._stateful = remembered, stateful

    def visit_Call(self, node: Any) -> ast.AST:
        if _called(node) == "_statistic_" and node.args[0].value in self._remembered:
            names = (part.id for part in ast.walk(node) if isinstance(part, ast.Name))
            if not any(name in self._stateful for name in names):
                return ast.fix_missing_locations(_call("_statistic_", node.args[0], None))
        return self.generic_visit(node)


class Binder(ast.NodeTransformer):
    """Finds the columns and names that an expression reads, and gives the columns safe names."""

    def __init__(self, source: str, known: Container[str]) -> None:
        self._syntax, self._known = Syntax(source), known
        self.aliases: dict[str, str] = {}
        self.values: set[str] = set()
        self.functions: set[str] = set()
        self._own_row: set[str] = set()
        self._filled: set[str] = set()
        self._within: list[str] = []  # the calls around the node at hand
        self._n_reads = self._n_notes = 0
        body = self._syntax.tree.body
        calls = {_called(node) for node in ast.walk(body) if isinstance(node, ast.Call)}
        self.moves_rows, self._fills = bool(calls & _MOVING), bool(calls & _FILLING)
        self.is_factor = isinstance(body, ast.Call) and _called(body) in CATEGORICAL_FUNCTIONS
        self.tree = ast.fix_missing_locations(ast.Expression(self._operand(body, True)))

    @property
    def required(self) -> list[str]:
        """The columns whose missing values make the expression missing in the same row."""
        return [name for name in self.aliases if name in self._own_row - self._filled]

    def _bound(self, name: str) -> ast.Name:
        self._n_reads += 1
        if _FILLING.intersection(self._within):
            self._filled.add(name)
        elif not _MOVING.intersection(self._within) and "" not in self._within:
            self._own_row.add(name)
        return ast.Name(self.aliases.setdefault(name, f"_column_{len(self.aliases)}_"), ast.Load())

    def _noted(self, function: str, *arguments: Any) -> ast.expr:
        """A call with a number of its own, under which it can remember something."""
        if "lambda" in self._within:
            return arguments[0]
        self._n_notes += 1
        return _call(function, self._n_notes, *arguments)

    def _operand(self, node: ast.expr, by_row: bool) -> Any:
        """What reads no column is the caller's. It is aligned once, where it meets the rows."""
        reads, notes, text = self._n_reads, self._n_notes, self._syntax.unparse(node)
        visited = self.visit(node)
        is_inert = isinstance(node, ast.Constant | ast.Lambda | ast.Starred)
        if reads < self._n_reads or notes < self._n_notes or is_inert:
            return visited
        return self._noted("_outside_", visited, text, by_row)

    def _meets_rows(self, node: ast.AST) -> bool:
        for part in ast.walk(node):
            if isinstance(part, ast.Call) and _called(part) in {"Q", *_BY_ROW}:
                return True
            if isinstance(part, ast.BoolOp) or str(self._syntax.name(part)) in self._known:
                return True
        return False

    def _number(self, node: ast.expr, by_row: bool) -> ast.Call:
        return _call("_number_", self._operand(node, True) if by_row else self.visit(node))

    def _condition(self, function: str, *operands: Any) -> ast.Call:
        """Where values move or are filled, a missing condition must be NaN and travel along."""
        exact = bool(_MOVING.intersection(self._within)) or (
            self._fills and "ifelse" in self._within
        )
        return _call(function, exact or bool(_FILLING.intersection(self._within)), *operands)

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        if isinstance(node.op, ast.BitAnd | ast.BitOr):
            operands = self._operand(node.left, True), self._operand(node.right, True)
            return self._condition("_logic_", isinstance(node.op, ast.BitAnd), *operands)
        by_row = self._meets_rows(node)
        return ast.BinOp(self._number(node.left, by_row), node.op, self._number(node.right, by_row))

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.AST:
        result, *others = [self._operand(value, True) for value in node.values]
        for other in others:
            result = self._condition("_logic_", isinstance(node.op, ast.And), result, other)
        return result

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        if isinstance(node.op, ast.Not | ast.Invert):
            return self._condition("_not_", self._operand(node.operand, True))
        return ast.UnaryOp(node.op, self._number(node.operand, False))

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        names = [type(operator).__name__ for operator in node.ops]
        if not self._meets_rows(node) or not set(names) <= {
            "Lt",
            "LtE",
            "Gt",
            "GtE",
            "Eq",
            "NotEq",
        }:
            return self.generic_visit(node)
        operands = [self._operand(part, True) for part in (node.left, *node.comparators)]
        return self._condition("_compare_", " ".join(names), *operands)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        function, name, reads = node.func, _called(node), self._n_reads
        if isinstance(function, ast.Name) and name == "Q" and node.args:
            return self._bound(str(getattr(node.args[0], "value", "")))
        # A summary of a whole column needs no value in any one row; that of a window is moving.
        receiver = getattr(function, "value", None)
        whole = name in _SUMMARIES and not isinstance(receiver, ast.Call | ast.Subscript)
        by_row = name not in _LOOKING_UP and self._meets_rows(node)
        self._within.append("" if whole or _takes_missing(node) else name)
        if isinstance(function, ast.Name):
            # In C(C), only the argument is the column; in c(c), only the argument is the caller's.
            self.functions.add(name)
            node.func = ast.Name(f"_function_{name}", ast.Load())
        elif receiver is not None and self._syntax.name(receiver) == "np":
            self.values.add("np")
        else:
            node.func = self.visit(function)
        node.args = [
            self._operand(a, k == 0 and name in _BY_ROW) if by_row else self.visit(a)
            for k, a in enumerate(node.args)
        ]
        node.keywords = [self.visit(keyword) for keyword in node.keywords]
        self._within.pop()
        return self._noted("_statistic_", node) if reads < self._n_reads else node

    def visit_Subscript(self, node: ast.Subscript) -> ast.AST:
        reads = self._n_reads
        self.generic_visit(node)
        return self._noted("_statistic_", node) if reads < self._n_reads else node

    def visit_Lambda(self, node: ast.AST) -> ast.AST:
        self._within.append("lambda")
        self.generic_visit(node)
        self._within.pop()
        return node

    visit_ListComp = visit_GeneratorExp = visit_DictComp = visit_SetComp = visit_Lambda

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        name = self._syntax.name(node)
        return self._bound(name) if name and name in self._known else self.generic_visit(node)

    def visit_Name(self, node: ast.Name) -> ast.AST:
        name = str(self._syntax.name(node))
        if isinstance(node.ctx, ast.Load) and (name in self._known or name != node.id):
            return self._bound(name)
        self.values.add(name)
        return node
