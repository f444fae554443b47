import numpy as np
import pytest
import sklearn
from sklearn.feature_selection import SelectFromModel, SelectorMixin
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import penmixed as pm
from penmixed.sklearn import PenalizedGLMMClassifier, PenalizedLMMRegressor
from tests.support import FORMULA, small

DATA = small()
X, Y, GROUPS = DATA.drop(columns=["y", "group"]), DATA["y"], DATA["group"]
NOT_FREQUENCIES = {"check_sample_weight_equivalence_on_dense_data": "weights are precisions"}


@pytest.mark.filterwarnings("ignore::penmixed.PenmixedWarning")
@parametrize_with_checks(
    [PenalizedLMMRegressor(n_steps=20), PenalizedGLMMClassifier(n_steps=20)],
    expected_failed_checks=lambda _: NOT_FREQUENCIES,
)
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


def test_groups_are_routed_through_a_pipeline_and_a_search():
    with sklearn.config_context(enable_metadata_routing=True):
        pipeline = make_pipeline(StandardScaler(), PenalizedLMMRegressor(n_steps=30))
        grid = {"penalizedlmmregressor__penalty": ["lasso", pm.MCP()]}
        search = GridSearchCV(pipeline, grid, cv=GroupKFold(3), error_score="raise")
        best = search.fit(X, Y, groups=GROUPS).best_estimator_
        assert best[-1].results_.cov_re.iloc[0, 0] > 0.1
        np.testing.assert_allclose(best.predict(X, groups=GROUPS), best[-1].results_.fittedvalues)
        scores = cross_val_score(pipeline, X, Y, cv=GroupKFold(3), params={"groups": GROUPS})
    assert scores.min() > 0.9


def test_a_group_column_needs_no_routing():
    regressor = PenalizedLMMRegressor(group_column="group", n_steps=30)
    scores = cross_val_score(regressor, DATA.drop(columns="y"), Y, groups=GROUPS, cv=GroupKFold(3))
    assert scores.min() > 0.9


def test_groups_that_never_arrive_are_noticed():
    with pytest.warns(pm.PenmixedWarning, match="no groups"):
        cross_val_score(PenalizedLMMRegressor(), X, Y, groups=GROUPS, cv=GroupKFold(2))
    with pytest.raises(ValueError, match="need groups"):
        PenalizedLMMRegressor(random_slopes=["x2"]).fit(X, Y)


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
    del regressor.population, regressor.selector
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
