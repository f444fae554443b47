"""What there is to say about random slopes that a search chose."""

import numpy as np
import pandas as pd

from penmixed.description.specification import Specification
from penmixed.design.data import MAX_EFFECTS_PER_LEVEL
from penmixed.errors import InputError, listing
from penmixed.selection.fit import Fit


def chosen(spec: Specification) -> dict[str, list[str]]:
    return {f.name: list(f.slopes) for f in spec.recipe.factors if f.slopes is not None}


def evidence(spec: Specification, fit: Fit) -> pd.DataFrame:
    found = fit.slopes or (fit.selected_by and fit.selected_by.slopes)
    if not found:
        raise InputError('These slopes were not searched for. Use best_subset(slopes="...").')
    labels = [spec.design.factors[k].name for k in found.factors]
    names = [spec.design.names[j] for j in found.columns]
    table = pd.DataFrame(
        {"sd": found.deviations, "gain": np.round(found.gains, 6) + 0.0, "price": found.prices},
        pd.MultiIndex.from_arrays([labels, names], names=["factor", "column"]),
        dtype=float,
    )
    table = table.assign(margin=table["gain"] - table["price"], chosen=found.chosen)
    return table.astype({"chosen": bool}).sort_values(["chosen", "margin"], ascending=False)


def facts(spec: Specification) -> dict[str, str]:
    parts = [f"{name}: {', '.join(own) or 'none'}" for name, own in chosen(spec).items()]
    return {"Chosen slopes": "; ".join(parts)} if parts else {}


def at_the_limit(spec: Specification, fit: Fit) -> list[str]:
    if fit.slopes is None:
        return []
    table = evidence(spec, fit).query("not chosen and margin > 0").reset_index()
    return [
        f"{factor.name!r} has reached its limit of {MAX_EFFECTS_PER_LEVEL} random effects, and "
        f'more slopes seem real, such as {listing(left)}. Test effects with cov_type="cluster", '
        "which allows for the slopes that are left out."
        for factor in spec.design.factors
        if len(factor.names) == MAX_EFFECTS_PER_LEVEL
        and (left := table.loc[table["factor"] == factor.name, "column"].tolist())
    ]
