"""A reference grid, as in emmeans: the fixed columns, averaged over the other predictors.

A factor's levels count equally, and so do the two values of a number that has only two. Any other
number stands at its mean.
"""

import math
from collections.abc import Mapping
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from penmixed.description.specification import Specification
from penmixed.design.data import INTERCEPT
from penmixed.errors import InputError, listing, suggestion
from penmixed.formula.blocks import Block
from penmixed.tables.labels import MISSING
from penmixed.tables.table import Table

_MAX_CELLS = 1_000_000


class Cells(NamedTuple):
    index: pd.Index
    columns: np.ndarray  # cells × the fixed columns that were asked for
    offset: np.ndarray


class Grid:
    def __init__(self, spec: Specification, at: Mapping[str, Any] | None) -> None:
        self._design, self._recipe = design, recipe = spec.design, spec.recipe
        self._labels = {own.name: own for own in recipe.labels or ()}
        self._plain = dict(zip(design.names, range(len(design.names)), strict=True))
        for block in recipe.blocks:
            for name in design.names[block.start : block.start + block.width]:
                del self._plain[name]
        self._plain.pop(INTERCEPT, None)
        coded = [name for coding in recipe.codings[1:] for name in coding.columns]
        self._known = dict.fromkeys([*coded, *self._plain])
        if not isinstance(at, Mapping | None):
            raise InputError('`at` must be a dict, such as {"age": [40, 60]}.')
        self._at = {name: self._checked(name, values) for name, values in (at or {}).items()}

    def require(self, name: Any) -> None:
        if not isinstance(name, str) or name not in self._known:
            hint = suggestion(str(name), list(self._known)) if self._known else "It has none."
            raise InputError(f"{name!r} is no predictor among the model's fixed effects. {hint}")

    def _checked(self, name: str, given: Any) -> list[Any]:
        self.require(name)
        values = list(dict.fromkeys([given] if np.ndim(given) == 0 else list(given)))
        if name in self._labels:
            levels = self._labels[name].levels.tolist()
            if not values or not set(values) <= set(levels):
                raise InputError(
                    f"`at` has {values} for {name!r}, whose levels are {listing(levels, 8)}."
                )
        elif self.by_row(name) is not None:
            numbers = np.array(values)
            if not (values and numbers.dtype.kind in "biuf" and np.isfinite(numbers).all()):
                raise InputError(f"`at` needs finite numbers for {name!r}, not {given!r}.")
        return values

    def by_row(self, name: str) -> np.ndarray | None:
        """The predictor in the rows of the fit; None if an older pickle lacks it."""
        if (labels := self._labels.get(name)) is not None:
            return np.array([*labels.levels.tolist(), None], dtype=object)[labels.codes]
        if name in self._recipe.sources:
            return self._recipe.sources[name]
        if (j := self._plain.get(name)) is None:
            return None
        values = self._design.columns(np.array([j]))[:, 0]
        # Standardising has blurred whole numbers.
        return values.round() + 0.0 if np.allclose(values, values.round(), 0, 1e-9) else values

    def values(self, name: str) -> list[Any]:
        if name in self._at:
            return self._at[name]
        if name in self._labels:
            return [level for level in self._labels[name].levels.tolist() if level != MISSING]
        if self._recipe.labels is None:  # an older pickle
            for coding in self._recipe.codings[1:]:
                is_factor = not coding.is_code or coding.binder.is_factor
                if coding.columns == [name] and coding.levels is not None and is_factor:
                    return coding.levels.tolist()
        if (numbers := self.by_row(name)) is None:
            raise InputError(
                f"These stored results lack the values of {name!r}. Give them in `at`."
            )
        distinct = np.unique(numbers := numbers[~np.isnan(numbers)])
        if len(distinct) != 2:
            return [float(numbers.mean())]
        return [int(x) if x == int(x) else x for x in distinct.tolist()]

    def cells(self, terms: list[str], columns: np.ndarray) -> Cells:
        """One for each combination of the `terms`; the last varies fastest."""
        recipe, index = self._recipe, self._combinations(terms)
        found = np.ones((len(index), len(columns)))
        for k, j in enumerate(columns.tolist()):
            if self._plain.get(name := self._design.names[j]) == j:
                own = index.get_level_values(name) if name in terms else np.mean(self.values(name))
                found[:, k] = own
        for block in recipe.blocks:
            own = (block.start <= columns) & (columns < block.start + block.width)
            if block.parts and own.any():
                found[:, own] = self._averaged(terms, block)[:, columns[own] - block.start]
        offsets = (self._averaged(terms, Block(0, 1, [(k, False)]))[:, 0] for k in recipe.offsets)
        offset = sum(offsets, np.zeros(len(index)))
        return Cells(index if len(terms) > 1 else index.get_level_values(0), found, offset)

    def _combinations(self, names: list[str]) -> pd.MultiIndex:
        values = [self.values(name) for name in names]
        if (count := math.prod(map(len, values))) > _MAX_CELLS:
            raise InputError(f"{listing(names)} have {count:,} combinations. Choose some in `at`.")
        return pd.MultiIndex.from_tuples(list(product(*values)), names=names)

    def _averaged(self, terms: list[str], block: Block) -> np.ndarray:
        """Only the block's own predictors are crossed, so many factors cost little."""
        codings = self._recipe.codings
        names = [name for k, _ in block.parts for name in codings[k].columns]
        frame = self._combinations(list(dict.fromkeys(terms + names))).to_frame(index=False)
        table, rows = Table(frame), np.arange(len(frame))
        values = {k: codings[k].apply(table, rows, self._recipe.captured) for k, _ in block.parts}
        count = math.prod(len(self.values(name)) for name in terms)
        return (
            block.values(codings, values, len(rows)).reshape(block.width, count, -1).mean(axis=2).T
        )
