"""A response as a formula gives it, and as a family takes it."""

from typing import Any, NamedTuple

import numpy as np

from penmixed.errors import InputError, listing


class Observed(NamedTuple):
    y: np.ndarray
    weights: np.ndarray
    trials: np.ndarray | None = None
    event: str | None = None  # what a binary response counts as one
    # Beside counts, an effect for each row is the usual model of overdispersion.
    allows_row_effects: bool = False
    events: np.ndarray | None = None  # where y is a time


class Raw(NamedTuple):
    label: str
    values: np.ndarray  # rows × columns, or by row the position in `levels`
    levels: list[Any] | None
    weights: np.ndarray
    is_condition: bool
    is_ordered: bool  # the user gave the order of the levels

    def refuse(self, values: np.ndarray, bad: np.ndarray, need: str) -> None:
        if bad.any():
            shown = listing([float(f"{value:.6g}") for value in np.unique(values[bad])[:50]], 4)
            raise InputError(f"The response {self.label!r} has the values {shown}, but {need}")

    def counts(self, need: str) -> np.ndarray:
        values, whole = self.values, np.round(self.values)
        self.refuse(values, (values < 0) | (np.abs(values - whole) > 1e-8 * (1 + whole)), need)
        return whole
