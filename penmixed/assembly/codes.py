"""Numbers such as −999 that stand for a missing value."""

from collections.abc import Callable

import numpy as np

from penmixed.design.data import Design
from penmixed.errors import warn

_LARGE = np.array([888, 999, 999.9, 999.99, 8888, 9999, 9999.9, 99999, 999999, 9999999, 99999999])
_LARGE = np.concatenate([_LARGE, -_LARGE, [-777, -998]])
_CODES = np.concatenate([_LARGE, [-99.9, -99, -9, 99]])
_SAMPLED_ROWS = 500


def warn_of_codes(
    names: list[str], low: np.ndarray, high: np.ndarray, values: Callable[[int], np.ndarray]
) -> None:
    """`low` and `high` are the columns' extremes. Only those that end in a code are read."""
    found = [
        f"{ends[j]:.10g} in {names[j]!r}"
        for ends in (low.round(5), high.round(5))
        for j in np.flatnonzero(np.isin(ends, _CODES)).tolist()
        if _stands_apart(ends[j], values(j).round(5))
    ]
    if found:
        more = f" and {len(found) - 5:,} more" if len(found) > 5 else ""
        warn(
            f"Far outside the rest of its column, this looks like a code for a missing value: "
            f"{', '.join(found[:5])}{more}. It counts as a number. If it is a code, read the file "
            "with na_values=[...], or use data.replace(code, np.nan)."
        )


def _stands_apart(code: float, values: np.ndarray) -> bool:
    rest = values[~np.isnan(values) & (values != code) & ~np.isin(values, _LARGE)]
    if len(rest) < 5 or (width := np.ptp(rest)) == 0:
        return False
    if code < 0:
        return rest.min() >= 0 or (code < -9 and rest.min() - code > 2 * width)
    # The largest of sparse counts is far from the others, but does not come twice.
    is_repeated = np.count_nonzero(values == code) > 1
    is_dense = code > 99 and np.median(rest) > rest.min() + 0.05 * width
    return code - rest.max() > 2 * width and bool(is_repeated or is_dense)


def warn_of_codes_in(design: Design) -> None:
    """For every fit, so it reads few cells: a rare code in a long table can pass."""
    center, spread, x = design.center, design.spread, design.x[:]
    reach = spread * min(design.n_rows, _SAMPLED_ROWS) ** 0.5
    wide = np.flatnonzero((spread > 0) & (np.abs(center) + reach >= 99))
    if len(wide):
        sample = x[wide, :: max(design.n_rows // _SAMPLED_ROWS, 1)]
        low, high = (end * spread[wide] + center[wide] for end in (sample.min(1), sample.max(1)))
        names = [design.names[j] for j in wide.tolist()]
        warn_of_codes(names, low, high, lambda k: design.columns(wide[[k]])[:, 0])
