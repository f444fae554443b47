"""A genomic relationship matrix."""

from typing import Any

import numpy as np
import pandas as pd

from penmixed.assembly.candidates import as_store, usable_columns
from penmixed.assembly.pairing import id_column
from penmixed.assembly.relations import MAX_RELATED_LEVELS
from penmixed.columns.plink import PlinkStore
from penmixed.columns.stored import StoredColumns, moments_of
from penmixed.errors import InputError
from penmixed.runtime.progress import one_bar


@one_bar
def kinship(markers: Any, *, progress: bool = True) -> pd.DataFrame:
    """WWᵀ/p for the standardised markers W, as `relmat` takes it.

    A missing entry takes its marker's mean, and constant markers are left out. Every
    chromosome counts, X, Y and MT too.

    Parameters
    ----------
    markers : matrix or Plink
        Anything that `lmm` takes as `candidates`, with a row for each individual. The labels are a
        table's index, the IIDs of PLINK files, or else positions. They are "FID:IID" if IIDs
        repeat, or if the `Plink` has two columns as its `id`.
    progress : bool
        Show a bar if the work takes long.

    Examples
    --------
    >>> markers = pm.datasets.simulate("H1", seed=0).drop(columns=["y", "group"])
    >>> pm.kinship(markers).shape
    (150, 150)
    """
    store = as_store(markers)
    if (n := store.shape[0]) > MAX_RELATED_LEVELS:
        raise InputError(f"The markers have {n:,} rows, and the limit is {MAX_RELATED_LEVELS:,}.")
    labels = getattr(store, "index", None)
    if isinstance(store, PlinkStore):
        by_iid = store.iids.is_unique and len(id_column(markers)) < 2
        labels = store.iids if by_iid else store.full_ids()
    rows, numbers = np.arange(n), usable_columns(store)
    moments = moments_of(store, rows, [])
    if np.isnan(moments.center).any() or not (spread := moments.spread[numbers]).any():
        raise InputError("The markers must be finite, and some of them must vary.")
    columns = StoredColumns(np.empty((0, n)), store, rows, numbers, moments, numbers)
    return pd.DataFrame(columns.outer_mean(np.flatnonzero(spread)), labels, labels)
