"""lme4's formula grammar, from tokens to a tree."""

from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

from penmixed.covariance.structures import STRUCTURE_NAMES
from penmixed.errors import InputError
from penmixed.formula.code import Code, parse_code
from penmixed.formula.scanner import Token, names_in_run, scan, syntax_error

Variable: TypeAlias = str | Code  # a column by name, or an expression


class Dot(NamedTuple):
    position: int


class Constant(NamedTuple):
    value: int
    position: int


class Sum(NamedTuple):
    items: list[tuple[bool, "Node"]]  # whether added or removed, and what


class Product(NamedTuple):
    operator: str
    left: "Node"
    right: "Node"


class Power(NamedTuple):
    base: "Node"
    exponent: int


Node: TypeAlias = Variable | list[str] | Dot | Constant | Sum | Product | Power


class Bar(NamedTuple):
    effects: Node
    grouping: Node
    structure: str
    position: int


@dataclass
class Tree:
    response: Variable
    fixed: Sum
    bars: list[Bar] = field(default_factory=list)
    offsets: list[Code] = field(default_factory=list)


def parse(formula: str) -> Tree:
    if not isinstance(formula, str):
        raise InputError(
            f'The formula must be a string such as "y ~ . + (1 | group)", not a '
            f"{type(formula).__name__}. It comes first, then the data."
        )
    return _Parser(formula).parse()


class _Parser:
    def __init__(self, formula: str) -> None:
        self._formula, self._tokens, self._next = formula, scan(formula), 0
        self._specials: list[tuple[Sum, Bar | Code, int]] = []

    @property
    def _token(self) -> Token:
        return self._tokens[self._next]

    def _accept(self, *kinds: str) -> Token | None:
        if self._token.kind not in kinds:
            return None
        self._next += 1
        return self._tokens[self._next - 1]

    def _expect(self, problem: str, *kinds: str) -> Token:
        token = self._accept(*kinds)
        if token is None:
            raise syntax_error(self._formula, self._token.position, problem)
        return token

    def parse(self) -> Tree:
        problem = "A formula starts with one response and ~, as in y ~ x + (1 | group)."
        self._advise_on_arithmetic()
        response = self._variable(self._expect(problem, "name", "code"))
        self._expect(f"{problem} Put an unusual name in `backticks`.", "~")
        tree = Tree(response, self._sum())
        if self._token.kind in ("|", "||"):
            self._expect("A random term needs parentheses, as in y ~ x + (1 | group).")
        self._expect("Expected an operator such as + here, or the end of the formula.", "end")
        added = _added_sums(tree.fixed)
        for placeholder, special, position in self._specials:
            if not any(placeholder is node for node in added):
                problem = "Random terms and offsets can only be added to the formula with +."
                raise syntax_error(self._formula, position, problem)
            if isinstance(special, Bar):
                tree.bars.append(special)
            else:
                tree.offsets.append(special)
        return tree

    def _advise_on_arithmetic(self) -> None:
        kinds = [token.kind for token in self._tokens]
        left = kinds[: kinds.index("~")] if "~" in kinds else []
        if {"+", "-", "*", "/", "^", "**", "run"}.intersection(left):
            response = self._formula[: self._tokens[len(left)].position].strip()
            problem = f"A formula starts with one response. For arithmetic, write I({response}) ~; "
            raise syntax_error(self._formula, 0, problem + "an unusual name needs `backticks`.")

    def _sum(self) -> Sum:
        items: list[tuple[bool, Node]] = []
        sign = self._accept("+", "-")
        while True:
            if run := self._accept("run"):
                items.append((True, names_in_run(run.text)))
                sign = None
            added = sign is None or sign.kind == "+"
            if added and self._accept("-"):
                added = False
            items.append((added, self._product()))
            if not (sign := self._accept("+", "-")):
                return Sum(items)

    def _product(self) -> Node:
        node = self._nesting()
        while operator := self._accept("*", "/"):
            node = Product(operator.kind, node, self._nesting())
        return node

    def _nesting(self) -> Node:
        node = self._interaction()
        while self._accept("%in%"):
            node = Product("%in%", node, self._interaction())
        return node

    def _interaction(self) -> Node:
        node = self._power()
        while self._accept(":"):
            node = Product(":", node, self._power())
        return node

    def _power(self) -> Node:
        node = self._atom()
        while self._accept("^", "**"):
            problem = "The power of a term must be a whole number. For arithmetic, write I(x^0.5)."
            exponent = self._expect(problem, "number")
            if not exponent.text.isdigit() or int(exponent.text) < 1:
                raise syntax_error(self._formula, exponent.position, problem)
            node = Power(node, int(exponent.text))
        return node

    def _atom(self) -> Node:
        kinds = ("name", "code", "number", ".", "(", "structure")
        token = self._expect("Expected a term here.", *kinds)
        if token.kind == ".":
            return Dot(token.position)
        if token.kind == "number":
            if token.text not in ("0", "1"):
                problem = "Only 0 and 1 can be terms. Put a column's name in `backticks`, and "
                raise syntax_error(self._formula, token.position, problem + "arithmetic in I(...).")
            return Constant(int(token.text), token.position)
        if token.kind in ("(", "structure"):
            return self._bracket(token)
        variable = self._variable(token)
        if isinstance(variable, Code) and variable.function == "offset":
            return self._set_aside(variable, token.position)
        return variable

    def _variable(self, token: Token) -> Variable:
        if token.kind == "name":
            return token.text
        try:
            return parse_code(token.text)
        except SyntaxError as error:
            problem = f"This is not a valid expression ({error.msg}). A name such as class or 2nd "
            problem += "needs `backticks`."
            raise syntax_error(self._formula, token.position, problem) from None

    def _bracket(self, opening: Token) -> Node:
        named = opening.kind == "structure" and self._accept("(")
        inside = self._sum()
        bar = self._accept("|", "||")
        if bar is None:
            self._expect("Expected an operator or a closing ) here.", ")")
            return inside
        grouping = self._sum()
        structure = STRUCTURE_NAMES[opening.text] if named else "unstructured"
        if bar.kind == "||":
            structure = "diagonal"
        if named and opening.text == "diag" and self._accept(","):
            structure = "homogeneous" if self._homogeneous() else structure
        self._expect("Expected the ) that closes the random term here.", ")")
        return self._set_aside(Bar(inside, grouping, structure, bar.position), opening.position)

    def _homogeneous(self) -> bool:
        problem = "The only option of diag(...) is hom=True or hom=False."
        option = self._expect(problem, "name")
        self._expect(problem, "=")
        value = self._expect(problem, "name")
        if option.text != "hom" or value.text not in ("True", "TRUE", "T", "False", "FALSE", "F"):
            raise syntax_error(self._formula, option.position, problem)
        return value.text[0] == "T"

    def _set_aside(self, special: Bar | Code, position: int) -> Sum:
        """Random terms and offsets leave an empty sum in the fixed part."""
        placeholder = Sum([])
        self._specials.append((placeholder, special, position))
        return placeholder


def _added_sums(node: Sum) -> list[Sum]:
    inner = [item for added, item in node.items if added and isinstance(item, Sum)]
    return [node, *(deeper for item in inner for deeper in _added_sums(item))]
