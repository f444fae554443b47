"""A binary, binomial or count response, checked against its family."""

from typing import NamedTuple

import numpy as np

from penmixed.errors import InputError, listing
from penmixed.formula.variables import Coding


class Response(NamedTuple):
    y: np.ndarray
    weights: np.ndarray
    trials: np.ndarray | None = None
    event: str | None = None  # what a binary response counts as one


def _refuse(label: str, values: np.ndarray, bad: np.ndarray, need: str) -> None:
    if bad.any():
        shown = listing([float(f"{value:.6g}") for value in np.unique(values[bad])[:50]], 4)
        raise InputError(f"The response {label!r} has the values {shown}, but {need}")


def _require_counts(label: str, values: np.ndarray, need: str) -> np.ndarray:
    whole = np.round(values)
    _refuse(label, values, (values < 0) | (np.abs(values - whole) > 1e-8 * (1 + whole)), need)
    return whole


def read_response(
    coding: Coding, values: np.ndarray, weights: np.ndarray, family: str, is_flag: bool
) -> Response:
    label = coding.label
    if not family.startswith("binomial"):
        need = "counts are whole and not negative. For a rate, model the count with an offset."
        return Response(_require_counts(label, values[:, 0], need), weights)
    if coding.levels is not None:
        levels = coding.levels.tolist()
        if len(np.unique(values)) < 2 or len(levels) > 2:
            problem = (
                f"has the levels {listing(levels)}"
                if len(levels) > 2
                else f"is constant: {levels[values[0]]!r}"
            )
            raise InputError(f"The response {label!r} {problem}. A binary response has two levels.")
        return Response(values.astype(float), weights, event=str(levels[1]))
    if values.shape[1] == 2:
        need = "successes and failures are whole and not negative."
        wins, losses = _require_counts(label, values, need).T
        return Response(wins / (wins + losses), weights * (wins + losses), wins + losses)
    y = values[:, 0]
    need = "a binomial response lies between 0 and 1. Write factor(y) for two labels, or "
    _refuse(label, y, (y < 0) | (y > 1), need + "cbind(successes, failures) for counts.")
    whole = np.abs(weights - np.round(weights)).max() < 1e-8
    if not (y % 1).any():
        trials = np.round(weights) if whole and weights.max() > 1 else None
        return Response(y, weights, trials, "True" if is_flag else "1")
    # Proportions are often rounded to two or three digits.
    wins = np.round(y * weights)
    odd = (np.abs(y - wins / weights) > 0.0051) | (not whole and y % 1 > 0)
    _refuse(label, y, odd, "proportions need their numbers of trials as `weights`.")
    return Response(wins / weights, weights, np.round(weights))
