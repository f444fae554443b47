"""Which columns of a formula are filled, and learning to fill them."""

from collections.abc import Iterable
from itertools import chain

import numpy as np
from pandas.api.types import infer_dtype

from penmixed.assembly.codes import warn_of_codes
from penmixed.assembly.correlation import is_date
from penmixed.assembly.filling import Filled, dummies, overlaid, read_numbers
from penmixed.assembly.groups import number_levels
from penmixed.assembly.impute import Impute
from penmixed.assembly.recipe import Filling, LabelFilling, require_finite
from penmixed.errors import InputError, listing, silenced, suggestion, warn
from penmixed.formula.binding import Binder
from penmixed.formula.parser import Variable
from penmixed.formula.terms import Formula, Term, columns_of
from penmixed.imputation.filler import learn, looks_censored
from penmixed.tables.labels import factorize
from penmixed.tables.table import Table

_MAX_INFORMING_LEVELS = 20


class Imputer:
    """`formula` and `variance` lack the terms of empty columns."""

    filling: Filling

    def __init__(
        self, option: Impute, formula: Formula, variance: list[Term], table: Table, kept: list[str]
    ) -> None:
        """The columns `kept` are never filled, nor the response's, the offsets' and the groups'."""
        self._option, self._table = option, table
        self.formula, self.variance = formula, variance
        kept = kept + [name for names in formula.random for name in names]
        kept += [n for v in (formula.response, *formula.offsets) for n in columns_of(v, table)]
        table.require(kept)
        self._sort_columns(set(kept))
        for name in option._named.keys() - set(self._numeric):
            hint = suggestion(name, self._numeric) if self._numeric else "The model has none."
            raise InputError(
                f"`below_limit` names {name!r}, which is no numeric predictor to fill. {hint}"
            )
        usable = np.ones(table.n_rows, dtype=bool)
        for name in kept:
            usable &= table.labels(name).notna().to_numpy()
        self._read: np.ndarray | None = read_numbers(table, self._numeric)
        is_empty = (np.isnan(self._read) | ~usable).all(axis=1)
        gaps = {name: table.labels(name).isna().to_numpy() for name in self._labelled}
        self.with_gaps = {name for name, own in gaps.items() if own.any()}
        self._empty = [self._numeric[j] for j in np.flatnonzero(is_empty)]
        self._empty += [n for n, own in gaps.items() if own[usable].all() and n not in self._empty]
        if self._empty and usable.any():
            self._read = self._read[~is_empty]
            self._drop(set(self._empty))
        self.columns = {*self._numeric, *self._labelled}

    def _sort_columns(self, kept: set[str]) -> None:
        table, formula = self._table, self.formula
        random = [t for group in formula.random.values() for term in group for t in term.terms]
        variables = dict.fromkeys(chain(*formula.fixed, *random, *self.variance))
        lone = [variable for variable in variables if type(variable) is str]
        self._needs: dict[Variable, list[str]] = {}
        factors, inside = dict[str, None](), dict[str, None]()
        for code in (variable for variable in variables if not isinstance(variable, str)):
            self._needs[code] = Binder(code.source, columns_of(code, table)).required
            for name in self._needs[code]:
                (factors if name == code.categorical_column else inside)[name] = None
        table.require([*lone, *inside, *factors])
        names = [name for name in dict.fromkeys([*lone, *inside]) if name not in kept]
        odd = table.not_plain | table.booleans
        other = {name for name in names if name in odd and not _holds_numbers(table, name)}
        self._numeric = [name for name in names if name not in other]
        self._inside, as_terms = inside.keys(), set(lone)
        # By column, whether a term takes it for a factor. The commonest date would be no fill.
        self._labelled = {n: n in as_terms for n in names if n in other and not is_date(table, n)}
        self._labelled |= {name: True for name in factors if name not in kept}

    def _drop(self, empty: set[str]) -> None:
        def left(terms: Iterable[Term]) -> list[Term]:
            return [t for t in terms if all(empty.isdisjoint(self._needs.get(v, [v])) for v in t)]

        random = {
            by: [term._replace(terms=own) for term in group if (own := left(term.terms))]
            for by, group in self.formula.random.items()
        }
        random = {by: group for by, group in random.items() if group}
        self.formula = self.formula._replace(fixed=left(self.formula.fixed), random=random)
        self.variance = left(self.variance)
        self._numeric = [name for name in self._numeric if name not in empty]
        self._labelled = {n: own for n, own in self._labelled.items() if n not in empty}
        warn(
            f"Empty columns have no value to fill from, in the rows used, and are dropped with "
            f"their terms: {listing(self._empty, 10)}."
        )

    def filled(self, rows: np.ndarray) -> Filled:
        """Learns from these rows, and sets `filling`."""
        table, names = self._table, self._numeric
        x, self._read = read_numbers(table, names) if self._read is None else self._read, None
        x = x.take(rows, axis=1) if len(rows) < table.n_rows else x
        x[np.isnan(x).all(axis=1)] = 1.0  # its only values were in rows that have since gone
        low, high = np.fmin.reduce(x, axis=1), np.fmax.reduce(x, axis=1)
        for j in np.flatnonzero(np.maximum(-low, high) > 1e150):
            require_finite(names[j], x[j])
            raise InputError(f"The values of {names[j]!r} are too large to square. Rescale them.")
        warn_of_codes(names, low, high, x.__getitem__)
        labels, label_gaps = self._learn_labels(rows)
        pattern = np.packbits(np.vstack([np.isnan(x), *label_gaps]), axis=1)
        limits = self._limits(low)
        if len(informing := dummies(labels, table, rows)) and names:
            x = np.vstack([x, informing])
        with silenced():
            groups = [number_levels(table, list(by), rows) for by in self.formula.random]
        filler, cells, censored = None, None, []
        if names:
            padded = np.append(limits, np.full(len(x) - len(names), np.nan))
            filler, cells = learn(x, [codes for codes, _ in groups], padded)
            censored = [names[j] for j in looks_censored(x, cells) if np.isnan(padded[j])]
        # A transform is defined where the data are. Under a limit, half of it keeps a log finite.
        floor = np.where(low >= 0, np.minimum(limits, low) / 2, -np.inf)
        low = np.where(np.isnan(limits), low, np.where(limits < 0, -np.inf, floor))
        is_free = np.array([name not in self._inside for name in names], dtype=bool)
        low[is_free], high[is_free] = -np.inf, np.inf
        self.filling = Filling(
            names=names,
            low=low,
            high=high,
            limits=limits,
            labels=labels,
            factors=[recipe for _, recipe in groups],
            filler=filler,
            pattern=pattern,
            censored=censored,
            empty=self._empty,
        )
        return overlaid(self.filling, table, names, x, rows, cells)

    def _limits(self, smallest: np.ndarray) -> np.ndarray:
        if self._option.below_limit is True:
            return smallest.copy()
        named, limits = self._option._named, np.full(len(smallest), np.nan)
        for j, name in enumerate(self._numeric if named else []):
            if name in named:
                limits[j] = smallest[j] if np.isnan(named[name]) else named[name]
        return limits

    def _learn_labels(self, rows: np.ndarray) -> tuple[list[LabelFilling], list[np.ndarray]]:
        labels, gaps, numeric = [], [], set(self._numeric)
        for name, is_factor in self._labelled.items():
            codes, levels = factorize(self._table.labels(name).iloc[rows], name)
            gaps.append(codes < 0)
            has_gaps = bool(gaps[-1].any())
            common = int(np.bincount(codes[codes >= 0], minlength=1).argmax())
            informs = not has_gaps and len(levels) <= _MAX_INFORMING_LEVELS and name not in numeric
            labels.append(LabelFilling(name, levels, common, is_factor, has_gaps, informs))
        return labels, gaps


def _holds_numbers(table: Table, name: str) -> bool:
    return table.column(name).is_numeric and infer_dtype(table.labels(name)) != "boolean"
