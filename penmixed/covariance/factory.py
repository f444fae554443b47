"""The covariances that a design asks for."""

import numpy as np

from penmixed.covariance.composite import POLYGENIC_CEILING, CompositeSpace
from penmixed.covariance.serial import Lags
from penmixed.covariance.space import CovarianceSpace
from penmixed.covariance.theta import Extra
from penmixed.design.data import Design
from penmixed.response.families import likelihood_of


def n_extras(design: Design) -> int:
    has_dispersion = design.family.startswith("negbinomial")
    return has_dispersion + (design.polygenic is not None) + (design.series is not None)


def space_of(design: Design) -> CovarianceSpace:
    if likelihood := likelihood_of(design):
        extras = [Extra("dispersion", 0.3, high=1e4)] * likelihood.has_dispersion
        return CovarianceSpace(
            design.factors, np.ones(design.n_rows), extras, likelihood.typical_weight
        )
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
