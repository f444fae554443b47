"""A copy of a table with its gaps filled."""

from typing import Any

import pandas as pd

from penmixed.assembly.arrays import as_new_table
from penmixed.assembly.filling import fill_new_rows
from penmixed.assembly.recipe import Filling, Recipe
from penmixed.errors import InputError, listing
from penmixed.tables.containers import as_frame, has_names
from penmixed.tables.table import Table


def imputed(recipe: Recipe, filling: Filling, data: Any, groups: Any, exog_re: Any) -> Any:
    if recipe.array_names is None:
        if groups is not None or exog_re is not None:
            raise InputError(
                "`groups` and `exog_re` are for a model made from arrays. For a formula, put the "
                "grouping column into `data`."
            )
        return _copy(filling, as_frame(data))
    whole = _copy(filling, as_new_table(recipe.array_names, data, groups, exog_re))
    if not has_names(data):
        return whole[recipe.array_names["exog"]].to_numpy(copy=True)
    given = as_frame(data)
    return whole.iloc[:, : given.shape[1]].set_axis(given.columns, axis=1)


def _copy(filling: Filling, frame: pd.DataFrame) -> pd.DataFrame:
    table, names = Table(frame), [*filling.names, *(own.name for own in filling.labels)]
    present = [name for name in names if name in table.positions]
    if names and not present:
        raise InputError(f"The data have none of the model's predictors: {listing(names)}.")
    table.require(present)
    fills = fill_new_rows(filling, table).table.fills
    new = {name: own.array for name, own in (fills.common | fills.levelled).items()}
    new |= {name: fills.values[j] for name, j in fills.places.items() if fills.changed[j]}
    columns = (
        new[name] if name in new else table.array_at(k) for k, name in enumerate(table.names)
    )
    copy = pd.DataFrame(dict(enumerate(map(_typed, columns))), range(table.n_rows), copy=True)
    return copy.set_axis(frame.columns, axis=1).set_axis(frame.index)


def _typed(values: Any) -> Any:
    """Objects stay objects: pandas would otherwise guess a type for them."""
    return pd.Series(values, dtype=object) if str(values.dtype) == "object" else values
