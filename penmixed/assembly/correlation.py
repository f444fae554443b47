"""The options for autocorrelated residuals, and their columns as a design's series."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from penmixed.assembly.groups import number_levels
from penmixed.assembly.recipe import FactorRecipe, require_finite
from penmixed.design.data import RandomFactor, TimeSeries
from penmixed.errors import InputError, listing
from penmixed.tables.table import Table, not_numeric

_ISO_DATE = r"\d{4}-\d\d-\d\d(?:$|[T ]\d)"
_LIKE_A_DATE = (
    r"\d[-/:]\d|\d\.\d+\.\d|(?<![a-z])(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)"
)


@dataclass(frozen=True)
class Correlation:
    time: Any
    groups: Any = None
    continuous: ClassVar[bool]

    def __post_init__(self) -> None:
        if self.time is None or np.ndim(self.time) or np.ndim(self.groups):
            raise InputError(
                f"`time` and `groups` of {type(self).__name__} name columns of the data."
            )

    @property
    def _columns(self) -> list[str]:
        return [str(name) for name in (self.time, self.groups) if name is not None]


class AR1(Correlation):
    """Residuals of one group correlate as φ^lag, for whole-numbered times; φ may be negative.

    Parameters
    ----------
    time : str
        The column of times. Dates count in days.
    groups : str, optional
        The column that tells the series apart. By default the formula's factor with the most
        levels, or one series if it has none.

    Examples
    --------
    >>> data = pm.datasets.simulate("H2", seed=0).assign(visit=[1, 2, 3, 4, 5, 6] * 30)
    >>> res = pm.lmm("y ~ . + (1 | group)", data, correlation=pm.AR1("visit")).fit()
    >>> abs(res.autocorrelation) < 0.3
    True
    """

    continuous = False


class CAR1(Correlation):
    """Residuals of one group correlate as φ^lag, for any times, with φ from 0 to 1.

    Parameters
    ----------
    time, groups
        As in `AR1`.

    Examples
    --------
    >>> pm.CAR1(time="day", groups="patient")
    CAR1(time='day', groups='patient')
    """

    continuous = True


def is_date(table: Table, name: str) -> bool:
    labels = table.labels(name)
    if labels.dtype.kind in "mM":
        return True
    known = labels.dropna().drop_duplicates().astype(object)
    if infer_dtype(known) == "string":  # year first, so that day and month cannot be mistaken
        return bool(known.str.match(_ISO_DATE).all())
    return infer_dtype(known) in ("date", "datetime", "timedelta")


def _as_dates(name: str, labels: pd.Series) -> pd.Series:
    if labels.dtype.kind in "mM":
        return labels
    dates = pd.to_datetime(labels, utc=True, format="ISO8601", errors="coerce")
    if dates.isna().any():
        shown = listing(labels[dates.isna()].unique().tolist(), 3)
        raise InputError(f"{name!r} holds the times, but {shown} cannot be read as a date.")
    return dates


def _not_times(name: str, values: pd.Series) -> InputError:
    texts = values.dropna().astype(str)
    if (dated := texts.str.contains(_LIKE_A_DATE, case=False)).mean() < 0.5:
        return not_numeric(name, values, "holds the times")
    return InputError(
        f"{name!r} holds the times, but as text such as {texts[dated].iloc[0]!r}. Convert it "
        'with pd.to_datetime, and give that its format, such as format="%d/%m/%Y" or "%H:%M".'
    )


def _times(table: Table, name: str, rows: np.ndarray) -> np.ndarray:
    if is_date(table, name):
        labels = table.labels(name).iloc[rows]
        if isinstance(labels.dtype, pd.CategoricalDtype):
            labels = labels.astype(object)
        labels = _as_dates(name, labels.infer_objects())
        if (
            getattr(labels.dtype, "tz", None) is not None
            and (labels == labels.dt.normalize()).all()
        ):
            labels = labels.dt.tz_localize(None)  # whole days stay whole across a change of clocks
        return ((labels - labels.min()) / pd.Timedelta(days=1)).to_numpy(float)
    if not (column := table.column(name)).is_numeric:
        raise _not_times(name, table.labels(name))
    require_finite(name, times := column.values.to_numpy()[rows])
    return times


def read_series(
    wanted: Correlation,
    table: Table,
    rows: np.ndarray,
    factors: list[tuple[RandomFactor, FactorRecipe]],
) -> TimeSeries:
    time, times = str(wanted.time), _times(table, str(wanted.time), rows)
    codes, recipe = np.zeros(len(rows), dtype=np.int64), None
    if wanted.groups is not None:
        codes, recipe = number_levels(table, [str(wanted.groups)], rows)
    elif factors:
        factor, recipe = max(factors, key=lambda pair: pair[0].n_levels)
        codes = factor.codes
    if not wanted.continuous:
        if (odd := np.abs(times - np.round(times)) > 1e-9).any():
            raise InputError(
                f"AR1 needs whole-numbered times, but {time!r} has "
                f"{listing(times[odd].tolist(), 3)}. Use CAR1."
            )
        times = np.round(times)
    order = np.lexsort([times, codes])
    same = np.diff(codes[order]) == 0
    if len(tied := order[1:][same & (np.diff(times[order]) == 0)]):
        values = table.labels(time).iloc[rows[tied[:3]]]
        groups = (
            [""] * 3
            if recipe is None
            else [f" in group {g}" for g in recipe.levels()[codes[tied[:3]]]]
        )
        shown = "; ".join(f"{value}{group}" for value, group in zip(values, groups, strict=False))
        raise InputError(
            f"{time!r} has tied times: {shown}{'; ...' * (len(tied) > 3)}. Such rows would have "
            "the same residual. Average them, or name the `groups` that tell them apart."
        )
    if not same.any():
        raise InputError("No group has two rows, so there is no autocorrelation to estimate.")
    within = "" if recipe is None else f" within {recipe.name}"
    return TimeSeries(wanted.continuous, codes, times, f"{type(wanted).__name__} in {time}{within}")
