"""Further penalised columns from a matrix: matched to a table's rows, for a fit or a prediction."""

from collections import Counter
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from penmixed.assembly.pairing import paired
from penmixed.columns import missing_calls
from penmixed.columns.dask_store import DaskStore
from penmixed.columns.plink import Plink, PlinkStore
from penmixed.columns.sparse_store import SparseStore
from penmixed.columns.stored import Moments, StoredColumns, moments_of
from penmixed.columns.stores import ArrayStore, FrameStore, Store
from penmixed.columns.variants import Variants
from penmixed.design.data import Design
from penmixed.design.levels import finest_first
from penmixed.errors import InputError, counted, listing, warn
from penmixed.tables.containers import as_frame, has_names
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
    # These three are None in format 2, and the last two without PLINK files.
    left_out: list[int] | None  # columns of the store, beside `skipped`
    ids: list[str] | None
    loci: list[str] | None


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


def usable_columns(store: Store) -> np.ndarray:
    """Readies a store for a fit, and gives the columns that the fit may use."""
    missing_calls.recognize_missing_calls(store)
    if len(store.left_out) == store.shape[1]:
        raise InputError("The candidates have no columns, or only variants at negative positions.")
    if store.left_out:
        warn(
            f"As in PLINK, a negative position in the .bim file leaves a variant out: "
            f"{counted(len(store.left_out), 'variant')}, from line {store.left_out[0] + 1} on."
        )
    return np.delete(np.arange(store.shape[1]), list(store.left_out))


def warn_of_coded_columns(design: Design) -> None:
    """In the table itself a gap drops its row, so the choice is the user's."""
    if coded := missing_calls.coded_columns(design.x[:], design.center, design.spread):
        missing_calls.warn_of_missing_calls(listing([design.names[j] for j in coded]))


def with_candidates(
    design: Design,
    given: Any,
    table: Table,
    rows: np.ndarray,
    skipped: int | None,
    prefix: tuple[str, int],
) -> tuple[Design, CandidateRecipe]:
    """Unnamed columns get a prefix, and are counted from the number beside it."""
    store = as_store(given)
    rows, numbers = paired(given, store, table, rows), usable_columns(store)
    numbers = numbers[numbers != skipped]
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
    variants = store.variants if isinstance(store, PlinkStore) else None
    if variants and len(numbers) < store.shape[1]:
        variants = variants.taken(numbers.tolist())
    recipe = CandidateRecipe(
        start=len(design.names),
        width=store.shape[1],
        skipped=skipped,
        named=store.names is not None,
        alleles=variants.alleles if variants else None,
        origin=" variants, as counts of the .bim file's first allele" * bool(variants),
        n_missing=moments.n_missing,
        left_out=list(store.left_out),
        ids=variants.ids if variants else None,
        loci=variants.loci if variants else None,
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
    store = as_store(table.candidates)
    rows = paired(table.candidates, store, table, rows)
    found, flipped = _located(recipe, store, design.names[recipe.start :], columns - recipe.start)
    # A few new rows cannot show that a column holds genotypes, but the fit's rows can.
    is_genotype = missing_calls.like_genotypes(design.center[columns], design.spread[columns])
    means, signs = design.center[columns], np.where(flipped, -1.0, 1.0)
    own_means = np.where(flipped, 2 - means, means)
    if len(found) * store.shape[0] <= 20_000_000:
        values = store.dense(found)[rows]
        values[(values == missing_calls.MISSING_CALL) & is_genotype] = np.nan
        values -= own_means
        if len(bad := np.flatnonzero(np.isinf(values).any(axis=0))):
            raise InputError(
                f"The candidates {listing([design.names[j] for j in columns[bad]])} have infinite "
                "values."
            )
        return (coef * signs) @ np.nan_to_num(values).T + (coef @ means)[:, None]
    if is_genotype.any():
        missing_calls.recognize_missing_calls(store)
    fill = np.zeros(store.shape[1])
    fill[found] = own_means
    moments = Moments(fill, fill, fill, np.ones(len(fill)), 0, fill)
    stored = StoredColumns(np.empty((0, len(rows))), store, rows, found, moments, found)
    return np.array([stored.combined(row * signs) + row @ means for row in coef])


def _located(
    recipe: CandidateRecipe, store: Store, names: list[str], positions: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The columns in a new store, and whether it counts their other allele."""
    flipped, wanted = np.zeros(len(positions), dtype=bool), positions.tolist()
    if not (recipe.named and store.names):
        return _by_position(recipe, store)[positions], flipped
    if recipe.alleles is None or not isinstance(store, PlinkStore):
        places = {name: k for k, name in enumerate(store.names)}
        return _all_found([places.get(names[j]) for j in wanted], names, wanted), flipped
    if recipe.ids is None or recipe.loci is None:
        fit = Variants.from_names(names, recipe.alleles)
    else:
        fit = Variants(recipe.ids, recipe.loci, recipe.alleles)
    found = _all_found([store.variants.find(fit, j, names[j]) for j in wanted], names, wanted)
    if doubtful := [names[j] for j in positions[np.isin(found, store.left_out)]]:
        warn(
            f"The prediction uses {listing(doubtful)}, which PLINK would leave out for a negative "
            "position in the .bim file."
        )
    for k, (j, own) in enumerate(zip(wanted, found.tolist(), strict=True)):
        flipped[k] = store.variants.is_flipped(own, fit.pair(j), names[j])
    return found, flipped


def _by_position(recipe: CandidateRecipe, store: Store) -> np.ndarray:
    """The new store's column for each of the fit's. Either may lack those that are left out."""
    usable = np.delete(np.arange(recipe.width), recipe.left_out or [])
    places = usable
    if store.shape[1] != recipe.width:
        places = np.delete(np.arange(store.shape[1]), list(store.left_out))
    if len(places) != len(usable):
        raise InputError(
            f"The candidates have {store.shape[1]:,} columns, but had {recipe.width:,} in the fit."
        )
    return places[usable != recipe.skipped]


def _all_found(found: list[int | None], names: list[str], wanted: list[int]) -> np.ndarray:
    if absent := [names[j] for j, k in zip(wanted, found, strict=True) if k is None]:
        raise InputError(f"The new candidates lack {listing(absent)}, which the prediction needs.")
    return np.array(found)
