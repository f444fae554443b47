"""A response with two parameters of its own and no intercept needs nothing but its class."""

import sys

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from statsmodels.miscmodels.ordinal_model import OrderedModel

import penmixed as pm
from penmixed.covariance.theta import Extra
from penmixed.response import families
from penmixed.response.laplace import OwnSlopes, Terms
from penmixed.response.likelihood import Likelihood
from penmixed.response.reading import Observed


class ThreeGrades(Likelihood):
    has_intercept, typical_weight = False, 0.3
    extras = (Extra("first", -0.5, low=-np.inf), Extra("gap", 1.0, low=1e-3))
    sides = property(lambda self: self.y - 1)
    variance = cdf = draw = noise = None

    @classmethod
    def read(cls, raw):
        return Observed(raw.values[:, 0], raw.weights)

    def _constant(self, design):
        return 0.0

    def start(self):
        return self.y - 1

    def saturated(self):
        return 0 * self.y

    def mean(self, eta):
        return eta

    def terms(self, eta, extras):
        cuts, y = np.array([-np.inf, *np.cumsum(extras), np.inf]), self.y.astype(int)
        both = expit(cuts[[y, y + 1]] - eta)
        density = both * (1 - both)
        bend = (density * (2 * both - 1)).sum(0)
        return Terms(np.log(both[1] - both[0]), both.sum(0) - 1, density.sum(0), bend)

    def own_slopes(self, eta, extras):
        def at(values):
            terms = self.terms(eta, values)
            return np.array([terms.value, terms.slope, np.log(terms.weights)])

        slopes = [(at(extras + step) - at(extras - step)) / 2e-5 for step in 1e-5 * np.eye(2)]
        return OwnSlopes(*np.swapaxes(slopes, 0, 1))


@pytest.fixture
def data(monkeypatch):
    monkeypatch.setitem(sys.modules, "penmixed.response.grades", sys.modules[__name__])
    monkeypatch.setitem(families.FAMILIES, "grades/logit", "grades.ThreeGrades")
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(0.5, size=(400, 30))).add_prefix("x")
    latent = 1.5 * data["x0"] - data["x1"] + rng.normal(size=40).repeat(10) + rng.logistic(size=400)
    return data.assign(y=np.digitize(latent, [-1, 1]), g=np.arange(400) // 10)


def test_it_equals_statsmodels_without_random_effects(data):
    res = pm.glmm("y ~ x0 + x1", data, family="grades").fit(lam=0)
    peer = OrderedModel(data["y"], data[["x0", "x1"]], distr="logit").fit(method="newton", disp=0)
    assert res.llf == pytest.approx(peer.llf, abs=1e-6)
    np.testing.assert_allclose(res.params, peer.params[:2], atol=1e-4)
    np.testing.assert_allclose(res.bse, peer.bse[:2], rtol=1e-3)


def test_the_path_and_the_subset_search_take_it(data):
    model = pm.glmm("y ~ . + (1 | g)", data, family="grades")
    path, subset = model.fit(), model.best_subset()
    assert path.converged and subset.converged
    assert set(path.selected) >= set(subset.selected) == {"x0", "x1"}
