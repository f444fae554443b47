"""Predictions for the rows of a new table."""

import numpy as np
import pandas as pd

from penmixed.effects import contribution
from penmixed.errors import InputError, listing
from penmixed.formula.recipe import Recipe, code_new_rows
from penmixed.formula.table import Table
from penmixed.prepare import Step


def predict_rows(
    table: Table,
    recipe: Recipe,
    names: list[str],
    step: Step,
    by_factor: list[np.ndarray] | None,
    new_groups: str,
) -> pd.Series:
    """With `by_factor` None, the population prediction."""
    coded = code_new_rows(recipe, table, names, step.columns, step.coef, random=bool(by_factor))
    total = coded.fixed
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
