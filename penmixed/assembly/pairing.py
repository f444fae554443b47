"""Which row of the candidates goes with each row of a table: by sample ID, index or position."""

from typing import Any

import numpy as np
import pandas as pd

from penmixed.columns.plink import Plink, PlinkStore
from penmixed.columns.stores import FrameStore, Store
from penmixed.columns.variants import unquoted
from penmixed.errors import InputError, listing, silenced, warn
from penmixed.tables.labels import match_groups
from penmixed.tables.table import Table


def id_column(given: Any) -> list[str]:
    """The data's column of IIDs, or its columns of FIDs and IIDs."""
    if not isinstance(given, Plink) or given.id is None:
        return []
    names = list(given.id) if isinstance(given.id, list | tuple) else [given.id]
    if len(names) not in (1, 2):
        raise InputError('`id` names the column of IIDs, or two columns, as in ["fid", "iid"].')
    return list(map(str, names))


def paired(given: Any, store: Store, table: Table, rows: np.ndarray) -> np.ndarray:
    """The store's row for each of these rows of the table."""
    if isinstance(store, PlinkStore) and (names := id_column(given)):
        found = _samples(store, [table.labels(name).iloc[rows] for name in names], names)
        samples, found = np.unique(found, return_inverse=True)
        store.keep(samples)
        return found
    # A store that comes ready made is from the array constructors, which pair by position.
    index = store.index if isinstance(store, FrameStore) and store is not given else None
    if index is not None and (by_index := _by_index(given, index, table, rows)) is not None:
        return by_index
    if store.shape[0] != table.n_rows:
        raise InputError(
            f"The candidates have {store.shape[0]:,} rows, but the data have {table.n_rows:,}. "
            "Give one row for each row of the data."
        )
    return rows


def _counts_rows(index: pd.Index) -> bool:
    return index.equals(pd.RangeIndex(len(index)))


def _by_index(given: Any, index: pd.Index, table: Table, rows: np.ndarray) -> np.ndarray | None:
    """None to pair by position."""
    is_pandas, same_length = isinstance(given, pd.DataFrame), len(index) == table.n_rows
    # An Arrow table that came from pandas describes its index, even if that only counts the rows.
    described = getattr(getattr(given, "schema", None), "pandas_metadata", None) or {}
    has_index = is_pandas or not _counts_rows(index) or described.get("index_columns")
    data_have_index = table.is_pandas or not _counts_rows(table.index)
    if index.equals(table.index) or not has_index:
        return None
    if not data_have_index and not (is_pandas and same_length):
        return None
    covers = index.is_unique and table.index[rows].isin(index).all()
    if not is_pandas and same_length and (not covers or _counts_rows(index)):
        # Arrow keeps the description of a counting index when its rows are reordered.
        if covers or not _counts_rows(index):
            warn(
                "The rows of `candidates` are paired with the data's by position, although their "
                "indexes differ. To match them by index, pass a pandas DataFrame."
            )
        return None
    if not covers:
        absent = table.index[rows].difference(index, sort=False).tolist()
        raise InputError(
            "The index of `candidates` is not the data's: it "
            + (f"lacks {listing(absent)}" if absent else "has duplicates")
            + f". It has {len(index):,} rows, and the data have {table.n_rows:,}. Align them, or "
            "pass candidates.set_axis(data.index) to pair the rows by position."
        )
    if _counts_rows(table.index) and not (same_length and data_have_index):
        warn(
            f"The data take the rows of `candidates` with the labels 0 to {table.n_rows - 1:,}, "
            "but their own index only counts the rows, as after reset_index(). If that is right, "
            f"pass candidates.loc[range({table.n_rows})]."
        )
    return index.get_indexer(table.index[rows])


def _positions(known: pd.Index, ids: pd.Series, name: str) -> np.ndarray:
    """Quotes are part of an ID, and are overlooked only where it has no match with them."""
    with silenced():  # an absent label is an error here
        found = match_groups(known, ids, name)
        if (found < 0).any() and (bare := known.map(unquoted)).is_unique:
            ids = ids.map(lambda label: unquoted(label) if isinstance(label, str) else label)
            found = np.where(found < 0, match_groups(bare, ids, name), found)
    return found


def _samples(store: PlinkStore, ids: list[pd.Series], names: list[str]) -> np.ndarray:
    fields = [store.fids, store.iids][-len(ids) :]
    own, wanted = np.zeros(store.shape[0], np.int64), np.zeros(len(ids[0]), np.int64)
    for field, values, name in zip(fields, ids, names, strict=True):
        codes, known = field.factorize()
        own = own * (len(known) + 1) + codes + 1
        wanted = wanted * (len(known) + 1) + _positions(known, values, name) + 1
    full = store.full_ids()
    if len(ids) == 1 and not wanted.all():  # the labels of `kinship` will do too
        codes, known = full.factorize()
        if ((others := _positions(known, ids[0], names[0])) >= 0).all():
            own, wanted = codes, others
    shown = full if len(ids) == 2 else store.iids
    if (absent := ~np.isin(wanted, own)).any():
        twice = shown[shown.duplicated()].unique().tolist()
        parts = [values[absent].tolist() for values in ids]
        labels = parts[0] if len(ids) == 1 else list(zip(*parts, strict=True))
        raise InputError(
            f"The .fam file lacks the IDs {listing(list(dict.fromkeys(labels)))} of "
            f"{listing(names)}. It has IDs such as {shown[0]!r}"
            + (f", and the duplicate sample IDs {listing(twice)}." if twice else ".")
        )
    keys, firsts, times = np.unique(own, return_index=True, return_counts=True)
    found = np.searchsorted(keys, wanted)
    if len(repeated := firsts[np.unique(found[times[found] > 1])]):
        hint = ' A sample is its FID and IID, so name both columns: id=["fid", "iid"].'
        raise InputError(
            f"The .fam file has the duplicate sample IDs {listing(shown[repeated].tolist())}."
            + hint * full.is_unique
        )
    return firsts[found]
