"""The evaluation at one θ, against an explicit n × n H."""

import numpy as np
import pandas as pd
import pytest

import penmixed as pm
from penmixed.covariance.space import CovarianceSpace

N = 60
RNG = np.random.default_rng(0)
GROUP, ITEM = RNG.permutation(np.arange(N) % 12), np.arange(N) % 5
WEIGHTS, X = RNG.uniform(0.5, 2, N), RNG.normal(size=(4, N))


def dense_slopes(space):
    """The matrices ∂H/∂θₖ."""
    slopes, effects = np.zeros((space.n_parameters, N, N)), space.effects_by_row
    for k, a, b in space.entries:
        slopes[k] += np.outer(space.z[:, a], space.z[:, b]) * (effects[:, [a]] == effects[:, a])
    return slopes


def check(covariance, slopes, weights):
    h = np.diag(1 / weights) + np.tensordot(covariance.theta.values, slopes, 1)
    inverse = np.linalg.inv(h)
    solved = inverse @ X[0]
    v, traces = slopes @ solved, np.einsum("ij,kij->k", inverse, slopes)
    expected = solved, X[0] @ solved, traces, v @ solved, v @ inverse @ v.T
    pairs = [
        *zip(covariance.derivatives(X[0]), expected, strict=True),
        (covariance.logdet, np.linalg.slogdet(h)[1]),
        (covariance.gram_of(X), X @ inverse @ X.T),
        (covariance.traces(), traces),
        (covariance.directions(covariance.solve(X[0])), v.T),
    ]
    for actual, wanted in pairs:
        np.testing.assert_allclose(actual, wanted, rtol=1e-9, atol=1e-11)


@pytest.fixture(params=["(1 + x | g)", "(1 + x || g) + (1 | outer)", "(1 | item) + (1 + x | g)"])
def space(request):
    data = pd.DataFrame({"y": X[0], "x": X[1], "g": GROUP, "outer": GROUP // 4, "item": ITEM})
    return CovarianceSpace(pm.lmm(f"y ~ x + {request.param}", data)._design.factors, WEIGHTS)


def test_a_reused_workspace_agrees_with_dense_algebra_inside_and_on_the_boundary(space):
    covariance, count = space.covariance(space.start()), space.n_parameters
    check(covariance, dense_slopes(space), WEIGHTS)
    for values in (np.linspace(2, 0.5, count), np.linspace(-1, 1, count), np.zeros(count)):
        covariance.move_to(space.project(values))
        check(covariance, dense_slopes(space), WEIGHTS)


def test_strided_and_integer_arguments_are_read_as_such(space):
    covariance, x = space.covariance(space.start()), np.arange(2 * N)[::2] % 7
    np.testing.assert_allclose(covariance.derivatives(x).solved, covariance.solve(1.0 * x).solved)
    sums = space.sum_by_effect(X)
    assert (covariance.explained(sums) == covariance.explained(np.asfortranarray(sums))).all()
