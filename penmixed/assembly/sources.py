"""The table's own columns behind factors and expressions, which a design has lost."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from penmixed.formula.variables import Coding
from penmixed.tables.labels import factorize
from penmixed.tables.table import Table


class Labels(NamedTuple):
    name: str
    levels: pd.Index
    codes: np.ndarray  # by row of the fit


def numbers_in(codings: list[Coding], table: Table, rows: np.ndarray) -> dict[str, np.ndarray]:
    names = dict.fromkeys(name for coding in codings for name in coding.columns)
    columns = {name: table.column(name) for name in names}
    return {name: own.values.to_numpy()[rows] for name, own in columns.items() if own.is_numeric}


def labels_in(codings: list[Coding], table: Table, rows: np.ndarray) -> list[Labels]:
    """Text, and numbers that the formula makes a factor."""
    found = {}
    for coding in codings:
        is_factor = coding.levels is not None and (not coding.is_code or coding.binder.is_factor)
        for name in coding.columns:
            if name in found or not (is_factor or not table.column(name).is_numeric):
                continue
            codes, levels = factorize(table.labels(name).iloc[rows], name)
            if coding.levels is not None and set(coding.levels) == set(levels):
                places = np.append(coding.levels.get_indexer(levels), -1)
                codes, levels = places[codes], coding.levels
            found[name] = Labels(name, levels, codes.astype(np.min_scalar_type(-len(levels))))
    return list(found.values())
