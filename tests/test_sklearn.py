import pickle
from contextlib import nullcontext

import numpy as np
import pytest
import sklearn
from sklearn.base import clone
from sklearn.ensemble import AdaBoostClassifier, VotingRegressor
from sklearn.feature_selection import (
    RFE,
    RFECV,
    SelectFromModel,
    SelectorMixin,
    SequentialFeatureSelector,
)
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_val_predict, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import penmixed as pm
from penmixed.sklearn import PenalizedGLMMClassifier, PenalizedLMMRegressor
from tests.support import FORMULA, small, visits
from tests.support.gaps import study

DATA = small()
X, Y, GROUPS = DATA.drop(columns=["y", "group"]), DATA["y"], DATA["group"]
NOT_FREQUENCIES = {"check_sample_weight_equivalence_on_dense_data": "criteria count rows"}
SCORES_PIPELINES_WITH_GROUPS = tuple(map(int, sklearn.__version__.split(".")[:2])) >= (1, 8)
VISITS = visits().assign(snp=np.random.default_rng(1).integers(3, size=120))


@pytest.mark.filterwarnings("ignore::penmixed.PenmixedWarning", "ignore:No features were selected")
@parametrize_with_checks(
    [PenalizedLMMRegressor(n_steps=20), PenalizedGLMMClassifier(n_steps=20)],
    expected_failed_checks=lambda _: NOT_FREQUENCIES,
)
@pytest.mark.slow
def test_scikit_learns_own_checks(estimator, check):
    check(estimator)


def test_it_is_the_formulas_fit():
    res = pm.lmm(FORMULA, DATA).fit()
    by_argument = PenalizedLMMRegressor(random_slopes=[0]).fit(X.to_numpy(), Y, groups=GROUPS)
    np.testing.assert_allclose([by_argument.intercept_, *by_argument.coef_], res.params)
    np.testing.assert_allclose(by_argument.predict(X.to_numpy(), GROUPS), res.fittedvalues)
    with pytest.warns(pm.PenmixedWarning, match="without the groups.*population=True"):
        np.testing.assert_allclose(by_argument.predict(X.to_numpy()), res.predict(random=False))
    table = X.assign(site=GROUPS.map("s{}".format))
    by_column = PenalizedLMMRegressor(random_slopes=["x2"], group_column="site").fit(table, Y)
    np.testing.assert_allclose(by_column.predict(table), res.fittedvalues)


@pytest.mark.filterwarnings("ignore:Outliers")  # the model leaves out a random slope
def test_groups_are_routed_through_a_pipeline_and_a_search():
    told = pytest.warns(pm.PenmixedWarning, match="pipeline before scikit-learn 1.8")
    with (
        sklearn.config_context(enable_metadata_routing=True),
        nullcontext() if SCORES_PIPELINES_WITH_GROUPS else told,
    ):
        pipeline = make_pipeline(StandardScaler(), PenalizedLMMRegressor(n_steps=30))
        grid = {"penalizedlmmregressor__penalty": ["lasso", pm.MCP()]}
        search = GridSearchCV(pipeline, grid, cv=GroupKFold(3), error_score="raise")
        best = search.fit(X, Y, groups=GROUPS).best_estimator_
        assert best[-1].results_.cov_re.iloc[0, 0] > 0.1
        np.testing.assert_allclose(best.predict(X, groups=GROUPS), best[-1].results_.fittedvalues)
        scores = cross_val_score(pipeline, X, Y, cv=GroupKFold(3), params={"groups": GROUPS})
    assert scores.min() > 0.9


@pytest.mark.filterwarnings("ignore:Outliers")  # the model leaves out a random slope
def test_a_group_column_needs_no_routing():
    regressor = PenalizedLMMRegressor(group_column="group", n_steps=30)
    scores = cross_val_score(regressor, DATA.drop(columns="y"), Y, groups=GROUPS, cv=GroupKFold(3))
    assert scores.min() > 0.9


def test_groups_that_never_arrive_are_noticed():
    with pytest.warns(pm.PenmixedWarning, match="no groups"):
        cross_val_score(PenalizedLMMRegressor(), X, Y, groups=GROUPS, cv=GroupKFold(2))
    with pytest.raises(ValueError, match="need groups"):
        PenalizedLMMRegressor(random_slopes=["x2"]).fit(X, Y)


def test_the_groups_are_no_slope():
    with pytest.raises(pm.InputError, match="holds the groups"):
        PenalizedLMMRegressor(group_column="g", random_slopes="g").fit(VISITS[["g", "x"]], Y)


@pytest.mark.filterwarnings("ignore:Outliers")  # the model leaves out a random slope
def test_a_named_scorer_does_not_lose_the_groups_unnoticed():
    with (
        sklearn.config_context(enable_metadata_routing=True),
        pytest.warns(pm.PenmixedWarning, match="without the groups"),
    ):
        cross_val_score(
            PenalizedLMMRegressor(), X, Y, params={"groups": GROUPS}, cv=2, scoring="r2"
        )


def test_the_population_prediction_on_request_is_quiet():
    expected = pm.lmm("y ~ . + (1 | group)", DATA).fit().predict(random=False)
    regressor = PenalizedLMMRegressor(population=True).fit(X, Y, groups=GROUPS)
    np.testing.assert_allclose(regressor.predict(X), expected)
    np.testing.assert_allclose(regressor.predict(X, GROUPS), expected)


def test_no_warning_where_no_random_effect_is_lost():
    with pytest.warns(pm.PenmixedWarning, match="no groups"):
        regressor = PenalizedLMMRegressor().fit(X, Y)
    assert regressor.score(X, Y) > 0.9


def test_an_estimator_pickled_without_the_newer_parameters():
    regressor = PenalizedLMMRegressor().fit(X, Y, groups=GROUPS)
    del regressor.population, regressor.selector, regressor.keep_groups
    stored = pickle.dumps(regressor, protocol=2)
    assert b"penmixed.sklearn.regressor\n" in stored
    regressor = pickle.loads(stored.replace(b"penmixed.sklearn.regressor", b"penmixed.sklearn"))
    assert regressor.get_support().any()
    assert regressor.get_params() == PenalizedLMMRegressor().get_params()
    np.testing.assert_allclose(regressor.predict(X, GROUPS), regressor.results_.fittedvalues)


def test_a_users_own_selector_reads_coef():
    class Own(SelectorMixin):
        def _get_support_mask(self):
            return np.ones(1, dtype=bool)

        def fit(self, table):
            return PenalizedLMMRegressor(group_column="group").fit(table, Y).coef_

    assert len(Own().fit(DATA.drop(columns="y"))) == X.shape[1]


def test_select_from_model_with_a_group_column():
    table = DATA.drop(columns="y")
    selector = SelectFromModel(PenalizedLMMRegressor(group_column="group")).fit(table, Y)
    assert selector.get_feature_names_out().tolist() == ["x2", "x3", "x4", "x5"]
    assert len(selector.estimator_.coef_) == X.shape[1]


def test_the_classifier_is_the_formulas_fit():
    labels = np.where(Y + np.random.default_rng(0).logistic(0, 2, 120) > 1, "ill", "well")
    res = pm.glmm("y ~ . + (1 | group)", DATA.assign(y=labels), family="binomial").fit()
    with sklearn.config_context(enable_metadata_routing=True):
        pipeline = make_pipeline(StandardScaler(), PenalizedGLMMClassifier()).fit(
            X, labels, groups=GROUPS
        )
        probabilities = pipeline.predict_proba(X, groups=GROUPS)
    np.testing.assert_allclose(probabilities[:, 1], res.fittedvalues, atol=1e-5)


def quick(**options):
    return PenalizedLMMRegressor(n_steps=10, **options)


@pytest.mark.parametrize(
    "route",
    [
        lambda: cross_val_predict(quick(), X, Y, cv=2, params={"groups": GROUPS}),
        lambda: VotingRegressor([("mixed", quick())]).fit(X, Y, groups=GROUPS).predict(X),
        lambda: RFE(quick(), step=6).fit(X, Y, groups=GROUPS).predict(X),
    ],
    ids=["cross_val_predict", "voting", "RFE"],
)
@pytest.mark.filterwarnings("ignore:Outliers")  # the model leaves out a random slope
def test_routes_that_predict_without_the_groups_are_noticed(route):
    with (
        sklearn.config_context(enable_metadata_routing=True),
        pytest.warns(pm.PenmixedWarning, match="without the groups"),
    ):
        route()


@pytest.mark.parametrize("at", [0, -1])
@pytest.mark.parametrize("eliminate", [RFE, RFECV])
def test_recursive_elimination_keeps_the_groups(eliminate, at):
    table = VISITS[["g", "snp", "x", "t", "z"][:: 1 if at == 0 else -1]]
    options = {"cv": 2} if eliminate is RFECV else {"n_features_to_select": 3}
    selector = eliminate(quick(group_column=at), **options).fit(table, VISITS["y"])
    assert {"g", "x", "t"} <= set(selector.get_feature_names_out())
    assert len(selector.estimator_.results_.ranef()["_group"]) == 20


@pytest.mark.parametrize(
    "selector",
    [
        RFE(quick(group_column=1), n_features_to_select=3),
        RFE(quick(group_column=0, random_slopes=[1]), n_features_to_select=3),
        SequentialFeatureSelector(quick(group_column=0), n_features_to_select=1, cv=2),
    ],
)
def test_positions_that_a_selector_may_shift_are_noticed(selector):
    with pytest.warns(pm.PenmixedWarning, match="drops columns"):
        # Every column could pass for the groups.
        selector.fit(np.random.default_rng(0).integers(8, size=(120, 4)), Y)


@pytest.mark.parametrize(
    ("step", "found"),
    [(FunctionTransformer(lambda X: X[:, 1:]), "only 3 values"), (StandardScaler(), "fractions")],
)
def test_an_earlier_step_that_takes_the_groups_away_is_noticed(step, found):
    array = VISITS[["g", "snp", "x"]].to_numpy()
    quick(group_column=0).fit(array, VISITS["y"])
    with pytest.warns(pm.PenmixedWarning, match=f"group_column=0 holds {found}"):
        make_pipeline(step, quick(group_column=0)).fit(array, VISITS["y"])
    with pytest.raises(pm.InputError, match="no column names"):
        make_pipeline(step, quick(group_column="g")).fit(array, VISITS["y"])


def test_rows_without_a_group_are_noticed_and_predicted():
    groups = GROUPS.where(GROUPS.index >= 6)
    with pytest.warns(pm.PenmixedWarning, match="leaves out 6 rows"):
        regressor = quick().fit(X, Y, groups=groups)
    with pytest.warns(pm.PenmixedWarning, match="no random effects in 6 rows"):
        predictions = regressor.predict(X, groups)
    np.testing.assert_allclose(predictions, regressor.predict(X, groups.fillna(-1)))


@pytest.mark.parametrize("kind", [PenalizedLMMRegressor, PenalizedGLMMClassifier])
def test_the_estimators_select_what_the_fit_selects(kind):
    table = VISITS[["x", "g", "z", "t"]].assign(g=VISITS["g"].map("s{}".format))
    table["t"] *= 1000.0  # a coefficient far below the mean one
    y = VISITS["y"] if kind is PenalizedLMMRegressor else VISITS["y"] > 2
    selector = kind(group_column="g", n_steps=20)
    kept = selector.fit_transform(table, y)
    names = selector.get_feature_names_out().tolist()
    assert {"x", "t"} <= set(names) == set(selector.results_.selected)
    assert selector.get_support().tolist() == [name in names for name in table]
    assert kept.dtype == float and (kept == table[names].to_numpy()).all()
    assert selector.set_output(transform="pandas").transform(table).equals(table[names])


def test_a_selector_hands_the_groups_on_if_asked():
    table = DATA.drop(columns="y")
    first = quick(group_column="group", keep_groups=True)
    pipeline = make_pipeline(first, quick(group_column="group", lam=0)).fit(table, Y)
    assert len(pipeline[-1].results_.ranef()["_group"]) == 20
    assert pipeline[-1].n_features_in_ == len(first.results_.selected) + 1
    assert pipeline.score(table, Y) > 0.9


def test_groups_are_routed_to_a_selector():
    with sklearn.config_context(enable_metadata_routing=True):
        pipeline = make_pipeline(quick(), LinearRegression()).fit(X, Y, groups=GROUPS)
    assert pipeline[-1].n_features_in_ == len(pipeline[0].results_.selected) > 0


def classified(weights, rows=VISITS, **options):
    classifier = PenalizedGLMMClassifier(group_column="g", n_steps=10, **options)
    return classifier.fit(rows[["x", "t", "g"]], rows["y"] > 3, sample_weight=weights).coef_


def test_the_classifiers_weights_are_counts():
    counts = np.arange(120) % 4
    repeated = VISITS.loc[VISITS.index.repeat(counts)]
    np.testing.assert_allclose(
        classified(counts, lam=0), classified(None, repeated, lam=0), rtol=1e-4
    )


@pytest.mark.parametrize("total", [1, 2 / 3])
def test_shares_do_not_empty_the_classifier(total):
    weights = np.linspace(0.5, 1.5, 120)
    expected = classified(weights)
    assert expected.any()
    np.testing.assert_allclose(classified(weights * total / 120), expected, rtol=1e-6)


@pytest.mark.parametrize("unit", [0.02, 7.3])
def test_weights_in_a_doubtful_unit_are_noticed(unit):
    with pytest.warns(pm.PenmixedWarning, match="divide them by their mean"):
        classified(np.full(120, unit))


def test_boosting_starts_from_the_unweighted_fit():
    boosted = AdaBoostClassifier(
        PenalizedGLMMClassifier(group_column=-1, n_steps=10), n_estimators=1
    ).fit(VISITS[["x", "t", "g"]], VISITS["y"] > 3)
    np.testing.assert_allclose(boosted.estimators_[0].coef_, classified(None), rtol=1e-6)


@pytest.mark.parametrize("kind", [PenalizedLMMRegressor, PenalizedGLMMClassifier])
@pytest.mark.parametrize("missing", ["impute", pm.Impute(below_limit=["c"])])
@pytest.mark.slow
def test_gaps_need_the_option_missing(kind, missing):
    data = study()
    X, y = data[["a", "b", "c", "g"]], data["y"] if kind is PenalizedLMMRegressor else data["y"] > 0
    with pytest.raises(ValueError, match="NaN"):
        kind(group_column="g").fit(X, y)
    estimator = clone(kind(group_column="g", missing=missing)).fit(X, y)
    assert estimator.__sklearn_tags__().input_tags.allow_nan
    assert estimator.results_.nobs == len(X)
    assert estimator.score(X, y) > 0.5
    plain = kind(missing="impute").fit(X.iloc[:, :3].to_numpy(), y, groups=data["g"])
    assert np.isnan(plain.transform(X.iloc[:, :3].to_numpy())).any()
