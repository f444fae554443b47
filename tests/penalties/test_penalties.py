import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import ElasticNet

import penmixed as pm
from tests.support import FORMULA, crossed, small
from tests.support.dense import DenseFit, columns
from tests.support.penalties import SLOPES

DATA = small(n_groups=50, beta=[1, 2, 1, 0.5, 0.2]).drop(columns="group")
X = DATA.drop(columns="y")
SCALED, CENTRED = ((X - X.mean()) / X.std()).to_numpy(), (DATA["y"] - DATA["y"].mean()).to_numpy()
TERMS = [("group", ["Intercept", "x2"], "us"), ("item", ["Intercept"], "us")]


def compare(res, peer, data=X):
    for step in (5, 15, 25, 40, 60):
        expected = peer(res.path["mu"][step] / len(data)).coef_
        np.testing.assert_allclose(
            res.coef_path.iloc[step, 1:] * data.std().to_numpy(), expected, atol=1e-6
        )


def test_elastic_net_matches_scikit_learn():
    def peer(alpha):
        l1, l2 = 0.3 * alpha, 0.7 * alpha / DATA["y"].std()
        return ElasticNet(l1 + l2, l1_ratio=l1 / (l1 + l2), tol=1e-13).fit(SCALED, CENTRED)

    compare(pm.lmm("y ~ .", DATA).fit(penalty=pm.ElasticNet(l1_ratio=0.3)), peer)


@pytest.mark.parametrize(
    ("ours", "theirs"), [(pm.MCP(gamma=2.5), "MCPenalty"), (pm.SCAD(), "SCAD")]
)
@pytest.mark.slow
def test_concave_penalties_match_skglm(ours, theirs):
    skglm = pytest.importorskip("skglm")

    def peer(alpha):
        solver = skglm.solvers.AndersonCD(tol=1e-11, fit_intercept=False)
        penalty = getattr(skglm.penalties, theirs)(alpha, ours.gamma)
        estimator = skglm.GeneralizedLinearEstimator(skglm.datafits.Quadratic(), penalty, solver)
        return estimator.fit(SCALED, CENTRED)

    compare(pm.lmm("y ~ .", DATA).fit(penalty=ours), peer)


@pytest.mark.slow
def test_group_lasso_matches_skglm():
    skglm = pytest.importorskip("skglm")
    data = DATA.assign(f=pd.qcut(DATA["x3"], 4, labels=[*"abcd"]), e=[*"uvw"] * 100)
    dummies = pd.get_dummies(data.drop(columns="y"), drop_first=True, dtype=float)
    scaled, sizes = ((dummies - dummies.mean()) / dummies.std()).to_numpy(), [1] * 11 + [3, 2]

    def peer(alpha):
        options = {"weights": np.sqrt(sizes), "tol": 1e-11, "fit_intercept": False}
        return skglm.GroupLasso(sizes, alpha, **options).fit(scaled, CENTRED)

    compare(pm.lmm("y ~ .", data).fit(penalty="group"), peer, dummies)


@pytest.mark.parametrize("penalty", SLOPES, ids=str)
def test_kkt_with_random_terms(penalty):
    data = crossed(p=200).drop(columns="sub")
    data["between"] = np.sin(data["group"])  # H⁻¹ leaves it less curvature than the penalty takes
    data["y"] += 2 * data["between"]
    res = pm.lmm(f"{FORMULA} + (1 | item)", data).fit(penalty=penalty, criterion="ebic", n_steps=40)
    names = res.params.index
    spread = columns(data, names).std(axis=0, ddof=1) * (names != "x2")

    def slope(res, beta):
        size = SLOPES[penalty](abs(beta) * spread, res.lam * res.scale, 160, data["y"].std())
        return size * spread * np.sign(beta) / res.scale, size * spread * (beta == 0) / res.scale

    for step in res.path.index:
        DenseFit(res.at(step), data, TERMS).check(slope)


@pytest.mark.parametrize("adaptive", [False, True])
def test_group_kkt_with_random_terms(adaptive):
    data = crossed(p=8).drop(columns="sub").assign(f=[*"abcd"] * 40)
    data["y"] += data["f"] == "c"
    formula = f"{FORMULA} + (1 | item) - x3 + poly(x3, 3, raw=True)"
    res = pm.lmm(formula, data).fit(penalty="group", adaptive=adaptive, n_steps=30)
    x = np.column_stack(
        [columns(data, res.params.index[:7]), *(data["f"] == level for level in "bcd"),
         *(data["x3"] ** k for k in (1, 2, 3))]
    )  # fmt: skip
    groups, spread = [[2], [3], [4], [5], [6], [7, 8, 9], [10, 11, 12]], x.std(axis=0, ddof=1)
    for step in res.path.index:
        there = res.at(step)
        dense, t = DenseFit(there, data, TERMS, x=x), there.params.to_numpy() * spread
        dense.check_variances()
        np.testing.assert_allclose(dense.score[:2], 0, atol=1e-6)
        for group in groups:
            pull = dense.score[group] / spread[group] / (there.lam * np.sqrt(len(group)))
            if adaptive:
                pull *= np.linalg.norm((res.first_stage.params.to_numpy() * spread)[group])
            if t[group].any():
                assert t[group].all()
                np.testing.assert_allclose(pull, t[group] / np.linalg.norm(t[group]), atol=1e-6)
            else:
                assert np.linalg.norm(pull) <= 1 + 1e-6


def test_the_elastic_net_shares_between_duplicates():
    res = pm.lmm(FORMULA, small().assign(twin=lambda d: d["x3"])).fit(penalty="elasticnet")
    assert res.params["twin"] == pytest.approx(res.params["x3"])


@pytest.mark.parametrize(
    "make", [lambda: pm.MCP(gamma=1), lambda: pm.SCAD(gamma=2), lambda: pm.ElasticNet(l1_ratio=0)]
)
def test_constants_out_of_range(make):
    with pytest.raises(ValueError, match="must be a number above"):
        make()
