"""Grouping factors: their levels, and whether a random term on them makes sense."""

import numpy as np

from penmixed.assembly.recipe import FactorRecipe
from penmixed.design.data import INTERCEPT, MAX_EFFECTS_PER_LEVEL
from penmixed.errors import InputError, listing
from penmixed.tables.labels import factorize_groups
from penmixed.tables.table import Table


def number_levels(
    table: Table, columns: list[str], rows: np.ndarray
) -> tuple[np.ndarray, FactorRecipe]:
    parts = []
    for name in columns:
        labels = table.labels(name)
        parts.append(
            factorize_groups(labels.iloc[rows] if len(rows) < len(labels) else labels, name)
        )
    codes = parts[0][0]
    for more, labels in parts[1:]:
        codes = np.unique(codes.astype(np.int64) * len(labels) + more, return_inverse=True)[1]
    codes = codes.astype(np.int64, copy=False)
    example = np.zeros(codes.max() + 1, dtype=np.int64)
    example[codes] = np.arange(len(codes))
    combinations = np.column_stack([part[example] for part, _ in parts])
    return codes, FactorRecipe(columns, [labels for _, labels in parts], combinations)


def count_levels(table: Table, columns: list[str]) -> int:
    """Before any row is dropped for a missing value elsewhere."""
    labelled = np.all([table.labels(name).notna().to_numpy() for name in columns], axis=0)
    return len(number_levels(table, columns, np.flatnonzero(labelled))[1].combinations)


def check_factor(recipe: FactorRecipe, effects: list[str], n_rows: int | None) -> None:
    """With `n_rows` None, a level may have a single row."""
    name, n_levels = recipe.name, len(recipe.combinations)
    if n_levels == 1:
        raise InputError(
            f"{name!r} has only one group ({recipe.levels()[0]}) in the rows used. A random term "
            "needs at least two: drop the term, or check the column."
        )
    if n_levels == n_rows and INTERCEPT in effects:
        raise InputError(
            f"Every group of {name!r} has one row, so its random intercept cannot be told from "
            "the noise. Group by a coarser column, or drop the term."
        )
    if not 0 < len(effects) <= MAX_EFFECTS_PER_LEVEL:
        raise InputError(
            f"{name!r} has {len(effects):,} random effects per level ({listing(effects)}); from 1 "
            f"to {MAX_EFFECTS_PER_LEVEL} are possible. For a factor f, write (1 | {name}:f); to "
            "choose among slopes, use best_subset(slopes=...)."
        )
