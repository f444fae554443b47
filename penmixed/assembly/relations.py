"""A known covariance between levels: its checks, and its alignment with the data by label."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import lapack

from penmixed.assembly.recipe import FactorRecipe
from penmixed.covariance.related import require_small_families
from penmixed.design.data import INTERCEPT, RandomFactor, Relation
from penmixed.errors import InputError, listing, silenced, suggestion
from penmixed.formula.terms import Formula
from penmixed.tables.labels import match_groups

MAX_RELATED_LEVELS = 10_000


def related(
    factor: RandomFactor, recipe: FactorRecipe, table: Any, *, reweighted: bool, by_row: bool
) -> tuple[RandomFactor, FactorRecipe]:
    """The data's levels come first, and the matrix's others after them.

    A glmm is `reweighted`. `by_row` says whether its family allows an effect for each row.
    """
    name = factor.name
    if len(recipe.columns) > 1:
        raise InputError(f"`relmat` needs a factor of one column. Add {name!r} to the data as one.")
    labels, matrix = _square(table, name)
    levels = recipe.labels[0]
    found = _positions(labels, levels, name)
    if (found < 0).any():
        raise InputError(
            f"The matrix for {name!r} lacks the levels {listing(levels[found < 0].tolist())}. Its "
            f"labels are {listing(labels.tolist(), 3)}."
        )
    if reweighted:
        require_small_families(observed := matrix[np.ix_(found, found)], name)
        is_diagonal = np.count_nonzero(observed) == np.count_nonzero(observed.diagonal())
        alone = len(found) == len(factor.codes) and INTERCEPT in factor.names
        if is_diagonal and alone and not by_row:
            raise InputError(
                f"The matrix for {name!r} relates no two levels of the data, and each has one row, "
                "so their random intercept cannot be told from the noise. Drop the term."
            )
    others = np.setdiff1d(np.arange(len(labels)), found)
    order, further = np.concatenate([found, others]), labels[others]
    matrix = _repaired(matrix[np.ix_(order, order)], labels[order], name)
    if levels.dtype.kind in "iuf":
        with suppress(ValueError, TypeError):
            further = pd.Index(pd.to_numeric(further))
    elif levels.inferred_type == "string":
        further = further.map(str)
    every = pd.Index([*levels, *further]) if len(further) else levels
    recipe = replace(recipe, labels=[every], combinations=np.arange(len(every))[:, None])
    return replace(factor, relation=Relation(matrix, np.arange(len(levels)))), recipe


def _positions(labels: pd.Index, wanted: pd.Index, name: str) -> np.ndarray:
    with silenced():  # an absent label is an error here
        return match_groups(labels, pd.Series(wanted), name)


def _square(table: Any, name: str) -> tuple[pd.Index, np.ndarray]:
    if not isinstance(table, pd.DataFrame) or table.shape[0] != table.shape[1]:
        raise InputError(
            f"The matrix for {name!r} must be a square DataFrame, with the levels as its index and "
            f"its columns, not a {type(table).__name__} of the shape {np.shape(table)}."
        )
    if len(table) > MAX_RELATED_LEVELS:
        raise InputError(
            f"The matrix for {name!r} has {len(table):,} levels; the limit is "
            f"{MAX_RELATED_LEVELS:,}, because its eigendecomposition grows with the cube. Keep the "
            "levels that you need."
        )
    labels, columns = (pd.Index(axis.tolist(), tupleize_cols=False) for axis in table.axes)
    for axis in (labels, columns):
        if not axis.is_unique:
            repeated = listing(axis[axis.duplicated()].tolist())
            raise InputError(f"The matrix for {name!r} has the duplicate labels {repeated}.")
    found = _positions(columns, labels, name)
    if (found < 0).any():
        raise InputError(
            f"The matrix for {name!r} has {listing(labels[found < 0].tolist())} in its index, but "
            f"not in its columns, which are {listing(columns.tolist(), 3)}."
        )
    try:
        return labels, table.to_numpy(dtype=float, na_value=np.nan)[:, found]
    except (TypeError, ValueError) as error:
        raise InputError(f"The matrix for {name!r} must hold numbers: {error}.") from None


def _repaired(matrix: np.ndarray, labels: pd.Index, name: str) -> np.ndarray:
    """Symmetric and semi-definite, if it is so up to the rounding of its entries."""

    def entry(a: Any, b: Any) -> str:
        return f"{matrix[a, b]:g} for ({labels[a]}, {labels[b]})"

    if len(bad := np.argwhere(~np.isfinite(matrix))):
        raise InputError(
            f"The matrix for {name!r} has {entry(*bad[0])}. All entries must be finite."
        )
    size, sample = float(np.abs(matrix.diagonal()).mean()), matrix[:50]
    if size == 0:
        raise InputError(f"The matrix for {name!r} has only zeros on its diagonal.")
    digits = next((d for d in range(2, 8) if np.allclose(sample, sample.round(d), 0, 1e-12)), 99)
    rounding = max(min(10.0**-digits, 0.01 * size), 1e-6 * size)
    gaps = np.abs(matrix - matrix.T)
    if gaps.max() > 1.01 * rounding:
        a, b = np.unravel_index(gaps.argmax(), gaps.shape)
        raise InputError(
            f"The matrix for {name!r} is not symmetric: it has {entry(a, b)}, but {entry(b, a)}."
        )
    matrix = (matrix + matrix.T) / 2
    if not lapack.dpotrf(matrix + 1e-9 * size * np.eye(len(matrix)), overwrite_a=1, clean=0)[1]:
        return matrix
    values, vectors = np.linalg.eigh(matrix)
    if values[0] < -min(rounding * len(matrix) ** 0.5, 0.05 * size):
        worst = labels[np.argsort(-np.abs(vectors[:, 0]))[:3]].tolist()
        raise InputError(
            f"The matrix for {name!r} is no covariance: it has the negative eigenvalue "
            f"{values[0]:.3g}, mostly from {listing(worst)}. Check their entries; a distance "
            "matrix will not do."
        )
    return (vectors * np.maximum(values, 0.0)) @ vectors.T


def matrices_by_factor(relmat: Any, formula: Formula) -> dict[str, Any]:
    if relmat is not None and not isinstance(relmat, Mapping):
        raise InputError('`relmat` maps a grouping factor to its matrix, as in {"line": A}.')
    matrices, known = (
        {str(k): v for k, v in (relmat or {}).items()},
        list(map(":".join, formula.random)),
    )
    for name in matrices.keys() - known:
        hint = suggestion(name, known) if known else f"Add (1 | {name})."
        raise InputError(
            f"`relmat` names {name!r}, which is no grouping factor of the formula. {hint}"
        )
    return matrices
