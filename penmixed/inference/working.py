"""The linear model that debiasing and robust errors see in a fit."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from penmixed.covariance.marginal import Covariance
from penmixed.covariance.related import RelatedSpace
from penmixed.design.data import GAUSSIAN, Design
from penmixed.design.step import Step
from penmixed.response.baseline import with_free_baseline
from penmixed.response.families import space_of
from penmixed.response.gaussian import Exact
from penmixed.response.laplace import Mode
from penmixed.solver.effects import Effects


class Working(NamedTuple):
    """The score of the fixed effects is XᵀH⁻¹r, and their information XᵀH⁻¹X, both over σ²."""

    covariance: Covariance
    residual: np.ndarray


def working_model(design: Design, effects: Effects, step: Step) -> Working:
    if isinstance(effects.given, Exact):
        return Working(effects.covariance, effects.given.residual)
    assert isinstance(effects.given, Mode)
    response, weights = effects.given.working(1e-8)
    if isinstance(space := effects.covariance.space, RelatedSpace):
        covariance = space.weighted(effects.covariance.theta, weights)
    else:
        space = space_of(replace(design, weights=weights, family=GAUSSIAN))
        covariance = space.covariance(space.theta_of(step))
    return Working(*with_free_baseline(effects.given, covariance, response - effects.fixed))
