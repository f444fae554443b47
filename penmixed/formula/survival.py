"""The survival package's Surv and strata, in a formula."""

from typing import Any, NoReturn

import numpy as np
import pandas as pd

from penmixed.errors import InputError, listing


def surv(time: Any, time2: Any = None, event: Any = None, *, type: str = "right") -> np.ndarray:
    """The columns time and event. As in R, the codes 1 and 2 stand for censored and dead."""
    if time2 is not None and event is not None:
        raise InputError(
            "Surv(start, stop, event) is not offered: every row must be at risk from time zero. "
            "Write Surv(time, event)."
        )
    if type != "right":
        raise InputError(f"Surv(..., type={type!r}) is not offered. Times are right-censored.")
    time, event = pd.Series(time), time2 if event is None else event
    if time.dtype.kind == "m":
        time = time / pd.Timedelta(days=1)
    times = _numbers(time, "time", "Give the time since the start, as a number.")
    if event is None:
        return np.column_stack([times, np.ones(len(times))])
    events = _numbers(pd.Series(event), "event", 'Write a condition, such as status == "dead".')
    codes = set(np.unique(events[~np.isnan(events)]).tolist())
    if codes in ({1, 2}, {2}):
        events = events - 1
    elif not codes <= {0, 1}:
        raise InputError(
            f"The event in Surv has the codes {listing(sorted(codes), 6)}. It must be 0/1, "
            "boolean, or 1/2 for censored and dead. Write a condition, such as status == 2."
        )
    return np.column_stack([times, events])


def _numbers(values: pd.Series, role: str, remedy: str) -> np.ndarray:
    known = values.dropna().astype(object).infer_objects()
    if len(known) and known.dtype.kind not in "biuf":
        shown = listing([str(value) for value in known.unique()[:50]], 4)
        raise InputError(f"The {role} in Surv has the values {shown}, and no numbers. {remedy}")
    return values.astype(object).to_numpy(dtype=float, na_value=np.nan)


def strata(*columns: Any) -> NoReturn:
    raise InputError(
        "strata() is not offered: all rows share one baseline hazard. Make the column a fixed "
        "effect or a random term, or fit each stratum apart."
    )
