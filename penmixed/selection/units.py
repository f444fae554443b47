"""The independent units that resampling keeps whole."""

import math
from typing import NamedTuple

import numpy as np

from penmixed.covariance.layout import is_nested
from penmixed.design.data import Design, TimeSeries
from penmixed.errors import InputError, suggestion, warn

_LEAST_STRETCHES = 10


class _Units(NamedTuple):
    codes: np.ndarray  # by row; every number occurs
    noun: str

    @property
    def size(self) -> int:
        return int(self.codes.max()) + 1


def resampling_units(design: Design, group: str | None, least: int) -> tuple[np.ndarray, str]:
    """Each row's unit, and what the units are called.

    By default they are the levels of the formula's first factor, or of the outermost factor in
    which that is nested. Series take the first factor's place if it would split them, unless they
    are fewer than `least`.
    """
    by_name = {f.name: _Units(f.codes, f"groups of {f.name}") for f in design.factors}
    factors, series = list(by_name.values()), None
    if design.series:
        series = _Units(_renumbered(design.series), f"series of {design.series.name}")
        if design.series.name is not None:
            by_name.setdefault(design.series.name, series)
        series = series if series.size >= least else None
    if group is not None:
        if group not in by_name:
            hint = suggestion(str(group), by_name) if by_name else "The model has none."
            raise InputError(f"group={group!r} is not a grouping factor of the model. {hint}")
        if series and not is_nested(series.codes, by_name[group].codes):
            warn(
                f"group={group!r} splits the {series.noun}, so the parts are not independent and "
                "too many columns are selected. Leave `group` out."
            )
        return by_name[group]
    if factors:
        units = _outermost(factors[0], factors)
        if series is None or is_nested(series.codes, units.codes):
            return units
    if series:
        return _outermost(series, [factor for factor in factors if factor.size >= least])
    return _stretches(design.series) if design.series else (np.arange(design.n_rows), "rows")


def parts_of_groups(design: Design) -> tuple[np.ndarray, str]:
    """What can be held out while every level stays known: whole series if possible, else rows."""
    if design.series:
        codes = _renumbered(design.series)
        if codes.max() > 1 and not any(is_nested(f.codes, codes) for f in design.factors):
            return codes, "series"
    return np.arange(design.n_rows), "rows"


def _renumbered(series: TimeSeries) -> np.ndarray:
    return np.unique(series.codes, return_inverse=True)[1]


def _outermost(inner: _Units, others: list[_Units]) -> _Units:
    around = [units for units in others if is_nested(inner.codes, units.codes)]
    return min([*around, inner], key=lambda units: units.size)


def _stretches(series: TimeSeries) -> _Units:
    """About √n runs of consecutive rows, so that few rows have a neighbour in another unit."""
    n = len(series.codes)
    count = min(max(math.isqrt(n), _LEAST_STRETCHES), n)
    return _Units(
        np.lexsort([series.times, series.codes]).argsort() * count // n, "stretches of time"
    )


def shuffled(units: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The same units, numbered at random."""
    return rng.permutation(units.max() + 1)[units]
