"""Counts that vary more, or are zero more often, than their family allows."""

import math
from dataclasses import replace
from typing import cast

import numpy as np

from penmixed.checks.subject import LEVEL, Finding, Subject, upper_tail
from penmixed.response.families import response_of
from penmixed.response.likelihood import Likelihood

_LEAST_DISPERSION, _LEAST_ZEROS = 1.25, 1.1
_BY_ROW = "Add (1 | row) to the formula, with data.assign(row=range(len(data)))"


def _wider(subject: Subject) -> str | None:
    """A model with more room for variation; None if this one has its own, or can show none."""
    response, design = cast(Likelihood, subject.residuals.effects.response), subject.design
    has_row_effects = any(factor.n_levels == design.n_rows for factor in design.factors)
    if has_row_effects or response.overdispersion_remedy() is None:
        return None
    return 'glmm(..., family="negbinomial")' if design.trials is None else _BY_ROW


def overdispersion(subject: Subject) -> Finding:
    residuals, remedy = subject.residuals, _wider(subject)
    if remedy is None:
        return Finding()
    # The cumulants of a squared Poisson residual, which bound those of a binomial one.
    w, ratio, damping = residuals.diagonal, residuals.dispersion, 1 / (1 + residuals.weights)
    variance = damping**2 @ (2 * w * residuals.weights + w)
    skewness = damping**3 @ (8 * w**3 + 22 * w**2 + w) / variance**1.5
    p = upper_tail((ratio - 1) * (damping @ w) / math.sqrt(variance), skewness)
    if p >= LEVEL or ratio < _LEAST_DISPERSION:
        return Finding(ratio, p)
    text = f"The response varies {ratio:.1f} times as much as this family allows."
    return Finding(ratio, p, text, remedy)


def excess_zeros(subject: Subject) -> Finding:
    residuals, design = subject.residuals, subject.design
    if design.y.max() <= 1 and design.trials is None:
        return Finding()
    zeros = cast(Likelihood, response_of(replace(design, y=np.zeros(design.n_rows))))
    # The random effects are uncertain, and that makes zeros more likely than at their modes.
    eta, deviation = residuals.effects.fitted, np.sqrt(residuals.covariance.leverages())
    chances = sum(
        weight * zeros.cdf(eta + node * deviation, residuals.step.extras)[1]
        for node, weight in ((-(3**0.5), 1 / 6), (0.0, 2 / 3), (3**0.5, 1 / 6))
    )
    seen, expected = int((design.y == 0).sum()), float(np.sum(chances))
    variance = max(float(np.sum(chances * (1 - chances))), 1e-12)
    p = upper_tail((seen - 0.5 - expected) / math.sqrt(variance), 1 / math.sqrt(variance))
    ratio = (seen + 0.5) / (expected + 0.5)
    if p >= LEVEL or ratio < _LEAST_ZEROS:
        return Finding(ratio, p)
    text = f"The response is zero in {seen:,} rows, where the model expects {expected:,.0f}."
    apart = f'glmm("I({subject.recipe.response} > 0) ~ ...", ..., family="binomial")'
    if design.trials is not None:
        apart = 'glmm(..., family="binomial") of whether a row has any success'
    return Finding(ratio, p, text, _wider(subject) or f"Model the zeros apart: {apart}")
