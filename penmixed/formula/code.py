"""The text of an expression: R's spellings and precedence, as a Python syntax tree."""

import ast
import re
from dataclasses import dataclass
from typing import Any

from penmixed.formula.scanner import BACKTICKED, STRING, unquote

CATEGORICAL_FUNCTIONS = ("C", "factor", "as_factor", "relevel")

_DOTTED = (
    r"(?<![\w.])(?:(?:as\.\w+|is\.na)(?=\()|(?:na\.rm|include\.lowest|Boundary\.knots)(?=\s*=))"
)
# Python has no such operators, so each is parsed as `@ marker @` and then put in its place.
_MARKERS = {":": "_range_", "%in%": "_match_", "%%": "_modulo_", "%/%": "_quotient_"}
_R_OPERATORS = {text: f" @ {marker} @ " for text, marker in _MARKERS.items()} | {"!": " not "}
_LOGIC = {"&": " and ", "|": " or "}
_REWRITTEN = re.compile(
    rf"{BACKTICKED}|{STRING}|{_DOTTED}|%in%|%%|%/%|[!:](?!=)|[&|^\n]|[][(){{}}]|\blambda\b"
)
_AFTER_IN = re.compile(r"%in%\s*-?[\w.]+\s*$")
_ALIAS = re.compile(r"_backticked_(\d+)_")


@dataclass(frozen=True)
class Code:
    text: str  # normalised, so that spacing does not tell two terms apart
    source: str  # what is evaluated: Python, apart from backticks
    function: str | None  # the name of the outermost call
    categorical_column: str | None  # x, for C(x, ...)


class Syntax:
    """Backticked names become aliases. With `r_logic`, & and | bind below comparisons."""

    def __init__(self, text: str, *, r_logic: bool = False) -> None:
        self._quoted: list[str] = []
        self._operators = {"^": "**", "\n": " "} | _R_OPERATORS | (_LOGIC if r_logic else {})
        self.has_r_syntax = False
        self._open: list[str] = []  # brackets, and lambdas that wait for their colon
        self.tree = ast.parse(_REWRITTEN.sub(self._rewrite, text).strip(), mode="eval")

    def _rewrite(self, match: re.Match[str]) -> str:
        found = match.group()
        if found[0] == "`":
            self._quoted.append(found)
            return f"_backticked_{len(self._quoted) - 1}_"
        if found[0] in "'\"" or self._is_pythons(match):
            return found
        self.has_r_syntax |= found not in ("^", "\n", "&", "|", "as.factor")
        return self._operators.get(found, found.replace(".", "_"))

    def _is_pythons(self, match: re.Match[str]) -> bool:
        """A bracket, or the colon of a lambda, a slice or a dict."""
        found, within = match.group(), self._open[-1] if self._open else "("
        if found in ("(", "[", "{", "lambda"):
            self._open.append(found)
        elif found in (")", "]", "}") or (found == ":" and within == "lambda"):
            del self._open[-1:]
        else:
            is_range = found == ":" and (
                within == "(" or _AFTER_IN.search(match.string, 0, match.start())
            )
            return found == ":" and not is_range
        return True

    def name(self, node: ast.AST) -> str | None:
        """The name that a node spells, taking Sepal.Length for one name as R does."""
        if isinstance(node, ast.Name):
            alias = _ALIAS.fullmatch(node.id)
            return unquote(self._quoted[int(alias.group(1))]) if alias else node.id
        if isinstance(node, ast.Attribute) and (owner := self.name(node.value)):
            return f"{owner}.{node.attr}"
        return None

    def unparse(self, node: ast.AST) -> str:
        return _ALIAS.sub(lambda alias: self._quoted[int(alias.group(1))], ast.unparse(node))


def _call(function: str, *arguments: ast.expr) -> ast.Call:
    return ast.Call(ast.Name(function, ast.Load()), list(arguments), [])


def _joined(left: ast.expr, operator: ast.operator | str, right: ast.expr) -> ast.expr:
    if operator in ("_range_", "_match_"):
        return _call(str(operator), left, right)
    if isinstance(operator, str):
        operator = ast.Mod() if operator == "_modulo_" else ast.FloorDiv()
    return ast.BinOp(_vector(left), operator, _vector(right))


def _vector(node: ast.expr) -> ast.expr:
    is_combined = isinstance(node, ast.Call) and getattr(node.func, "id", "") == "c"
    return _call("_vector_", node) if is_combined else node


def _is_product(node: ast.AST) -> bool:
    kinds = ast.Mult | ast.Div | ast.FloorDiv | ast.Mod | ast.MatMult
    return isinstance(node, ast.BinOp) and isinstance(node.op, kinds)


class _Precedence(ast.NodeTransformer):
    """Below powers and signs R binds `:`, then %%, %/% and %in%, and only then * and /."""

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        return ast.UnaryOp(node.op, _vector(self.visit(node.operand)))

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        if not _is_product(node):
            return _joined(self.visit(node.left), node.op, self.visit(node.right))
        chain = self._chain(node)
        for level in (["_range_"], ["_match_", "_modulo_", "_quotient_"], None):
            rest, chain = chain[1:], chain[:1]
            for operator, right in zip(rest[::2], rest[1::2], strict=True):
                if level is None or operator in level:
                    chain[-1] = _joined(chain[-1], operator, right)
                else:
                    chain += [operator, right]
        return chain[0]

    def _chain(self, node: Any) -> list[Any]:
        """Operands and operators in turn, as far as no parenthesis comes between them."""
        is_bare = _is_product(node.left) and node.left.col_offset == node.col_offset
        chain = self._chain(node.left) if is_bare else [self.visit(node.left)]
        if (marker := getattr(chain[-1], "id", None)) in _MARKERS.values():
            return [*chain[:-2], marker, self.visit(node.right)]
        return [*chain, node.op, self.visit(node.right)]


def parse_code(text: str) -> Code:
    syntax = Syntax(text, r_logic=True)
    tree = _Precedence().visit(syntax.tree)
    call = tree.body if isinstance(tree.body, ast.Call) else None
    function, column = syntax.name(call.func) if call else None, None
    while (
        isinstance(call, ast.Call) and syntax.name(call.func) in CATEGORICAL_FUNCTIONS and call.args
    ):
        column, call = syntax.name(call.args[0]), call.args[0]  # type: ignore[assignment]
    if syntax.has_r_syntax:
        shown = " ".join(text.split())
    else:
        plain = Syntax(text)
        shown = plain.unparse(plain.tree)
    return Code(shown, syntax.unparse(tree), function, column)
