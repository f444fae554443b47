"""How good held-out predictions are, with standard errors over groups."""

import math
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np

from penmixed.design.data import Design
from penmixed.response.concordance import ordered_pairs
from penmixed.response.families import response_of
from penmixed.response.laplace import Mode
from penmixed.response.likelihood import Likelihood


class Scored(NamedTuple):
    losses: np.ndarray  # by row, times its weight
    expected: np.ndarray  # the response, or a Cox model's number of events


def scored(design: Design, eta: np.ndarray, extras: np.ndarray) -> Scored:
    """Thresholds and a baseline hazard are those that suit `eta`; a dispersion is given."""
    response = response_of(replace(design, factors=[], series=None))
    if not isinstance(response, Likelihood):
        errors = np.abs(design.y - eta)
        return Scored(design.weights * errors ** (1 if design.residuals == "student" else 2), eta)
    space = response.space()
    mode: Mode = response.given(space, eta, space.project(extras))
    response = cast(Likelihood, mode.rows)
    observed = design.y if design.events is None else design.events
    return Scored(2 * (response.saturated() - mode.terms.value), observed - response.residual(eta))


def ratio(top: np.ndarray, bottom: np.ndarray, units: np.ndarray) -> tuple[float, float]:
    """Σ top / Σ bottom, and its standard error if the `units` are independent."""
    if not (total := bottom.sum()) > 0:
        return math.nan, math.nan
    value, count = top.sum() / total, len(np.unique(units))
    spread = np.linalg.norm(np.bincount(units, top - value * bottom)) / total
    return float(value), float(spread * math.sqrt(count / (count - 1)) if count > 1 else math.nan)


def ranking(
    design: Design, scores: np.ndarray, units: np.ndarray, rows: np.ndarray
) -> tuple[float, float]:
    """The concordance among these rows, which for a binary response is the AUC."""
    times, events, weights = -design.y, np.ones(design.n_rows, dtype=bool), design.weights * rows
    if design.events is not None:
        times, events = design.y, design.events
    elif design.family.startswith("binomial"):  # a row's successes, and then its failures
        times, weights = (
            np.repeat([0, 1], len(times)),
            np.r_[weights * design.y, weights * (1 - design.y)],
        )
        scores, events, units = (np.tile(each, 2) for each in (scores, events, units))
    right, pairs = ordered_pairs(scores, times, events, weights)
    value, error = ratio(right, pairs, units)
    return value, 2 * error  # each pair is counted from both of its rows
