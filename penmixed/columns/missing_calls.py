"""bed-reader's code for a missing genotype, in matrices that the user has read with it."""

from typing import Any

import numpy as np

from penmixed.columns.block_sums import as_floats
from penmixed.columns.stores import Store
from penmixed.errors import warn

MISSING_CALL = -127


def _count_coded(block: Any, span: slice) -> np.ndarray:
    """How many columns hold the code: among genotypes, and among other numbers."""
    if hasattr(block, "tocsc"):
        if MISSING_CALL not in block.data:
            return np.zeros(2, int)
        owners, values = np.repeat(np.arange(block.shape[1]), np.diff(block.indptr)), block.data
        coded, other = (
            np.bincount(owners, flags, block.shape[1]) > 0
            for flags in (values == MISSING_CALL, _is_other(values))
        )
    else:
        values = as_floats(block, None) if np.ma.isMaskedArray(block) else block
        if not (coded := (values == MISSING_CALL).any(axis=0)).any():
            return np.zeros(2, int)
        other = np.count_nonzero(_is_other(values), axis=0) > 0
    return np.array([np.sum(coded & ~other), np.sum(coded & other)])


def _is_other(values: np.ndarray) -> np.ndarray:
    return (values > 2) | ((values < 0) & (values != MISSING_CALL))


def recognize_missing_calls(store: Store) -> None:
    """The code is missing if it stands only in columns that are otherwise from 0 to 2."""
    if store.missing_code is None:
        genotypes, others = store.summed(_count_coded)
        if genotypes and not others:
            store.missing_code = MISSING_CALL
        elif genotypes > others:
            warn_of_missing_calls(f"{genotypes:,} columns")


def warn_of_missing_calls(where: str) -> None:
    warn(
        f"In {where}, {MISSING_CALL} stands among values from 0 to 2, and counts as a number. If "
        "it is bed-reader's code for a missing genotype, replace it with NaN."
    )


def like_genotypes(center: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """Whether columns with these moments could lie between 0 and 2."""
    return (np.abs(center - 1) <= 1) & (spread**2 <= 2 * center * (2 - center))


def coded_columns(x: np.ndarray, center: np.ndarray, spread: np.ndarray) -> list[int]:
    """Among standardised columns, one per row of `x`: the genotypes that hold the code."""
    wide = np.flatnonzero((center < 2) & (spread**2 * x.shape[1] > 100**2))
    low = [j for j in wide.tolist() if x[j].min() * spread[j] + center[j] < MISSING_CALL + 1]
    values = ((j, (x[j] * spread[j] + center[j]).round(6)) for j in low)
    return [j for j, own in values if MISSING_CALL in own and not _is_other(own).any()]
