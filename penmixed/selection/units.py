"""The independent units that resampling keeps whole."""

import numpy as np

from penmixed.covariance.layout import is_nested
from penmixed.design.data import Design
from penmixed.errors import InputError, suggestion


def resampling_units(design: Design, group: str | None) -> tuple[np.ndarray, str]:
    """Each row's unit, and what the units are called.

    By default they are the levels of the formula's first factor, or of the outermost factor in
    which that is nested; rows, if there is no factor.
    """
    by_name = {factor.name: factor for factor in design.factors}
    if group is not None:
        if group not in by_name:
            hint = suggestion(str(group), by_name) if by_name else "The model has none."
            raise InputError(f"group={group!r} is not a grouping factor of the model. {hint}")
        return by_name[group].codes, f"groups of {group}"
    if not design.factors:
        return np.arange(design.n_rows), "rows"
    first = design.factors[0]
    around = [factor for factor in design.factors if is_nested(first.codes, factor.codes)]
    outermost = min(around, key=lambda factor: factor.n_levels)
    return outermost.codes, f"groups of {outermost.name}"


def shuffled(units: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The same units, numbered at random."""
    return rng.permutation(units.max() + 1)[units]
