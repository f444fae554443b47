"""The algebra of terms: from a formula's tree to lists of products of variables."""

import math
from collections.abc import Hashable, Iterable
from itertools import chain, combinations
from typing import NamedTuple, TypeAlias

from penmixed.errors import InputError, warn
from penmixed.formula.code import Code
from penmixed.formula.expressions import columns_in
from penmixed.formula.parser import Bar, Constant, Dot, Node, Power, Product, Sum, Tree, Variable
from penmixed.formula.scanner import syntax_error
from penmixed.tables.table import Table

MAX_INTERACTIONS = 500_000

Term: TypeAlias = tuple[Variable, ...]  # the intercept is the empty product
_Terms: TypeAlias = dict[Hashable, Term]


class RandomTerm(NamedTuple):
    terms: list[Term]
    structure: str


class Formula(NamedTuple):
    response: Variable
    fixed: list[Term]
    random: dict[tuple[str, ...], list[RandomTerm]]  # by the columns that make up the factor
    offsets: list[Code]
    from_dot: set[str]


def label(variable: Variable) -> str:
    return variable if isinstance(variable, str) else variable.text


def columns_of(variable: Variable, table: Table) -> list[str]:
    return [variable] if isinstance(variable, str) else columns_in(variable, table.positions)


def expand(text: str, tree: Tree, table: Table, reserved: Iterable[str]) -> Formula:
    """`reserved` names further columns that `.` leaves out."""
    algebra = _Algebra(text, table)
    groupings = [algebra.groupings(bar) for bar in tree.bars]
    algebra.not_in_dot.update(reserved, *chain.from_iterable(groupings))
    for variable in (tree.response, *tree.offsets):
        algebra.not_in_dot.update(columns_of(variable, table))

    random: dict[tuple[str, ...], list[RandomTerm]] = {}
    for bar, factors in zip(tree.bars, groupings, strict=True):
        term = RandomTerm(algebra.model_terms(bar.effects), bar.structure)
        if not term.terms:
            raise syntax_error(text, bar.position, "This random term has no effect left of the |.")
        for factor in factors:
            same = next((known for known in random if set(known) == set(factor)), factor)
            if term not in random.setdefault(same, []):
                random[same].append(term)
    fixed = algebra.model_terms(tree.fixed)
    if (tree.response,) in fixed:
        raise InputError(f"The response {label(tree.response)!r} is also a predictor. Remove it.")
    return Formula(tree.response, fixed, random, tree.offsets, algebra.from_dot)


class _Algebra:
    def __init__(self, text: str, table: Table) -> None:
        self._text, self._table = text, table
        self.not_in_dot: set[str] = set()
        self.from_dot: set[str] = set()

    def model_terms(self, node: Node) -> list[Term]:
        """With an intercept unless it is removed; by degree, then in the order written."""
        terms = self._sum(node if isinstance(node, Sum) else Sum([(True, node)]), {(): ()})
        # A text column that appears as C(x) would come in a second time through the dot.
        for name in [key.categorical_column for key in terms if isinstance(key, Code)]:
            if name in self.from_dot and not self._table.column(name).is_numeric:
                terms.pop(name, None)
        return sorted(terms.values(), key=len)

    def groupings(self, bar: Bar) -> list[tuple[str, ...]]:
        factors = []
        for term in self._terms(bar.grouping).values():
            names = [v if isinstance(v, str) else v.categorical_column for v in term]
            if not names or None in names or self.from_dot:
                problem = "Right of the | goes a column, or columns joined by : or /. To group by "
                problem += "an expression, add it to the data as a column."
                raise syntax_error(self._text, bar.position, problem)
            factors.append(tuple(str(name) for name in names))
            self._table.require(factors[-1])
        return factors

    def _sum(self, node: Sum, terms: _Terms) -> _Terms:
        for added, item in node.items:
            if isinstance(item, Constant):
                added, item = added == bool(item.value), item._replace(value=1)
            if added and isinstance(item, Sum):
                # Parentheses confine a removal, except that of the intercept.
                inner = self._sum(item, {(): ()} if () in terms else {})
                if () not in inner:
                    terms.pop((), None)
                terms.update(inner)
            elif added:
                terms.update(self._terms(item))
            else:
                for key in self._terms(item):
                    terms.pop(key, None)
        return terms

    def _terms(self, node: Node) -> _Terms:
        if isinstance(node, Sum):
            return self._sum(node, {})
        if isinstance(node, Product):
            return self._product(node)
        if isinstance(node, Power):
            return self._power(node)
        if isinstance(node, Constant):
            if node.value == 0:
                raise syntax_error(self._text, node.position, "0 can only be added or subtracted.")
            return {(): ()}
        if isinstance(node, Code):
            return {node: (node,)}
        if isinstance(node, Dot):
            names = [name for name in self._table.names if name not in self.not_in_dot]
            self.from_dot.update(names)
        else:
            names = [node] if isinstance(node, str) else node
        self._table.require(names)
        return dict(zip(names, zip(names), strict=True))

    def _product(self, node: Product) -> _Terms:
        left, right = self._terms(node.left), self._terms(node.right)
        if node.operator == "/":
            outer = _joined([left.values()])
            return left | _crossed(outer, right)
        if node.operator == "%in%":
            right = _joined([right.values()])
        crossed = _crossed(left, right)
        return left | right | crossed if node.operator == "*" else crossed

    def _power(self, node: Power) -> _Terms:
        base = self._terms(node.base)
        if isinstance(node.base, str | Code) and node.exponent > 1:
            name = label(node.base)
            warn(
                f"In a formula, {name}^{node.exponent} crosses {name} with itself, which is just "
                f"{name}. For the power, write I({name}^{node.exponent})."
            )
        count, orders = 0, range(2, min(node.exponent, len(base)) + 1)
        for order in orders:
            _require_room(count := count + math.comb(len(base), order))
        return base | _joined(chain.from_iterable(combinations(base.values(), k) for k in orders))


def _crossed(left: _Terms, right: _Terms) -> _Terms:
    _require_room(len(left) * len(right))
    return _joined((a, b) for a in left.values() for b in right.values())


def _joined(products: Iterable[Iterable[Term]]) -> _Terms:
    terms: _Terms = {}
    for parts in products:
        term = tuple(dict.fromkeys(chain.from_iterable(parts)))
        terms.setdefault(term[0] if len(term) == 1 else frozenset(term) or (), term)
    return terms


def _require_room(count: int) -> None:
    if count > MAX_INTERACTIONS:
        raise InputError(
            f"The formula expands to at least {count:,} interaction terms, and the limit is "
            f"{MAX_INTERACTIONS:,}, to keep within memory. Cross fewer columns: select main "
            "effects first, then write (a + b + c)^2."
        )
