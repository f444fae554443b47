"""New responses for the rows of a fit."""

import numpy as np

from penmixed.covariance.spectrum import positive_part
from penmixed.design.data import Design
from penmixed.design.step import Step
from penmixed.solver.effects import Effects


def simulated(
    design: Design, step: Step, effects: Effects, count: int, redraw: bool, rng: np.random.Generator
) -> np.ndarray:
    """One row for each simulation."""
    etas = np.tile(effects.fixed if redraw else effects.fitted, (count, 1))
    if redraw:
        etas += np.sqrt(step.scale) * _random_part(design, step, count, rng)
    return effects.response.simulate(etas, step, effects.covariance, rng)


def _random_part(design: Design, step: Step, count: int, rng: np.random.Generator) -> np.ndarray:
    total, start = np.zeros((count, design.n_rows)), 0
    for factor in design.factors:
        root, start = step.root[start : start + len(factor.names)], start + len(factor.names)
        between = None
        if factor.relation is not None:
            values, vectors = positive_part(factor.relation.observed)
            between = np.sqrt(values)[:, None] * vectors
        for loading in (factor.values @ root[:, root.any(axis=0)]).T:
            draws = rng.standard_normal(
                (count, factor.n_levels if between is None else len(between))
            )
            total += (draws if between is None else draws @ between)[:, factor.codes] * loading
    if (small := design.polygenic) is not None:
        for row in total:
            coef = np.zeros(len(design.names))
            coef[small] = rng.normal(0, np.sqrt(step.extras[0] / len(small)), len(small))
            row += design.x.combined(coef)
    return total
