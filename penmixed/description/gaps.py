"""What there is to say about a fit's filled cells."""

import numpy as np
import pandas as pd

from penmixed.assembly.recipe import Filling
from penmixed.description.specification import Specification
from penmixed.errors import InputError, counted, listing
from penmixed.report.records import GapsRecord
from penmixed.tables.labels import MISSING


def _counts(filling: Filling) -> np.ndarray:
    return np.unpackbits(filling.pattern, axis=1).sum(axis=1, dtype=np.int64)


def facts(spec: Specification) -> dict[str, str]:
    if (filling := spec.recipe.filling) is None:
        return {}
    counts, width, n = _counts(filling), len(filling.names), spec.design.n_rows
    numeric, parts = counts[:width], []
    if total := int(numeric.sum()):
        n_rows = int(np.unpackbits(np.bitwise_or.reduce(filling.pattern[:width])).sum())
        parts.append(
            f"{counted(total, 'cell')} filled ({total / (width * n):.1%}), in "
            f"{counted(int(np.count_nonzero(numeric)), 'column')} and {counted(n_rows, 'row')}"
        )
    if below := int(numeric[~np.isnan(filling.limits)].sum()):
        parts.append(f"{'all' if below == total else f'{below:,}'} of them under a detection limit")
    is_factor = np.array([own.is_factor for own in filling.labels], dtype=bool)
    for which, fate in [(is_factor, f"the level {MISSING}"), (~is_factor, "the commonest one")]:
        if count := int(counts[width:][which].sum()):
            parts.append(f"{counted(count, 'label')} given {fate}")
    return {"Gaps": ";\n".join(parts) or "none"}


def filled_shares(spec: Specification, columns: np.ndarray) -> np.ndarray | None:
    """By design column, the share of rows in which it rests on a filled number, if it could."""
    recipe, design = spec.recipe, spec.design
    if recipe.filling is None or not recipe.filling.pattern[: len(recipe.filling.names)].any():
        return None
    places = {name: k for k, name in enumerate(recipe.filling.names)}
    sources = {j: [design.names[j]] for j in columns.tolist()}
    for block in recipe.blocks:
        for j in sources.keys() & range(block.start, block.start + block.width):
            sources[j] = [name for k, _ in block.parts for name in recipe.codings[k].required]
    patterns = (
        recipe.filling.pattern[[places[name] for name in names if name in places]]
        for names in sources.values()
    )
    counts = [np.unpackbits(np.bitwise_or.reduce(p)).sum() if len(p) else np.nan for p in patterns]
    return np.array(counts) / design.n_rows


def notes(spec: Specification, columns: np.ndarray) -> list[str]:
    filling, shares, found = spec.recipe.filling, filled_shares(spec, columns), []
    if shares is not None and (mostly := [spec.design.names[j] for j in columns[shares > 0.5]]):
        found.append(
            f"Mostly filled: {listing(mostly, 10)}. With over half of its values filled in, a "
            "column may only stand for the others that it was filled from."
        )
    if filling and filling.censored:
        found.append(
            f"The gaps in {listing(filling.censored)} fall in rows where correlated columns are "
            "low, as values under a detection limit do. If they are such values, fit with "
            "missing=pm.Impute(below_limit=...)."
        )
    if filling and filling.empty:
        found.append(f"Dropped as empty: {listing(filling.empty, 10)}.")
    return found


def filling_of(spec: Specification, method: str) -> Filling:
    if spec.recipe.filling is None:
        raise InputError(f'{method}() needs a model that was made with missing="impute".')
    return spec.recipe.filling


def record(spec: Specification, columns: np.ndarray) -> GapsRecord:
    """`columns` are those of the fitted model."""
    filling, design, recipe = filling_of(spec, "plot_missing"), spec.design, spec.recipe
    names = pd.Index([*filling.names, *(own.name for own in filling.labels)])
    first = ~names.duplicated()
    is_gap = np.unpackbits(filling.pattern[first], axis=1, count=design.n_rows).view(bool)
    used = {design.names[j] for j in columns.tolist()}
    for block in recipe.blocks:
        if ((block.start <= columns) & (columns < block.start + block.width)).any():
            used.update(name for k, _ in block.parts for name in recipe.codings[k].columns)
    factor = design.factors[0] if design.factors else None
    if factor is not None:
        is_gap = is_gap[:, np.argsort(factor.codes, kind="stable")]
    shown = names[first]
    return GapsRecord(is_gap, shown.tolist(), shown.isin(used), factor.name if factor else None)
