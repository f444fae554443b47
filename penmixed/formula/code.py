"""The text of an expression: R's spellings and precedence, as a Python syntax tree."""

import ast
import re
from dataclasses import dataclass

from penmixed.formula.scanner import BACKTICKED, STRING, unquote

CATEGORICAL_FUNCTIONS = ("C", "factor", "as_factor", "relevel")

_DOTTED = (
    r"(?<![\w.])(?:(?:as\.\w+|is\.na)(?=\()|(?:na\.rm|include\.lowest|Boundary\.knots)(?=\s*=))"
)
_RANGE = r"(?:(?<=%in%)|(?<=\bc\())\s*\d+\s*:\s*\d+"
_R_OPERATORS = {"%in%": " @ _in_ @ ", "%%": "%", "%/%": "//", "!": " not "}
_LOGIC = {"&": " and ", "|": " or "}
_REWRITTEN = re.compile(rf"{BACKTICKED}|{STRING}|{_DOTTED}|{_RANGE}|%in%|%%|%/%|!(?!=)|[&|^\n]")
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
        self.tree = ast.parse(_REWRITTEN.sub(self._rewrite, text).strip(), mode="eval")

    def _rewrite(self, match: re.Match[str]) -> str:
        found = match.group()
        if found[0] == "`":
            self._quoted.append(found)
            return f"_backticked_{len(self._quoted) - 1}_"
        if found[0] in "'\"":
            return found
        self.has_r_syntax |= found not in ("^", "\n", "&", "|", "as.factor")
        if ":" in found:
            first, last = sorted(map(int, found.split(":")))
            return f" range({first}, {last + 1})"
        return self._operators.get(found, found.replace(".", "_"))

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


class _Membership(ast.NodeTransformer):
    """`a @ _in_ @ b` becomes a call. In R it binds tighter than * and /."""

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        marker = node.left
        if not (isinstance(marker, ast.BinOp) and getattr(marker.right, "id", "") == "_in_"):
            return self.generic_visit(node)
        bare = marker.left.col_offset == marker.col_offset
        left, right = self.visit(marker.left), self.visit(node.right)
        if bare and isinstance(left, ast.BinOp) and isinstance(left.op, ast.Mult | ast.Div):
            left.right = ast.Call(ast.Name("_in_", ast.Load()), [left.right, right], [])
            return left
        return ast.Call(ast.Name("_in_", ast.Load()), [left, right], [])


def parse_code(text: str) -> Code:
    syntax = Syntax(text, r_logic=True)
    tree = _Membership().visit(syntax.tree)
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
