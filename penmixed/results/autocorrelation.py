"""The residuals' autocorrelation by lag, within a model's series or else its finest groups."""

import numpy as np
import pandas as pd

from penmixed.design.data import Design

_MAX_LAG = 10


def by_lag(design: Design, residuals: dict[str, np.ndarray]) -> pd.DataFrame | None:
    """A column for each kind of residual, and the number of `pairs`; None without series."""
    if design.series is not None:
        codes, times = design.series.codes, design.series.times
    elif design.factors:
        codes, times = max(design.factors, key=lambda f: f.n_levels).codes, np.arange(design.n_rows)
    else:
        return None
    order = np.lexsort([times, codes])
    codes, rows = codes[order], {}
    for lag in range(1, min(_MAX_LAG + 1, len(order))):
        if len(pairs := np.flatnonzero(codes[lag:] == codes[:-lag])) >= 10:
            rows[lag] = {"pairs": len(pairs)} | {
                name: np.mean(values[order[pairs]] * values[order[pairs + lag]])
                / np.mean(values**2)
                for name, values in residuals.items()
            }
    return pd.DataFrame(rows).T if len(rows) > 1 or (rows and design.series) else None
