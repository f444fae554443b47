"""A genomic relationship matrix."""

from typing import Any

import numpy as np
import pandas as pd

from penmixed.errors import InputError
from penmixed.formula.containers import as_frame, as_matrix, has_names
from penmixed.formula.relations import MAX_RELATED_LEVELS


def kinship(markers: Any) -> pd.DataFrame:
    """WWᵀ/p for the standardised markers W, as `relmat` takes it.

    A missing entry takes its marker's mean, and constant markers are left out.

    Parameters
    ----------
    markers : DataFrame or array
        A row for each individual, labelled by the index, and a column for each marker.

    Examples
    --------
    >>> markers = pm.datasets.simulate("H1", seed=0).drop(columns=["y", "group"])
    >>> pm.kinship(markers).shape
    (150, 150)
    """
    frame = as_frame(markers) if has_names(markers) else pd.DataFrame(as_matrix(markers))
    n = len(frame)
    if n > MAX_RELATED_LEVELS:
        raise InputError(f"The markers have {n:,} rows, and the limit is {MAX_RELATED_LEVELS:,}.")
    x = frame.to_numpy(dtype=float, na_value=np.nan)
    x = np.nan_to_num(x - np.nanmean(x, axis=0))
    x = x[:, x.any(axis=0)]
    x /= x.std(axis=0, ddof=1)
    return pd.DataFrame(x @ x.T / x.shape[1], frame.index, frame.index)
