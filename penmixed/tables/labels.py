"""Labels of groups and factor levels: numbering them, and finding them again in new data."""

import datetime
import re
import unicodedata
from collections.abc import Hashable
from decimal import Decimal, InvalidOperation
from numbers import Number
from typing import Any

import numpy as np
import pandas as pd

from penmixed.errors import InputError, warn

MISSING = "(missing)"  # the level of a factor's gaps
SLIGHTLY = "only in case, spaces, Unicode form, an invisible character or a final full stop"
# Joiners, fillers and variation selectors, which Python counts as printable.
_BLANK = re.compile("[\u034f\u115f\u1160\u180b-\u180d\u2800\u3164\ufe00-\ufe0f\uffa0]")


def factorize(values: pd.Series, name: str) -> tuple[np.ndarray, pd.Index]:
    """Codes (-1 where missing) and the levels that occur: sorted, or in a Categorical's order."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        used = values.cat.remove_unused_categories().cat
        return used.codes.to_numpy(dtype=np.int64), _plain(used.categories)
    try:
        codes, uniques = pd.factorize(values)
    except (TypeError, NotImplementedError):
        raise InputError(f"{name!r} holds lists or other values that cannot be labels.") from None
    levels = _plain(uniques)
    try:
        order = levels.argsort()
    except TypeError:
        order = np.argsort([str(level) for level in levels], kind="stable")
    ranks = np.full(len(order) + 1, -1, dtype=np.int64)
    ranks[order] = np.arange(len(order))
    return ranks[codes], levels[order]


def _plain(levels: pd.Index) -> pd.Index:
    """Without nullable or Arrow dtypes, whose comparisons differ from NumPy's."""
    if isinstance(levels.dtype, np.dtype) and levels.dtype.kind != "O":
        return levels
    return pd.Index(levels.tolist(), tupleize_cols=False)


def factorize_groups(values: pd.Series, name: str) -> tuple[np.ndarray, pd.Index]:
    """As `factorize`, but 1 and "1" in one column are the same group."""
    codes, levels = factorize(values, name)
    if not levels.inferred_type.startswith("mixed"):
        return codes, levels
    merged, _ = pd.factorize(pd.Series([_spelling(level) for level in levels]))
    firsts = np.unique(merged, return_index=True)[1]
    if len(firsts) < len(levels):
        twin = np.setdiff1d(np.arange(len(levels)), firsts)[0]
        warn(
            f"{name!r} has the labels {levels[firsts[merged[twin]]]!r} and {levels[twin]!r}. "
            "They are taken for one group; give the column one type to be sure."
        )
    return merged.astype(np.int64)[codes], levels[firsts]


def _spelling(label: Any) -> str:
    whole = isinstance(label, float | np.floating) and float(label).is_integer()
    return str(int(label) if whole else label)


def _meaning(label: Any, dates: bool) -> Hashable:
    """Equal for 1, 1.0 and "1", and for a date and its text."""
    try:
        if dates and isinstance(label, str | datetime.date | pd.Period):
            return pd.Timestamp(str(label)).tz_localize(None)
        # Decimal would read the plot "1_1" as eleven.
        if isinstance(label, Number | str) and "_" not in str(label):
            return Decimal(str(label))
    except (InvalidOperation, ValueError):
        pass
    return str(label)


def exact_positions(levels: pd.Index, labels: pd.Index) -> np.ndarray:
    if levels.dtype == labels.dtype:
        return levels.get_indexer(labels)
    position = {level: k for k, level in enumerate(levels.tolist())}
    return np.array([position.get(label, -1) for label in labels.tolist()], dtype=np.int64)


def match_groups(levels: pd.Index, values: pd.Series, name: str) -> np.ndarray:
    """Each value's position in `levels`, whatever its type; -1 if new or missing."""
    codes, labels = factorize(values, name)
    found = exact_positions(levels, labels)
    same_type = labels.dtype == levels.dtype and labels.inferred_type == levels.inferred_type
    if (found < 0).any() and (not same_type or levels.inferred_type.startswith("mixed")):
        kinds = (levels.inferred_type, labels.inferred_type)
        dates = any(kind.startswith(("date", "period")) for kind in kinds)
        by_meaning: dict[Hashable, list[int]] = {}
        for k, level in enumerate(levels.to_numpy() if levels.dtype.kind == "f" else levels):
            by_meaning.setdefault(_meaning(level, dates), []).append(k)
        for k in np.flatnonzero(found < 0).tolist():
            matches = by_meaning.get(_meaning(labels[k], dates), [-1])
            if len(matches) > 1:
                raise InputError(
                    f"The label {labels[k]} of {name!r} could be {levels[matches[0]]!r} or "
                    f"{levels[matches[1]]!r}. Give the column the type that it had in the fit."
                )
            found[k] = matches[0]
        if (found < 0).all() and (levels.dtype.kind in "iuf") != (labels.dtype.kind in "iuf"):
            warn(
                f"No label of {name!r} is known: the fit had labels such as {levels[0]!s}, of "
                f"another type than {labels[0]!s}. All of these rows count as new groups."
            )
    elif (found < 0).any() and levels.inferred_type == "string":
        # Text is taken at its word, except for the ".0" that a detour through floats leaves.
        others = [text[:-2] if text.endswith(".0") else f"{text}.0" for text in labels]
        found = np.where(found < 0, exact_positions(levels, pd.Index(others)), found)
        _warn_of_near_misses(levels, labels[found < 0], name)
    return np.append(found, -1)[codes]


def folded(label: str) -> str:
    """Equal for labels that differ `SLIGHTLY`."""
    if not (label.isascii() and label.isprintable()):
        visible = "".join(c for c in label if unicodedata.category(c) not in ("Cc", "Cf"))
        label = unicodedata.normalize("NFKC", _BLANK.sub("", visible))
    return "".join(label.casefold().split()).removesuffix(".")


def _warn_of_near_misses(levels: pd.Index, unseen: pd.Index, name: str) -> None:
    known = {folded(level): level for level in levels.tolist()}
    if near := [label for label in unseen.tolist() if folded(label) in known]:
        warn(
            f"The label {near[0]!a} of {name!r} counts as a new group, although it differs from "
            f"{known[folded(near[0])]!a} {SLIGHTLY}."
        )
