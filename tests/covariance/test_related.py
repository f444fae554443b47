"""Known matrices at the working weights of a glmm, against dense algebra."""

import numpy as np
import pandas as pd
import pytest

import penmixed as pm
from benchmarks.relatives import pedigree
from penmixed.covariance import blocks, related
from penmixed.covariance.cells import partition
from penmixed.covariance.related import Plan, RelatedSpace
from tests.support.covariances import ONCE, A, simulated

# Families of unequal sizes, whose members are not adjacent.
FAMILIES = pedigree(np.random.default_rng(0).permutation([0] * 52 + [*range(1, 10)] * 4 + [10, 11]))
TERMS = {
    "(1 | row)": {"row": ONCE},
    "(1 | row) + (1 | h)": {"row": FAMILIES},
    "(1 | g)": {"g": A},
    "(1 + x0 | g) + (1 + x2 || h)": {"g": A},
    "(0 + x0 | row) + (1 | g) + (1 | h)": {"row": FAMILIES, "g": A},
}


def space_for(random, relmat):
    factors = pm.lmm(f"y ~ x1 + {random}", simulated(12), relmat=relmat)._spec.design.factors
    return RelatedSpace(factors, np.ones(90), (), 1.0)


def every_plan(random):
    """The cheapest is not always the same, so each has to be right."""
    factors = space_for(random, TERMS[random]).factors
    for count in range(len(factors) + 1):
        space, base = space_for(random, TERMS[random]), list(range(count))
        if count:
            space.plan = Plan(0.0, base, partition(factors[:count], space._families[:count]))
        else:
            space.plan = Plan(0.0, [k for k, f in enumerate(factors) if not f.relation], None)
        yield space


def slopes_of(space):
    """∂H/∂θₖ."""
    found = np.zeros((space.n_parameters, 90, 90))
    for k, factor in enumerate(space.factors):
        known = factor.relation.observed if factor.relation else np.eye(factor.n_levels)
        for parameter, a, b in space.entries[np.isin(space.entries[:, 1], space.spans[k][0])]:
            products = np.outer(space.z[:, a], space.z[:, b])
            found[parameter] += known[np.ix_(factor.codes, factor.codes)] * products
    return found


def assert_dense(covariance, rtol=1e-9):
    w, slopes = covariance.weights, slopes_of(covariance.space)
    g, root = np.tensordot(covariance.theta.values, slopes, 1), np.sqrt(w)
    scaled = np.eye(90) + g * np.outer(root, root)
    inverse = np.linalg.inv(scaled) * np.outer(root, root)
    x = np.random.default_rng(1).normal(size=(3, 90))
    solution, solved = covariance.solve(x[0]), inverse @ x[0]
    for ours, theirs in [
        (solution.solved, solved),
        (solution.quadratic, x[0] @ solved),
        (solution.spherical @ solution.spherical, solved @ g @ solved),
        (covariance.by_row(solution.spherical), g @ solved),
        (covariance.logdet, np.linalg.slogdet(scaled)[1]),
        (covariance.leverages(), np.diag(g - g @ inverse @ g)),
        (covariance.traces(), np.einsum("kij,ij->k", slopes, inverse)),
        (covariance.directions(solution), (slopes @ solved).T),
        (covariance.gram_of(x), x @ inverse @ x.T),
        (covariance.squares(x), np.diag(x @ inverse @ x.T)),
    ]:
        np.testing.assert_allclose(ours, theirs, rtol=rtol, atol=1e-11)


@pytest.mark.parametrize("random", TERMS)
def test_every_plan_inside_and_on_the_boundary(random):
    rng = np.random.default_rng(0)
    weights = rng.uniform(0.05, 3, 90)
    weights[:7] = 1e-16  # rows that are fitted perfectly
    for space in every_plan(random):
        values = rng.uniform(0.2, 2, count := space.n_parameters)
        for kept in [np.ones(count), np.zeros(count), *(1 - np.eye(count))]:
            assert_dense(space.weighted(space.project(values * kept), weights))


@pytest.mark.parametrize("random", ["(1 | row)", "(1 | row) + (1 | h)"])
@pytest.mark.parametrize("change", [0, 1e-7, 1e-4, 0.005, 0.1, 2])
def test_a_borrowed_factorisation(random, change, monkeypatch):
    monkeypatch.setattr(blocks, "_PASS", 0)  # which makes iteration worthwhile at this size
    rng = np.random.default_rng(0)
    weights = rng.uniform(0.05, 0.25, 90)
    for space in every_plan(random):
        near = space.weighted(space.start(), weights)
        near.leverages()
        moved = weights * np.exp(change * rng.uniform(-1, 1, 90))
        for theta in space.start(), space.project(space.start().values * (1 + change)):
            assert_dense(space.weighted(theta, moved, near), rtol=2e-7)


def test_a_path_seldom_factorises(monkeypatch):
    counts = {blocks.Block: 0, blocks.Factored: 0}
    for kind in counts:

        def counting(self, *arguments, kind=kind, original=kind.__init__):
            counts[kind] += 1
            original(self, *arguments)

        monkeypatch.setattr(kind, "__init__", counting)
    monkeypatch.setattr(blocks, "_PASS", 0)
    data = simulated(12).eval("y = y > 0")
    pm.glmm("y ~ x1 + x2 + x3 + (1 | row)", data, family="binomial", relmat={"row": ONCE}).fit()
    assert 0 < counts[blocks.Factored] < counts[blocks.Block] / 2


def test_families_stay_apart_beside_a_crossed_factor():
    n = 600
    data = pd.DataFrame({"id": range(n), "centre": np.arange(n) % 7, "y": np.arange(n) % 2})
    relmat = {"id": pedigree(np.arange(n) // 4)}
    model = pm.glmm("y ~ 1 + (1 | centre) + (1 | id)", data, family="binomial", relmat=relmat)
    assert model._spec.space.plan.cells.sizes.tolist() == [4] * 150


def test_the_limit_is_on_relatives_and_on_work(monkeypatch):
    monkeypatch.setattr(related, "MAX_BLOCK", 60)
    data = simulated(12).eval("y = y > 0")

    def model(random, matrix):
        return pm.glmm(f"y ~ x1 + {random}", data, family="binomial", relmat={"row": matrix})

    model("(1 | row)", FAMILIES)
    with pytest.raises(pm.InputError, match=r"links 90 levels.*limit is 60"):
        model("(1 | row)", -ONCE)  # before the look at its eigenvalues
    with pytest.raises(pm.InputError, match="more at every step than 60 related"):
        model("(1 | row) + (1 | h)", FAMILIES)
