"""How the response's variance divides among a fit's parts."""

import numpy as np

from penmixed.design.data import Design
from penmixed.design.step import Step


def random_variances(design: Design, step: Step) -> dict[str, float]:
    """By factor, and for any polygenic term: the mean over rows of its part's variance."""
    found, start = {}, 0
    for factor in design.factors:
        by_row = np.square(factor.values @ step.root[start : start + len(factor.names)]).sum(axis=1)
        if factor.relation is not None:
            by_row *= factor.relation.matrix.diagonal()[factor.effect_rows]
        found[factor.name], start = step.scale * float(by_row.mean()), start + len(factor.names)
    if design.polygenic is not None:
        found["polygenic"] = step.scale * float(step.extras[0])
    return found
