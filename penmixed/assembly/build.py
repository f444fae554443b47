"""Assemble the design of a formula on a table."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from penmixed.assembly import slips
from penmixed.assembly.candidates import warn_of_coded_columns, with_candidates
from penmixed.assembly.codes import warn_of_codes_in
from penmixed.assembly.correlation import Correlation, is_date, read_series
from penmixed.assembly.gap_effects import gaps_of
from penmixed.assembly.groups import check_factor, count_levels, number_levels
from penmixed.assembly.impute import Impute, imputation
from penmixed.assembly.imputer import Imputer
from penmixed.assembly.pairing import id_column
from penmixed.assembly.recipe import FactorRecipe, Recipe, require_finite
from penmixed.assembly.relations import matrices_by_factor, related
from penmixed.assembly.sources import labels_in, numbers_in
from penmixed.assembly.variance import coded_variance, variance_terms
from penmixed.columns.array import ArrayColumns, standardize
from penmixed.design.data import COX, GAUSSIAN, INTERCEPT, Design, RandomFactor
from penmixed.errors import InputError, listing, warn
from penmixed.formula.blocks import Block, FullRankCoder
from penmixed.formula.code import Code
from penmixed.formula.expressions import captured_by
from penmixed.formula.parser import Variable, parse
from penmixed.formula.terms import Formula, RandomTerm, Term, columns_of, expand, label
from penmixed.formula.variables import Coding, Values
from penmixed.response.families import response_class
from penmixed.response.reading import Observed, Raw
from penmixed.tables.rows import RowMask, read_weights
from penmixed.tables.table import Table, not_numeric

MAX_EXPANDED_CELLS = 1_000_000_000


class Reading(NamedTuple):
    """The options that decide how the table is read."""

    weights: Any = None
    missing: str | Impute = "drop"
    family: str = GAUSSIAN
    correlation: Correlation | None = None
    relmat: Mapping[str, Any] | None = None
    candidates: Any = None
    exog_ones: tuple[int | None] | None = None  # if they are `exog`: where it has a column of ones
    variance: str | None = None


def build_design(
    text: str, data: Any, options: Reading, namespace: Mapping[str, Any]
) -> tuple[Design, Recipe]:
    """Every column of the design is penalised alike; `penalty_factors` refines that."""
    weights, missing, correlation = options.weights, options.missing, options.correlation
    impute = imputation(missing)
    weights_column = [str(weights)] if weights is not None and np.ndim(weights) == 0 else []
    tree = parse(text)
    table = Table(data)
    if not isinstance(correlation, Correlation | None):
        raise InputError(
            '`correlation` must be pm.AR1(...) or pm.CAR1(...), as in pm.AR1("visit", "id").'
        )
    table.require(series := correlation._columns if correlation else [], "`correlation`")
    # A time that is a number can be a predictor too.
    reserved = series[bool(series) and not is_date(table, series[0]) :]
    table.require(ids := id_column(options.candidates), "`candidates`")
    formula = expand(text, tree, table, weights_column + reserved + ids)
    mask = RowMask(table.n_rows, "impute" if impute else str(missing))
    variance = variance_terms(options.variance, tree, table, weights_column + reserved + ids)
    imputer = None
    if impute:
        imputer = Imputer(impute, formula, variance, table, weights_column + series + ids)
        formula, variance = imputer.formula, imputer.variance
    builder = _Builder(text, formula, variance, table, mask, namespace, options, imputer)
    for name in series + ids:
        mask.flag(name, np.flatnonzero(table.labels(name).isna()))
    all_weights = read_weights(weights, table, response_class(options.family).counts_trials)
    mask.flag(f"{label(formula.response)} with no trials", np.flatnonzero(all_weights == 0))
    mask.flag(str(*weights_column), np.flatnonzero(np.isnan(all_weights)))
    mask.settle()
    # Plain columns are searched for missing values only if copying them turns one up.
    while (built := builder.attempt(all_weights[mask.rows])) is None:
        pass
    mask.warn_if_most_are_gone()
    design, recipe = built
    recipe.weights = weights_column[0] if weights_column else None
    builder.review(recipe)
    warn_of_coded_columns(design)
    if imputer:
        recipe.filling = imputer.filling
        design = replace(design, gaps=gaps_of(recipe, design.names, builder.filled))
    else:
        warn_of_codes_in(design)
    if options.candidates is not None:
        skipped, prefix = (
            (options.exog_ones[0], ("x", 1)) if options.exog_ones else (None, ("c", 0))
        )
        labels = recipe.term_labels[: design.term_of_column.max(initial=-1) + 1]
        design, recipe.candidates = with_candidates(
            design, options.candidates, table, mask.rows, skipped, prefix
        )
        recipe.term_labels = labels + design.names[recipe.candidates.start :]
    return design, recipe


class _Builder:
    def __init__(
        self,
        text: str,
        formula: Formula,
        variance: list[Term],
        table: Table,
        mask: RowMask,
        namespace: Mapping[str, Any],
        options: Reading,
        imputer: Imputer | None,
    ) -> None:
        self._imputer = imputer
        self._family, self._kind = options.family, response_class(options.family)
        self._correlation, self._relmat = (
            options.correlation,
            matrices_by_factor(options.relmat, formula),
        )
        self._text, self._formula, self._table, self._mask = text, formula, table, mask
        # Lone numeric columns are copied in bulk; all other terms need their variables coded.
        not_plain = table.not_plain | imputer.with_gaps if imputer else table.not_plain
        self._coded_terms = [
            (position, term)
            for position, term in enumerate(formula.fixed)
            if len(term) != 1 or type(term[0]) is not str or term[0] in not_plain
        ]
        terms = [term for _, term in self._coded_terms]
        terms += [t for group in formula.random.values() for term in group for t in term.terms]
        terms += variance
        variables = [formula.response, *formula.offsets, *(v for term in terms for v in term)]
        self._numbers = {variable: k for k, variable in enumerate(dict.fromkeys(variables))}
        self._variance = [[self._numbers[variable] for variable in term] for term in variance]
        self._codings = [
            Coding(label(v), isinstance(v, Code), columns_of(v, table), getattr(v, "source", ""))
            for v in self._numbers
        ]
        self._evaluated: dict[int, Values] = {}
        self._captured: dict[str, Any] = {}
        for variable in self._numbers:
            if isinstance(variable, Code):
                self._captured |= captured_by(variable, table.positions, namespace)
        grouping = [name for names in formula.random for name in names]
        table.require([*(name for coding in self._codings for name in coding.columns), *grouping])
        if INTERCEPT in self._numbers or (
            INTERCEPT in table.positions and (INTERCEPT,) in formula.fixed
        ):
            raise InputError(
                f"A column named {INTERCEPT!r} would be confused with the model's intercept. "
                f"Rename it, or remove it with `. - {INTERCEPT}`."
            )
        for name in dict.fromkeys(
            [*(n for coding in self._codings for n in coding.required), *grouping]
        ):
            if not (imputer and name in imputer.columns):
                mask.flag(name, np.flatnonzero(table.column(name).values.array.isna()))

    def attempt(self, weights: np.ndarray) -> tuple[Design, Recipe] | None:
        """None if more rows turned out to be missing."""
        if self._imputer:
            self.filled = self._imputer.filled(self._mask.rows)
            self._table, self._evaluated = self.filled.table, {}
        table, formula, rows = self._table, self._formula, self._mask.rows
        self._learn_variables()
        if self._mask.settle():
            return None
        names, term_labels, term_of_column, blocks = self._lay_out_fixed()
        x = np.empty((len(names), len(rows)))
        is_plain = np.ones(len(names), dtype=bool)
        for block in blocks:
            span = slice(block.start, block.start + block.width)
            x[span], is_plain[span] = block.values(self._codings, self._values, len(rows)), False
        edges = np.flatnonzero(np.diff(is_plain, prepend=False, append=False)).reshape(-1, 2)
        for start, stop in edges.tolist():
            table.copy_plain(names[start:stop], rows, x[start:stop])
        center, spread = standardize(x)
        if np.isnan(center).any():
            self._explain_non_finite(names, np.isnan(center), is_plain)
            return None

        y, weights, trials, event, by_row, events = self._response(weights)
        offset = sum((self._numeric(o, "is an offset") for o in formula.offsets), np.zeros(len(y)))
        if events is None and np.ptp(y) <= 1e-15 * abs(y[0]):
            raise InputError(
                f"The response {label(formula.response)!r} is constant: {y[0]:g} in all "
                f"{len(y):,} rows used. There is nothing to explain."
            )
        random = [self._factor(list(by), terms, by_row) for by, terms in formula.random.items()]
        variance, coded = coded_variance(self._variance, self._codings, self._values, len(rows))
        design = Design(
            y=y,
            offset=offset,
            weights=weights,
            x=ArrayColumns(x),
            center=center,
            spread=spread,
            names=names,
            term_of_column=term_of_column,
            factors=[factor for factor, _ in random],
            penalty_factor=np.ones(len(names)),
            standardize=True,
            family=self._family,
            trials=trials,
            events=events,
            variance=variance,
            series=read_series(self._correlation, table, rows, random)
            if self._correlation
            else None,
        )
        n_dropped = table.n_rows - len(rows)
        recipe = Recipe(
            formula=self._text,
            response=label(formula.response),
            term_labels=term_labels,
            codings=self._codings,
            blocks=blocks,
            offsets=[self._numbers[offset] for offset in formula.offsets],
            factors=[recipe for _, recipe in random],
            captured=self._captured,
            index=table.index[rows] if n_dropped else table.index.copy(),
            n_dropped=n_dropped,
            event=event,
            variance=coded,
            sources=numbers_in(self._codings[1:], table, rows),
            labels=labels_in(self._codings[1:], table, rows),
            levels_dropped=[
                count_levels(table, recipe.columns) - factor.n_levels if n_dropped else 0
                for factor, recipe in random
            ],
        )
        return design, recipe

    def _learn_variables(self) -> None:
        rows, self._values = self._mask.rows, {}
        for (variable, number), coding in zip(self._numbers.items(), self._codings, strict=True):
            is_response = variable == self._formula.response
            if is_response and isinstance(variable, str) and not self._kind.takes_labels:
                column = self._table.column(variable)
                if not column.is_numeric:
                    raise not_numeric(variable, column.values, "is the response")
            if number not in self._evaluated or not self._evaluated[number].reusable:
                self._evaluated[number] = coding.evaluate(self._table, self._captured, rows)
            values = coding.learn(self._evaluated[number], rows)
            require_finite(coding.label, values)
            dot = variable in self._formula.from_dot
            slips.reject_accidental_factor(coding, values, self._table.raw, dot)
            if len(undefined := rows[coding.missing(values)]):
                if not coding.binder.moves_rows:
                    warn(
                        f"{coding.label} is NaN in {len(undefined):,} rows, which count as missing."
                    )
                self._mask.flag(coding.label, undefined)
            if is_response and self._kind.counts_trials and values.shape[1:] == (2,):
                self._mask.flag(f"{coding.label} with no trials", rows[~values.any(axis=1)])
            self._values[number] = values

    def review(self, recipe: Recipe) -> None:
        """Once the rows are settled: note what prediction must know, and warn of slips."""
        table, formula, rows = self._table, self._formula, self._mask.rows
        for number, coding in enumerate(self._codings):
            if coding.is_code and len(rows) > 3:
                coding.note_dependence(table, self._captured, self._evaluated[number], rows)
            slips.warn_of_missing_codes(coding)
            slips.warn_of_units(coding, table.raw)
            if coding.levels is not None and "levels=" not in coding.source:
                slips.warn_of_lookalikes(coding.label, coding.levels)
        by_column = {n: v for f in recipe.factors for n, v in zip(f.columns, f.labels, strict=True)}
        for name, labels in by_column.items():
            slips.warn_of_lookalikes(name, labels)
        slips.warn_of_row_numbers(table, formula.from_dot, formula.fixed)

        conditions = {
            c.label for k, c in enumerate(self._codings) if self._evaluated[k].is_condition
        }
        if () not in formula.fixed:
            conditions |= table.booleans - formula.from_dot
        factors = {coding.label for coding in self._codings if coding.levels is not None}
        random = [term.terms for group in formula.random.values() for term in group]
        for terms in [formula.fixed, *random] if conditions else []:
            slips.warn_of_conditions(terms, conditions, factors)

    def _response(self, weights: np.ndarray) -> Observed:
        coding, values = self._codings[0], self._values[0]
        if (
            coding.label.startswith("Surv(")
            and "Surv" not in self._captured
            and self._family != COX
        ):
            raise InputError(f'The response {coding.label} needs glmm(..., family="cox").')
        if not (self._kind.takes_labels and values.shape[1:] in ((), (2,))):
            values = self._numeric(self._formula.response, "is the response")[:, None]
        levels = None if coding.levels is None else coding.levels.tolist()
        given = self._evaluated[0]
        is_ordered = given.labels is not None and given.labels.is_ordered
        return self._kind.read(
            Raw(coding.label, values, levels, weights, given.is_condition, is_ordered)
        )

    def _numeric(self, variable: Variable, role: str) -> np.ndarray:
        values = self._values[self._numbers[variable]]
        if values.shape[1:] != (1,):
            raise InputError(f"{label(variable)} {role}, so it must be one numeric column.")
        return values[:, 0]

    def _lay_out_fixed(self) -> tuple[list[str], list[str], np.ndarray, list[Block]]:
        terms, coder = self._formula.fixed, FullRankCoder(self._codings)
        labels: list[Any] = [term[0] if term else INTERCEPT for term in terms]
        coded = dict(self._coded_terms)
        if any(len(term) > 1 for term in coded.values()):
            for position, term in enumerate(terms):
                if position not in coded and term[0] in self._numbers:
                    coder.note_spanned([self._numbers[term[0]]])
        widths, by_term, surplus = np.ones(len(terms), dtype=np.int64), {}, 0
        for position, term in coded.items():
            by_term[position] = coder.blocks([self._numbers[v] for v in term], position + surplus)
            width = sum(block.width for block in by_term[position])
            labels[position], surplus = _term_label(term), surplus + width - 1
            self._require_room(len(coded) + surplus, labels[position])
            widths[position] = width
        names: list[str] = []
        done = 0
        for position, blocks in by_term.items():
            names += labels[done:position]
            names += [name for block in blocks for name in block.names(self._codings)]
            done = position + 1
        names += labels[done:]
        if len(set(names)) < len(names):
            repeated = [name for name, times in Counter(names).items() if times > 1]
            raise InputError(
                f"Two terms give the column name {listing(repeated)}. Rename the data's column."
            )
        blocks = [block for blocks in by_term.values() for block in blocks if block.width]
        return names, labels, np.repeat(np.arange(len(terms)), widths), blocks

    def _require_room(self, n_columns: int, term: str) -> None:
        n_rows = len(self._mask.rows)
        if n_columns * n_rows > MAX_EXPANDED_CELLS:
            raise InputError(
                f"With {term}, factors and interactions expand to {n_columns:,} columns of "
                f"{n_rows:,} rows, or {8e-9 * n_columns * n_rows:,.0f} GB of memory. The limit is "
                f"{MAX_EXPANDED_CELLS:,} cells. Use fewer interactions, or make a factor with "
                "many levels a random term."
            )

    def _explain_non_finite(self, names: list[str], bad: np.ndarray, is_plain: np.ndarray) -> None:
        suspects = [names[j] for j in np.flatnonzero(bad & is_plain)]
        rows, values = np.arange(self._table.n_rows), np.empty((1, self._table.n_rows))
        for name in suspects:
            self._table.copy_plain([name], rows, values)
            self._mask.flag(name, np.flatnonzero(np.isnan(values)))
        if self._mask.settle():
            return
        for name in suspects:
            require_finite(name, self._table.column(name).values.to_numpy()[self._mask.rows])
        too_large = listing([names[j] for j in np.flatnonzero(bad)])
        raise InputError(f"The values of {too_large} are too large to square. Rescale them.")

    def _factor(
        self, by: list[str], terms: list[RandomTerm], by_row: bool
    ) -> tuple[RandomFactor, FactorRecipe]:
        rows = self._mask.rows
        codes, recipe = number_levels(self._table, by, rows)
        sizes, width = [], 0
        for random_term in terms:
            coder, first = FullRankCoder(self._codings), width
            for term in random_term.terms:
                blocks = coder.blocks([self._numbers[variable] for variable in term], width)
                recipe.blocks += blocks
                width += sum(block.width for block in blocks)
            sizes.append((random_term.structure, width - first))
        names = [name for block in recipe.blocks for name in block.names(self._codings)]
        check_factor(recipe, names, None if by_row or recipe.name in self._relmat else len(rows))
        values = np.vstack(
            [b.values(self._codings, self._values, len(rows)) for b in recipe.blocks]
        )
        n_levels = len(recipe.combinations)
        factor = RandomFactor(recipe.name, codes, n_levels, values.T, names, sizes)
        if recipe.name in self._relmat:
            matrix = self._relmat[recipe.name]
            return related(
                factor, recipe, matrix, reweighted=not self._kind.has_scale, by_row=by_row
            )
        return factor, recipe


def _term_label(term: Term) -> str:
    return ":".join(map(label, term)) if term else INTERCEPT
