"""The path on which the polygenic variance is held at zero, as a rival to the one that frees it.

Beside a large polygenic variance, a column that enters only takes over what its small effect
already did. Strong columns that are correlated with many others then never pay for themselves,
and the free path never comes near the sparse fit that they allow.
"""

from dataclasses import replace

import numpy as np

from penmixed.design.data import Design
from penmixed.design.step import Step
from penmixed.selection.criteria import Criteria
from penmixed.selection.fit import Fit

# In BIC, which does not charge for the search among columns. The rival can win by less than this
# where it predicts worse.
DECISIVE = 40.0


def without_polygenic(design: Design) -> Design:
    """Filled cells still count as observed, so that the likelihoods are those of one model."""
    return replace(design, polygenic=None, gaps=None)


def at_zero(step: Step) -> Step:
    """A step of the design without the term, as one of the design with it."""
    return step._replace(extras=np.append(0.0, step.extras))


def decisive_rival(design: Design, free: Fit, plain: Fit) -> Fit | None:
    """The `plain` fit in the terms of `design`, if it is sound and far better than `free`."""
    criteria, own, rival = Criteria(design), free.steps[free.chosen], plain.steps[plain.chosen]
    # A criterion that falls to the cut may only show that the columns start to interpolate.
    if plain.noise_held or plain.ending == "falling" or not rival.converged:
        return None
    if criteria.of_step("bic", own) - criteria.of_step("bic", rival) <= DECISIVE:
        return None
    return replace(plain, steps=[at_zero(step) for step in plain.steps])
