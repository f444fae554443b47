"""Levels and survival times, as labelled tables."""

from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from penmixed.description.specification import Specification
from penmixed.errors import InputError, warn
from penmixed.response.concordance import concordance
from penmixed.response.cox import Cox
from penmixed.response.ordinal import Ordinal
from penmixed.solver.effects import Effects

_LEVELS_SHOWN = 12


def level_labels(spec: Specification) -> pd.Index:
    """From the lowest up, and only those that occur."""
    numbers, labels = np.unique(spec.design.y), spec.recipe.codings[0].levels
    if labels is None:
        return pd.Index(numbers.astype(np.int64))
    # factor(y, levels=...) keeps the levels that no row has.
    return labels if len(labels) == len(numbers) else labels[_positions(labels, numbers)]


def _positions(labels: pd.Index, numbers: np.ndarray) -> np.ndarray:
    if Ordinal.are_scores(labels.tolist()):
        return np.searchsorted(np.array(labels.tolist(), dtype=float), numbers)
    return numbers.astype(np.int64) - 1


def as_levels(spec: Specification, codes: np.ndarray) -> Any:
    """Whole numbers, or an ordered categorical, as the response was given. -1 is missing."""
    levels = pd.Categorical.from_codes(codes, level_labels(spec), ordered=True)
    return levels if spec.recipe.codings[0].levels is not None else np.asarray(levels)


def thresholds(spec: Specification, response: Ordinal) -> pd.Series:
    labels = level_labels(spec)
    names = [f"{low}|{high}" for low, high in pairwise(labels)]
    return pd.Series(response.baseline.copy(), names)


def survival(response: Cox, linear: pd.Series, times: Any) -> pd.DataFrame:
    end = float(response.y.max())
    try:
        at = np.atleast_1d(np.union1d(response.times, end) if times is None else times)
        is_valid = at.ndim == 1 and at.dtype.kind in "iuf" and bool((at >= 0).all())
    except ValueError:
        is_valid = False
    if not is_valid:
        raise InputError(f"`times` must be numbers from zero up, not {times!r}.")
    if at.max(initial=0) > end:
        warn(f"Follow-up ends at {end:g}. Later times get the survival there, which is too high.")
    values = response.survival(linear.to_numpy(), at)
    return pd.DataFrame(values, linear.index, pd.Index(at, name="time"))


def concordance_of(response: Cox, scores: np.ndarray) -> float:
    assert response.design.events is not None
    return concordance(scores, response.y, response.design.events, response.weights)


def facts(spec: Specification, effects: Effects) -> dict[str, str]:
    if isinstance(response := effects.response, Cox):
        text = f"{concordance_of(response, effects.fitted):.3f}"
        if spec.design.factors:
            text += f", or {concordance_of(response, effects.fixed):.3f} without the random effects"
        return {"Concordance": text}
    if isinstance(response, Ordinal):
        counts = np.bincount(response.codes)
        parts = [f"{name} ({n:,})" for name, n in zip(level_labels(spec), counts, strict=True)]
        if len(parts) > _LEVELS_SHOWN:
            parts[_LEVELS_SHOWN - 2 : -1] = ["..."]
        return {"Levels (rows)": " < ".join(parts)}
    return {}
