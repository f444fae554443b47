"""How the response's variance divides among a fit's parts."""

from typing import NamedTuple

import numpy as np

from penmixed.design.data import Design
from penmixed.design.step import Step
from penmixed.response.base import Response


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


def known_shares(response: Response, step: Step) -> dict[str, float]:
    """Of each known matrix and any polygenic term, in all that the fixed effects leave."""
    design = response.design
    known = [f.name for f in design.factors if f.relation]
    if not (known := known + ["polygenic"] * (design.polygenic is not None)):
        return {}
    parts = random_variances(design, step)
    random = sum(parts.values())
    if response.has_scale:
        noise = step.noise * float(np.mean(1 / design.weights))
    else:
        noise = response.noise(design.linear_predictor(step.columns, step.coef), random, step)
    return {name: parts[name] / (random + noise) for name in known}


class Explained(NamedTuple):
    """Nakagawa and Schielzeth's R², with mean variances for slopes, and the adjusted ICC."""

    marginal: float
    conditional: float
    icc: float


def explained(response: Response, step: Step) -> Explained:
    design = response.design
    eta = design.linear_predictor(step.columns, step.coef)
    fixed = float((eta - design.offset).var(ddof=1))
    parts = random_variances(design, step)
    # Independent effects of single rows are overdispersion, which no group explains.
    by_row = [f.name for f in design.factors if f.n_levels == design.n_rows and not f.relation]
    random = sum(part for name, part in parts.items() if name not in by_row)
    noise = response.noise(eta, sum(parts.values()), step) + sum(parts[name] for name in by_row)
    total = fixed + random + noise
    return Explained(fixed / total, (fixed + random) / total, random / (random + noise))
