"""Predictions for the rows of a new table."""

from typing import Any

import numpy as np
import pandas as pd

from penmixed.assembly.arrays import as_new_table, beside_arrays, is_exog_stored
from penmixed.assembly.candidates import as_store
from penmixed.assembly.filling import filled_for
from penmixed.assembly.recipe import Recipe, code_new_rows
from penmixed.design.data import Design, contribution
from penmixed.errors import InputError, listing
from penmixed.tables.table import Table


def new_table(
    recipe: Recipe, newdata: Any, groups: Any, exog_re: Any, candidates: Any, *, random: bool
) -> Table | None:
    """The arguments of `predict` as one table; None stands for the rows of the fit."""
    array_names = recipe.array_names
    if (groups is not None or exog_re is not None) and (not array_names or newdata is None):
        raise InputError(
            "`groups` and `exog_re` go with `newdata`, for a model made from arrays. For a "
            "formula, put the grouping column into `newdata`."
        )
    in_exog = bool(recipe.candidates and array_names and is_exog_stored(array_names))
    if candidates is not None and (newdata is None or recipe.candidates is None or in_exog):
        raise InputError("`candidates` goes with `newdata`, for a model that was given candidates.")
    if newdata is None:
        return None
    if array_names:
        candidates = beside_arrays(candidates, (newdata, groups, exog_re))
        if in_exog:
            candidates = as_store(newdata)
            newdata = (
                newdata.iloc[:, :0]
                if isinstance(newdata, pd.DataFrame)
                else np.empty((candidates.shape[0], 0))
            )
            array_names = array_names | {"exog": []}
        newdata = as_new_table(array_names, newdata, groups, exog_re)
        if random and not set(array_names["groups"]) <= set(newdata.columns):
            raise InputError("Pass `groups` too, or predict for the population: random=False.")
    return Table(newdata, candidates)


def predict_rows(
    table: Table,
    recipe: Recipe,
    design: Design,
    coefficients: tuple[np.ndarray, np.ndarray, float],
    by_factor: list[np.ndarray] | None,
    new_groups: str,
) -> pd.Series:
    """With `by_factor` None, the population prediction."""
    columns, coef, constant = coefficients
    if filled := filled_for(recipe, design, table, columns):
        table = filled.table
    coded = code_new_rows(recipe, table, design, columns, coef[None], random=bool(by_factor))
    total = coded.fixed[0] + constant
    for effects, factor, (levels, values) in zip(
        by_factor or [], recipe.factors, coded.random, strict=False
    ):
        if new_groups == "raise" and (levels < 0).any():
            parts = [table.labels(name).iloc[coded.rows[levels < 0]] for name in factor.columns]
            unseen = dict.fromkeys(":".join(map(str, row)) for row in zip(*parts, strict=True))
            raise InputError(
                f"The fit has not seen the group {listing(list(unseen))} of {factor.name!r}. "
                'With new_groups="population", such rows get no random effect.'
            )
        total = total + contribution(effects, levels, values)
    predictions = np.full(table.n_rows, np.nan)
    predictions[coded.rows] = total
    return pd.Series(predictions, index=table.index.copy(), name=recipe.response)
