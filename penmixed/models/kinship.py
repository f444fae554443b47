"""A genomic relationship matrix."""

from typing import Any

import numpy as np
import pandas as pd

from penmixed.assembly.candidates import as_store
from penmixed.assembly.relations import MAX_RELATED_LEVELS
from penmixed.columns.stored import StoredColumns, moments_of
from penmixed.errors import InputError


def kinship(markers: Any) -> pd.DataFrame:
    """WWᵀ/p for the standardised markers W, as `relmat` takes it.

    A missing entry takes its marker's mean, and constant markers are left out.

    Parameters
    ----------
    markers : matrix or Plink
        Anything that `lmm` takes as `candidates`, with a row for each individual. The labels are a
        DataFrame's index, the sample IDs of PLINK files, or else positions.

    Examples
    --------
    >>> markers = pm.datasets.simulate("H1", seed=0).drop(columns=["y", "group"])
    >>> pm.kinship(markers).shape
    (150, 150)
    """
    store = as_store(markers)
    if (n := store.shape[0]) > MAX_RELATED_LEVELS:
        raise InputError(f"The markers have {n:,} rows, and the limit is {MAX_RELATED_LEVELS:,}.")
    labels = markers.index if isinstance(markers, pd.DataFrame) else getattr(store, "ids", None)
    rows, numbers = np.arange(n), np.arange(store.shape[1])
    moments = moments_of(store, rows, [])
    if np.isnan(moments.center).any() or not moments.spread.any():
        raise InputError("The markers must be finite, and some of them must vary.")
    columns = StoredColumns(np.empty((0, n)), store, rows, numbers, moments, numbers)
    return pd.DataFrame(columns.outer_mean(np.flatnonzero(moments.spread)), labels, labels)
