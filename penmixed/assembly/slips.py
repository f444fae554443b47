"""What is probably a slip in a table or a formula. Nearly all of it only warns."""

import re
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from penmixed.errors import InputError, listing, warn
from penmixed.formula.scanner import quote
from penmixed.formula.terms import Term, label
from penmixed.formula.variables import Coding
from penmixed.tables.labels import MISSING, SLIGHTLY, folded
from penmixed.tables.misreading import conversion_advice, first_non_number, starts_with_unit
from penmixed.tables.table import Table

_NUMBER_AS_TEXT = re.compile(r"\s*[<>≤≥=~$€£]*\s*[-+−]?[.,]?\d[\d.,' ]*(?:[eE][-+]?\d+)?\s*%?\s*")
_MISSING_CODE = re.compile(
    r"\s*(?:[-.?*_–—]*|n[./]?[ad]\.?|nan|null|none|nil|missing|unk(?:nown)?|\.[a-z]|<na>|#.+)\s*",
    re.I,
)
_ROW_NUMBERS = {"", "Unnamed: 0", "Unnamed: 0.1", "index", "level_0", "X", "X.1", "...1", "V1"}
_ROW_NUMBERS |= {"row", "row_nr", "row_id", "rowid", "row_number", "rownames", "column_1"}
_ROW_NUMBERS |= {"__index_level_0__", "Obs", "id", "ID"}
_FEW_LEVELS = 10
_MANY_LEVELS = 100


def reject_accidental_factor(coding: Coding, codes: np.ndarray, table: Table, dot: bool) -> None:
    """Refuse text that was surely not meant as a factor, unless C(...) asks for it."""
    if coding.levels is None or coding.is_code or len(coding.levels) <= _FEW_LEVELS:
        return
    name, levels = coding.label, coding.levels.tolist()
    declared = isinstance(table.labels(name).dtype, pd.CategoricalDtype)
    remedy = f"remove it with `. - {quote(name)}`, or write C({quote(name)}) if it is a factor."
    numeric = [bool(_NUMBER_AS_TEXT.fullmatch(str(level))) for level in levels]
    if not declared and np.mean(numeric) > 0.5:
        # All rows: the one that made the column text may have been dropped.
        odd = first_non_number(values := table.labels(name))
        raise InputError(
            f"{name!r} holds numbers as text{'' if odd is None else f', such as {odd!r}'}, and "
            f"would become {len(levels) - 1:,} dummy columns. {conversion_advice(values)}; or "
            f"{remedy}"
        )
    many = len(levels) > min(_MANY_LEVELS, len(codes) / 2)
    if dot and (len(levels) == len(codes) if declared else many):
        raise InputError(
            f"{name!r} looks like an ID column: it has {len(levels):,} distinct values, such as "
            f"{levels[0]!r}, in {len(codes):,} rows. Group by it, {remedy}"
        )


def warn_of_missing_codes(coding: Coding) -> None:
    if coding.levels is None or coding.is_code:
        return
    levels = [level for level in coding.levels if level != MISSING]
    others = [level for level in levels if not _NUMBER_AS_TEXT.fullmatch(str(level))]
    if 0 < len(others) < len(levels) and all(_MISSING_CODE.fullmatch(str(o)) for o in others):
        warn(
            f"{coding.label!r} holds numbers and {listing(others)}, which looks like a code for a "
            "missing value, so it is treated as a factor. Convert it with pd.to_numeric(..., "
            f'errors="coerce"), or write C({quote(coding.label)}) if it is a factor.'
        )


def warn_of_units(coding: Coding, table: Table) -> None:
    if coding.levels is None or coding.is_code:
        return
    values = table.labels(coding.label)
    if isinstance(values.dtype, pd.CategoricalDtype) or not starts_with_unit(values):
        return
    if not _MISSING_CODE.fullmatch(str(values.iloc[0])):
        warn(
            f"{coding.label!r} holds numbers below {values.iloc[0]!r}, so it is treated as a "
            f"factor. {conversion_advice(values)}; or write C({quote(coding.label)})."
        )


def warn_of_lookalikes(name: str, levels: pd.Index) -> None:
    if levels.dtype.kind in "biufmM":
        return
    seen: dict[str, str] = {}
    twins = [
        f"{seen[key]!a} and {level!a}"
        for level in levels.tolist()
        if isinstance(level, str) and seen.setdefault(key := folded(level), level) != level
    ]
    if twins:
        warn(
            f"{name!r} has labels that differ {SLIGHTLY}: "
            f"{'; '.join(twins[:3])}{'; ...' * (len(twins) > 3)}. They count as different levels. "
            "If they are the same, clean the column, as with .replace() or .str.strip()."
        )


def warn_of_row_numbers(table: Table, from_dot: set[str], terms: Sequence[Term]) -> None:
    for name in sorted(_ROW_NUMBERS & from_dot):
        column = table.column(name)
        if (name,) not in terms or not column.is_numeric or table.n_rows < 10:
            continue
        values = column.values.to_numpy()
        counts = name.startswith("Unnamed") or np.ptp(values) < 3 * len(values)
        if counts and (values == np.round(values)).all() and column.values.is_unique:
            warn(
                f"`.` takes in the column {name!r}, which looks like a saved row number: "
                f"{', '.join(f'{value:g}' for value in values[:3])}, ... Remove it with "
                f"`. - {quote(name)}`, or read the file with index_col=0."
            )


def warn_of_conditions(terms: Iterable[Term], conditions: set[str], factors: set[str]) -> None:
    """R codes a boolean as a factor, with both its columns wherever the term's margin is absent."""
    terms = list(terms)
    present = {frozenset(term) for term in terms}
    for term in terms:
        for variable in term:
            name = label(variable)
            if name in conditions and frozenset(term) - {variable} not in present:
                warn(
                    f"In {':'.join(map(label, term))}, the boolean {name} is one numeric column, "
                    f"where R would give it one for True and one for False. Write C({name}) for "
                    f"R's model, or I(1 * {name}) for this one."
                )
        if len(term) == 1 and label(term[0]) in conditions | factors:
            present.add(frozenset())  # without an intercept, the first factor takes its place
