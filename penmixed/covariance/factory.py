"""The covariances that a design asks for."""

from collections.abc import Sequence

import numpy as np

from penmixed.covariance.composite import POLYGENIC_CEILING, CompositeSpace
from penmixed.covariance.lags import Lags
from penmixed.covariance.related import RelatedSpace
from penmixed.covariance.rows import RowSpace
from penmixed.covariance.space import CovarianceSpace
from penmixed.covariance.theta import Extra
from penmixed.design.data import Design

# Rows of less weight say little each, as binary ones do. If each has its own effect and events are
# rare, Laplace's approximation rises with the variance for ever, whatever the true one is.
_FAINT = 0.4


def latent_space(
    design: Design, extras: Sequence[Extra], precision: float, latent_variance: float
) -> CovarianceSpace:
    """For a response without σ², whose rows have about this weight."""
    ones = np.ones(design.n_rows)
    if design.is_ordinary:
        return CovarianceSpace(design.factors, ones, extras, precision)
    ceiling = latent_variance if precision < _FAINT else None
    return RelatedSpace(design.factors, ones, extras, precision, ceiling)


def residual_space(design: Design) -> CovarianceSpace:
    if design.variance is not None or (design.gaps is not None and design.is_ordinary):
        return RowSpace(design)
    lags, extras = Lags(design.series, design.weights) if design.series else None, []
    if design.polygenic is not None:
        bounded, unit = 2 * len(design.polygenic) > design.n_rows, 1 / design.weights.mean()
        extras.append(
            Extra("polygenic", unit, high=POLYGENIC_CEILING * unit if bounded else np.inf)
        )
    extras += [lags.extra] if lags else []
    # Whitening mixes neighbouring rows, so a factor stays sparse if constant within series.
    sparse = [
        k
        for k, factor in enumerate(design.factors)
        if factor.relation is None
        and (lags is None or (factor.codes[lags.previous] == factor.codes).all())
    ]
    if design.polygenic is None and len(sparse) == len(design.factors):
        space = CovarianceSpace(design.factors, design.weights, extras)
    else:
        space = CompositeSpace(design, extras, sparse)
    if lags:
        space.lags, space.is_plain = lags, False
        _ = space.slots_by_row  # computed here, its whitened copies share it
    return space
