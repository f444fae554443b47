"""Further penalised columns from a matrix: matched to a table's rows, for a fit or a prediction."""

from collections import Counter
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from penmixed.columns.plink import Plink, PlinkStore
from penmixed.columns.stored import Moments, StoredColumns, moments_of
from penmixed.columns.stores import ArrayStore, DaskStore, FrameStore, SparseStore, Store
from penmixed.design.data import Design
from penmixed.design.levels import finest_first
from penmixed.errors import InputError, listing, silenced
from penmixed.tables.containers import as_frame, has_names
from penmixed.tables.labels import match_groups
from penmixed.tables.table import Table

LEAST_STORED_CELLS = 2_000_000


@dataclass
class CandidateRecipe:
    start: int  # the design's first stored column
    width: int  # of the store
    skipped: int | None  # a column of ones, which became the intercept
    named: bool
    alleles: list[list[str]] | None  # the counted ones, and the others
    origin: str
    n_missing: int


def as_store(given: Any) -> Store:
    if isinstance(given, Store):
        return given
    if isinstance(given, Plink):
        return PlinkStore(given.path)
    if has_names(given):
        return FrameStore(as_frame(given))
    if np.ndim(given) != 2 or 0 in np.shape(given):
        raise InputError("`candidates` must be a matrix with rows and columns, or pm.Plink(path).")
    given = given if hasattr(given, "dtype") else np.asarray(given)
    if given.dtype.kind not in "biuf":
        raise InputError(f"The candidates must be real numbers, not {given.dtype}.")
    if hasattr(given, "tocsc"):
        return SparseStore(given)
    if hasattr(given, "dask"):
        return DaskStore(given)
    return ArrayStore(np.asarray(given) if isinstance(given, np.matrix) else given)


def stays_stored(exog: Any) -> bool:
    """Whether the array constructor leaves `exog` where it is. A small one is simply copied."""
    if isinstance(exog, Plink) or hasattr(exog, "dask"):
        return True
    is_compact = hasattr(exog, "tocsc") or isinstance(exog, np.memmap)
    is_compact = is_compact or (
        isinstance(exog, np.ndarray) and exog.dtype.kind in "biuf" and exog.itemsize < 8
    )
    return is_compact and exog.ndim == 2 and exog.shape[0] * exog.shape[1] > LEAST_STORED_CELLS


def column_of_ones(store: Store) -> int | None:
    moments = moments_of(store, np.arange(store.shape[0]), [])
    ones = np.flatnonzero((moments.center == 1) & (moments.spread == 0))
    return int(ones[0]) if len(ones) else None


def id_column(given: Any) -> list[str]:
    return [str(given.id)] if isinstance(given, Plink) and given.id is not None else []


def matched(given: Any, table: Table, rows: np.ndarray) -> tuple[Store, np.ndarray]:
    """The store, and its row for each of these rows of the table."""
    store = as_store(given)
    if isinstance(store, PlinkStore) and (names := id_column(given)):
        store.require_distinct_ids()
        ids = table.labels(names[0]).iloc[rows]
        with silenced():  # an absent label is an error here
            found = match_groups(store.ids, ids, names[0])
        if (found < 0).any():
            raise InputError(
                f"The .fam file lacks the IDs {listing(ids[found < 0].unique().tolist())} of "
                f"{names[0]!r}. It has IDs such as {store.ids[0]!r}."
            )
        samples, found = np.unique(found, return_inverse=True)
        store.keep(samples)
        return store, found
    if store.shape[0] != table.n_rows:
        raise InputError(
            f"The candidates have {store.shape[0]:,} rows, but the data have {table.n_rows:,}. "
            "Give one row for each row of the data."
        )
    if isinstance(given, pd.DataFrame) and not given.index.equals(table.index):
        if not (given.index.is_unique and table.index.isin(given.index).all()):
            raise InputError(
                "The index of `candidates` is not the data's. Align them, or pass "
                "candidates.set_axis(data.index) to pair the rows by position."
            )
        return store, given.index.get_indexer(table.index[rows])
    return store, rows


def with_candidates(
    design: Design,
    given: Any,
    table: Table,
    rows: np.ndarray,
    skipped: int | None,
    prefix: tuple[str, int],
) -> tuple[Design, CandidateRecipe]:
    """Unnamed columns get a prefix, and are counted from the number beside it."""
    store, rows = matched(given, table, rows)
    numbers = np.delete(np.arange(store.shape[1]), [] if skipped is None else skipped)
    names = [
        store.names[j] if store.names else f"{prefix[0]}{j + prefix[1]}" for j in numbers.tolist()
    ]
    if len(set(all_names := design.names + names)) < len(all_names):
        repeated = listing([name for name, times in Counter(all_names).items() if times > 1])
        raise InputError(f"The candidates repeat the column names {repeated}. Rename or drop them.")
    # A column is constant within groups if it is orthogonal to noise that is centred in each.
    rng, probes, factors = np.random.default_rng(0), [], finest_first(design)
    for codes in (design.factors[k].codes for k in factors):
        noise = rng.standard_normal(design.n_rows)
        probes.append(noise - (np.bincount(codes, noise) / np.bincount(codes))[codes])
    moments = moments_of(store, rows, probes)
    center, spread, levels = (
        moments.center[numbers],
        moments.spread[numbers],
        np.full(len(numbers), -1, np.int8),
    )
    if len(bad := np.flatnonzero(np.isnan(center))):
        raise InputError(
            f"The candidates {listing([names[j] for j in bad[:50]])} have infinite values."
        )
    for k, probed in zip(factors, moments.probed, strict=True):
        levels[np.abs(probed[numbers]) <= 1e-10 * spread * design.n_rows**0.5] = k
    is_plink = isinstance(store, PlinkStore)
    recipe = CandidateRecipe(
        start=len(design.names),
        width=store.shape[1],
        skipped=skipped,
        named=store.names is not None,
        alleles=store.alleles if isinstance(store, PlinkStore) else None,
        origin=" variants, as counts of the .bim file's first allele" * is_plink,
        n_missing=moments.n_missing,
    )
    terms = design.term_of_column.max(initial=-1) + 1 + np.arange(len(numbers))
    return replace(
        design,
        x=StoredColumns(design.x[:], store, rows, numbers, moments, levels),
        center=np.concatenate([design.center, center]),
        spread=np.concatenate([design.spread, spread]),
        names=all_names,
        term_of_column=np.concatenate([design.term_of_column, terms]),
        penalty_factor=np.ones(len(all_names)),
    ), recipe


def candidate_sums(
    recipe: CandidateRecipe,
    design: Design,
    table: Table,
    rows: np.ndarray,
    columns: np.ndarray,
    coef: np.ndarray,
) -> np.ndarray:
    """Each row of `coef` times these stored columns of new rows. A gap takes the fit's mean."""
    if table.candidates is None:
        raise InputError(
            "The model has selected candidates, so pass theirs for the new rows: candidates=."
        )
    store, rows = matched(table.candidates, table, rows)
    found, flipped = _located(
        recipe, store, [design.names[j] for j in columns], columns - recipe.start
    )
    means, signs = design.center[columns], np.where(flipped, -1.0, 1.0)
    own_means = np.where(flipped, 2 - means, means)
    if len(found) * store.shape[0] <= 20_000_000:
        values = store.dense(found)[rows] - own_means
        if len(bad := np.flatnonzero(np.isinf(values).any(axis=0))):
            raise InputError(
                f"The candidates {listing([design.names[j] for j in columns[bad]])} have infinite "
                "values."
            )
        return (coef * signs) @ np.nan_to_num(values).T + (coef @ means)[:, None]
    fill = np.zeros(store.shape[1])
    fill[found] = own_means
    moments = Moments(fill, fill, fill, np.ones(len(fill)), 0, fill)
    stored = StoredColumns(np.empty((0, len(rows))), store, rows, found, moments, found)
    return np.array([stored.combined(row * signs) + row @ means for row in coef])


def _located(
    recipe: CandidateRecipe, store: Store, names: list[str], positions: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The columns in a new store, and whether it counts their other allele."""
    flipped = np.zeros(len(names), dtype=bool)
    if not (recipe.named and store.names):
        if store.shape[1] != recipe.width:
            raise InputError(
                f"The candidates have {store.shape[1]:,} columns, but had {recipe.width:,} in the "
                "fit."
            )
        return positions + (recipe.skipped is not None and positions >= recipe.skipped), flipped
    places = {name: k for k, name in enumerate(store.names)}
    if absent := [name for name in names if name not in places]:
        raise InputError(f"The new candidates lack {listing(absent)}, which the prediction needs.")
    found = np.array([places[name] for name in names])
    if recipe.alleles is not None and isinstance(store, PlinkStore):
        for k, (j, own) in enumerate(zip(positions.tolist(), found.tolist(), strict=True)):
            before, now = [a[j] for a in recipe.alleles], [a[own] for a in store.alleles]
            # PLINK writes 0 for an allele that the samples lack.
            same, swapped = (
                all("0" in pair or pair[0] == pair[1] for pair in zip(before, each, strict=True))
                for each in (now, now[::-1])
            )
            if not (same or swapped):
                raise InputError(
                    f"{names[k]!r} has the alleles {'/'.join(now)}, but had {'/'.join(before)} in "
                    "the fit."
                )
            flipped[k] = not same
    return found, flipped
