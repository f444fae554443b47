"""The linear model that debiasing and robust errors see in a fit."""

from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np

from penmixed.covariance.marginal import Covariance
from penmixed.covariance.profiled import Profiled
from penmixed.covariance.related import RelatedSpace
from penmixed.covariance.space import CovarianceSpace
from penmixed.design.data import GAUSSIAN, Design
from penmixed.design.step import Step
from penmixed.response.baseline import with_free_baseline
from penmixed.response.families import space_of
from penmixed.response.gaussian import Exact
from penmixed.response.laplace import Mode
from penmixed.solver.effects import Effects

_KNOTS = 8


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


def blind_covariance(design: Design, effects: Effects, step: Step) -> Covariance | None:
    """With weights that depend on a row's η alone; None unless it has a baseline.

    A row's working weight depends on its level or time. A lasso in those weights fits the heavy
    rows, and leaves z large in the light ones, which carry far more noise than their weights say.
    """
    mode = effects.given
    if not (isinstance(mode, Mode) and design.has_baseline):
        return None
    eta, prior = mode.eta.round(8), design.weights
    ranks = np.sort(eta).searchsorted(eta) / len(eta)
    knots = np.linspace(0, 1, _KNOTS)
    hats = np.array([np.interp(ranks, knots, peak) for peak in np.eye(_KNOTS)])
    means = hats @ mode.terms.weights / np.maximum(hats @ prior, 1e-300)
    weights = np.maximum(prior * (means @ hats), 1e-8)
    covariance = cast(CovarianceSpace, mode.covariance.space).weighted(
        mode.covariance.theta, weights
    )
    return Profiled(covariance, np.ones((1, design.n_rows)), np.zeros((1, 1)))
