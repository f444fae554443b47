"""The covariances that a design asks for."""

import numpy as np

from penmixed.covariance.space import CovarianceSpace
from penmixed.covariance.theta import Extra
from penmixed.design.data import Design
from penmixed.response.families import likelihood_of


def extras_of(design: Design) -> list[Extra]:
    return [Extra("dispersion", 0.3, high=1e4)] * design.family.startswith("negbinomial")


def space_of(design: Design) -> CovarianceSpace:
    if (likelihood := likelihood_of(design)) is None:
        return CovarianceSpace(design.factors, design.weights)
    ones = np.ones(design.n_rows)
    return CovarianceSpace(design.factors, ones, extras_of(design), likelihood.typical_weight)
