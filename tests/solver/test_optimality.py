"""Every step of a path is a stationary point of Q."""

import numpy as np
import pytest

import penmixed as pm
from tests.support import FORMULA, crossed, small
from tests.support.dense import DenseFit, check_path, columns, lasso_slope

EFFECTS = ["Intercept", "x2", "x3"]
TERMS = {
    "us": "(1 + x2 + x3 | group)",
    "diag": "(1 + x2 + x3 || group)",
    "hom": "diag(1 + x2 + x3 | group, hom=True)",
}
TRUTHS = {
    "negative correlation": [[1, -0.6, 0], [-0.6, 0.8, 0.2], [0, 0.2, 0.5]],
    "a zero variance": [1, 0, 0.5],
    "no variance": [0, 0, 0],
}
SLOPE = [("group", ["Intercept", "x2"], "us")]


@pytest.mark.parametrize("truth", TRUTHS)
@pytest.mark.parametrize("structure", TERMS)
@pytest.mark.slow
def test_each_structure(structure, truth):
    data = small(p=150, q=3, cov_re=TRUTHS[truth])
    res = pm.lmm(f"y ~ . + {TERMS[structure]}", data).fit()
    check_path(res, data, [("group", EFFECTS, structure)], free=EFFECTS)
    if (structure, truth) == ("us", "negative correlation"):
        assert res.cov_re.loc["Intercept", "x2"] < 0
    if truth == "no variance":
        assert any(res.at(step).is_singular for step in res.path.index)


def test_unequal_and_single_row_groups_in_any_order_with_weights_and_offset():
    rng = np.random.default_rng(1)
    data = small(n_groups=30, group_size=[1, 1, 2, 5, 9, 4] * 5, p=80).sample(
        frac=1, random_state=1
    )
    weights, offset = rng.uniform(0.2, 5, len(data)), rng.normal(size=len(data))
    shifted = data.assign(y=data["y"] + offset, o=offset, w=weights)
    res = pm.lmm(f"{FORMULA} + offset(o)", shifted, weights="w").fit()
    check_path(res, data, SLOPE, free=["x2"], weights=weights)


@pytest.mark.parametrize(
    ("random", "terms"),
    [
        ("(1 | item) + (1 + x2 | group)", [("item", ["Intercept"], "us"), *SLOPE]),
        (
            "(1 + x2 || group/sub)",
            [(factor, ["Intercept", "x2"], "diag") for factor in ("group", "group:sub")],
        ),
        (
            "(1 + x2 | group) + (1 | group:sub) + diag(1 + x2 | item, hom=TRUE)",
            [*SLOPE, ("group:sub", ["Intercept"], "us"), ("item", ["Intercept", "x2"], "hom")],
        ),
        (
            "(1 | group) + (0 + x2 | group)",
            [("group", ["Intercept"], "us"), ("group", ["x2"], "us")],
        ),
    ],
)
def test_several_terms(random, terms):
    data = crossed()
    res = pm.lmm(f"y ~ . - item - sub + {random}", data).fit(n_steps=40)
    check_path(res, data, terms, free=["x2"])


@pytest.mark.parametrize("standardize", [True, False])
def test_penalty_options_enter_the_objective(standardize):
    data = small()
    data["x4"] *= 30
    factors = {"x3": 0.25, "x6": 0, "x7": np.inf, "x8": 3, "x2": 2}
    options = {"unpenalized": ["x9"], "penalize": ["x2"], "penalty_factor": factors}
    res = pm.lmm(FORMULA, data, standardize=standardize, **options).fit(n_steps=20)
    names = res.params.index
    weights = np.array(
        [(factors | {"x7": 1e300, "x9": 0, "Intercept": 0}).get(n, 1) for n in names]
    )
    weights *= columns(data, names).std(axis=0, ddof=1) if standardize else 1
    for step in res.path.index:
        DenseFit(res.at(step), data, SLOPE).check(lasso_slope(weights))
    assert not res.coef_path["x7"].any()


@pytest.mark.parametrize("fixed", ["0 + .", "0 + a + b + .", ". - a - b"])
def test_with_and_without_an_intercept(fixed):
    data = small().assign(a=np.arange(120) % 2, b=1 - np.arange(120) % 2, x5=lambda d: d["x5"] + 4)
    free = ["a", "b"] if "+ a" in fixed else []
    res = pm.lmm(f"y ~ {fixed} + (1 + x2 | group)", data, unpenalized=free).fit(n_steps=20)
    check_path(res, data, SLOPE, free=["x2", *free])


def test_a_given_lambda_is_stationary_there():
    data = pm.datasets.simulate("H1", seed=0)
    res = pm.lmm(FORMULA, data).fit(lam=[500, 70, 60])
    assert res.path["lam"].tolist() == [500, 70, 60]
    check_path(res, data, SLOPE, free=["x2"])


def test_the_dense_check_rejects_a_wrong_penalty_and_a_wrong_structure():
    data = small()
    res = pm.lmm("y ~ . + (1 + x2 || group)", data).fit()
    with pytest.raises(AssertionError):
        check_path(res, data, [("group", ["Intercept", "x2"], "diag")], free=[])
    with pytest.raises(AssertionError):
        DenseFit(res, data, SLOPE).check_variances()
