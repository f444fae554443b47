"""What C, factor and relevel ask for, and the order of levels that follows from it."""

import re
from collections.abc import Callable
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from penmixed.errors import InputError, listing, warn
from penmixed.formula.vectors import as_text
from penmixed.tables.labels import MISSING, factorize


class Categorized(NamedTuple):
    """What C(...) evaluates to."""

    values: Any
    contrasts: Any = None
    levels: Any = None
    references: tuple[Any, ...] = ()  # of each relevel in turn
    declared: Any = None  # a categorical's levels: R counts the unused ones too

    @property
    def is_ordered(self) -> bool:
        """Whether the order of the levels was given, and is not that of the alphabet."""
        return self.levels is not None or bool(getattr(self.values.dtype, "ordered", False))


def categorize(values: Any, contrasts: Any = None, *, levels: Any = None) -> Categorized:
    inner = values if isinstance(values, Categorized) else Categorized(values)
    if levels is not None:
        return Categorized(inner.values, contrasts, levels)
    return inner._replace(contrasts=contrasts)


def factor(
    x: Any,
    second: Any = None,
    labels: Any = None,
    *,
    levels: Any = None,
    contrasts: Any = None,
    _new_state: Callable[[], dict[str, Any]],
) -> Categorized:
    """R's arguments. Contrasts in second place, as C takes them, cannot be mistaken for levels."""
    if levels is None and (np.ndim(second) == 1 or np.isscalar(second)):
        levels = second
    elif second is not None:
        contrasts = second
    wanted = categorize(x, contrasts, levels=[levels] if np.isscalar(levels) else levels)
    if labels is None:
        return wanted
    state = _new_state()  # only now, since older pickles hold none for a factor
    if "levels" not in state:
        state["levels"] = [as_text(level) for level in ordered_levels(wanted, "factor")]
    known = state["levels"]
    labels = [labels] if np.isscalar(labels) else list(labels)
    labels += [MISSING] * (known[len(labels) :] == [MISSING])
    if len(labels) != len(known):
        raise ValueError(f"give one label for each of the levels {listing(known)}")
    texts = pd.Series(wanted.values).astype(object).map(as_text, na_action="ignore")
    if unseen := sorted(set(texts.dropna()) - set(known)):
        raise ValueError(f"{listing(unseen)} is not among the levels {listing(known)}")
    names = dict(zip(known, labels, strict=True))
    return Categorized(texts.map(names), contrasts, list(dict.fromkeys(labels)))


def relevel(values: Any, ref: Any) -> Categorized:
    wanted = categorize(values)
    if isinstance(getattr(values, "dtype", None), pd.CategoricalDtype):
        wanted = wanted._replace(declared=values.dtype.categories)
    return wanted._replace(references=(*wanted.references, ref))


def ordered_levels(wanted: Categorized, label: str) -> list[Any]:
    """Among all rows, as in R, whether or not the fit keeps them."""
    levels = factorize(pd.Series(wanted.values), label)[1].tolist()
    if wanted.levels is not None:
        # R has only text for levels, so "2" also finds the number.
        own, by_text = set(levels), {as_text(level): level for level in levels}
        levels = [v if v in own else by_text.get(as_text(v), v) for v in wanted.levels]
        levels += [MISSING] * (MISSING in own and MISSING not in levels)
        if len(set(levels)) < len(levels):
            raise InputError(f"In {label}, the levels {listing(levels, 8)} are not distinct.")
    elif wanted.declared is not None:
        levels = wanted.declared.tolist()
    for reference in wanted.references:
        levels.insert(0, levels.pop(_position(levels, reference, label)))
    return levels


def _is_position(value: Any, levels: list[Any]) -> bool:
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    return is_number and value in range(1, len(levels) + 1)


def _position(levels: list[Any], reference: Any, label: str) -> int:
    spellings = {spell(level): k for spell in (as_text, str) for k, level in enumerate(levels)}
    named = spellings.get(str(reference), spellings.get(as_text(reference)))
    if _is_position(reference, levels):
        position = int(reference) - 1
        if named not in (None, position):
            warn(
                f"In {label}, ref={reference} is a position, as in R, so the reference is "
                f'{levels[position]!r}. Name the level in quotes: ref="{as_text(levels[position])}"'
                f' or ref="{as_text(reference)}".'
            )
        return position
    if named is None:
        raise InputError(f"In {label}, {reference!r} is not among the levels {listing(levels, 8)}.")
    return named


def contrast_matrix(spec: Any, levels: list[Any], label: str) -> tuple[np.ndarray, list[str]]:
    from formulaic.transforms.contrasts import Contrasts, CustomContrasts

    try:
        spec = spec() if isinstance(spec, type) else spec
        contrasts = spec if isinstance(spec, Contrasts) else CustomContrasts(spec)
        matrix = contrasts.get_coding_matrix(levels, reduced_rank=True)
        pattern = contrasts.get_factor_format(levels, reduced_rank=True)
    except Exception as error:
        raise InputError(f"The contrasts of {label} cannot be used: {error}") from error
    _warn_of_a_numeric_base(getattr(contrasts, "base", None), levels, label)
    suffixes = [pattern.format(name="", field=name) for name in matrix.columns]
    return matrix.to_numpy(dtype=float), suffixes


def _warn_of_a_numeric_base(base: Any, levels: list[Any], label: str) -> None:
    """R's first argument is the number of levels, and its `base` a position."""
    call = re.search(r"contr\.(treatment|SAS)\((\s*base\b)?", label)
    if call is None or not _is_position(base, levels) or not (call[2] or base == len(levels)):
        return
    in_r = levels[int(base) - 1 if call[2] or call[1] == "SAS" else 0]
    if in_r != base:
        warn(
            f"In {label}, the reference is the level {base!r}, where R would take {in_r!r}. "
            'Name it with relevel(factor(...), ref="...").'
        )
