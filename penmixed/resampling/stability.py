"""Stability selection (Meinshausen and Bühlmann, 2010) over halves of the groups."""

import math
from functools import partial
from itertools import islice

import numpy as np
import pandas as pd

from penmixed.design.data import Design
from penmixed.path.tracer import PathTracer, with_tracer
from penmixed.resampling.halves import warn_of_failures
from penmixed.runtime.parallel import Workers
from penmixed.selection.fitting import fit_design
from penmixed.selection.settings import Settings
from penmixed.solver.prepared import Prepared


def default_limit(design: Design, threshold: float) -> int:
    """The most columns per half that keep the expected number of false selections within one."""
    return max(int(math.sqrt((2 * threshold - 1) * design.is_penalized.sum())), 1)


def selection_frequencies(
    design: Design, settings: Settings, limit: int, halves: list[np.ndarray], workers: Workers
) -> pd.Series:
    outcomes = workers.run(partial(_first_to_enter, design, settings, limit), halves, "Subsamples")
    warn_of_failures([converged for _, converged in outcomes], "subsamples")
    entered = np.concatenate([columns for columns, _ in outcomes])
    counts = np.bincount(entered, minlength=len(design.names))
    frequencies = pd.Series(counts / len(halves), index=design.names, name="frequency")
    return frequencies[design.is_penalized]


def _first_to_enter(
    design: Design, settings: Settings, limit: int, half: np.ndarray
) -> tuple[np.ndarray, bool]:
    """The first `limit` columns along the path; within a step, the largest go first.

    A subset search gives its choice among the subsets of up to that size.
    """
    design = design.take(np.flatnonzero(half))
    if settings.selector == "best_subset":
        fit = fit_design(design, settings)
        step = next(s for s in fit.steps[fit.chosen :: -1] if s.n_selected <= limit)
        return step.columns[design.is_penalized[step.columns]], step.converged
    problem = Prepared(design, settings.penalty).problem
    return with_tracer(problem, partial(_along_the_path, settings, limit))


def _along_the_path(settings: Settings, limit: int, tracer: PathTracer) -> tuple[np.ndarray, bool]:
    entered, converged = np.empty(0, dtype=np.int64), tracer.null.converged
    for point, _ in islice(tracer.walk(settings.n_steps), 2 * settings.n_steps):
        by_size = point.columns[np.argsort(-np.abs(point.coef), kind="stable")]
        entered = np.concatenate([entered, by_size[~np.isin(by_size, entered)]])
        converged &= point.converged
        if len(entered) >= limit or point.degeneracy or tracer.cut.is_past(point):
            break
    return entered[:limit], converged
