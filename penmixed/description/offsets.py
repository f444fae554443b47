"""Offsets that look like an exposure without its log."""

import numpy as np
from scipy.special import logsumexp, xlogy

from penmixed.description.specification import Specification
from penmixed.design.data import Design
from penmixed.errors import listing
from penmixed.response.counts import Poisson

_DECISIVE = 20.0  # a gain in deviance, over its dispersion


def unlogged_offset(spec: Specification) -> str | None:
    design, recipe = spec.design, spec.recipe
    offset = design.offset
    labels = [recipe.codings[k].label.removeprefix("offset(")[:-1] for k in recipe.offsets]
    if spec.response.has_scale or not np.ptp(offset):
        return None
    bare = [label for label in labels if "log(" not in label]
    is_count = isinstance(spec.response, Poisson)
    if spec.response.has_wild_offset:
        reason = f"runs from {offset.min():.4g} to {offset.max():.4g}"
    elif bare and is_count and offset.min() >= 0 and _log_fits_better(design):
        reason = "fits the counts far worse than its log would"
    else:
        return None
    advice = f" For an exposure, write offset(log({bare[0]}))." if len(bare) == 1 else ""
    return (
        f"The offset {listing(bare or labels)} {reason}. An offset is added to the linear "
        f"predictor as it is, so an exposure needs its log, or all estimates are wrong.{advice}"
    )


def _log_fits_better(design: Design) -> bool:
    """By the quasi-likelihood of a model with only an intercept."""
    y, offset = design.y * design.weights, design.offset
    if not y.any():
        return False

    def deviance(values: np.ndarray) -> float:
        values = values + np.log(design.weights)
        return 2 * float(xlogy(y, y / y.sum()).sum() - y @ (values - logsumexp(values)))

    logged = deviance(np.log(np.maximum(offset, offset[offset > 0].min() / 2)))
    # A group's rows share its effect, so they count as one as far as they share the offset too.
    centered, inflation = offset - offset.mean(), 1.0
    for factor in design.factors:
        sums = np.bincount(factor.codes, centered)
        inflation = max(inflation, float(sums @ sums / (centered @ centered)))
    return deviance(offset) - logged > _DECISIVE * inflation * max(logged / len(y), 1.0)
