"""Estimators for scikit-learn. They need the extra `penmixed[sklearn]`."""

import inspect
import traceback
from collections.abc import Sequence
from numbers import Integral
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
    from sklearn.feature_selection import SelectorMixin
    from sklearn.metrics import accuracy_score, r2_score
    from sklearn.utils.multiclass import check_classification_targets, type_of_target
    from sklearn.utils.validation import (
        check_array,
        check_consistent_length,
        check_is_fitted,
        column_or_1d,
        validate_data,
    )
except ImportError as error:
    raise ImportError(
        "Install the extra penmixed[sklearn], for scikit-learn 1.6 or later."
    ) from error

from penmixed.design.data import INTERCEPT
from penmixed.errors import InputError, require_choice, suggestion, warn
from penmixed.formula.scanner import quote
from penmixed.models.glmm import glmm
from penmixed.models.lmm import lmm
from penmixed.selection.settings import Settings
from penmixed.tables.containers import as_frame, as_series

__all__ = ["PenalizedGLMMClassifier", "PenalizedLMMRegressor"]

_GROUP, _RESPONSE = "_group", "_y"
_FIT_OPTIONS = ("lam", "penalty", "adaptive", "criterion", "max_selected", "n_steps")
_RANDOM_TERMS = {
    "unstructured": "({})",
    "diagonal": "diag({})",
    "homogeneous": "diag({}, hom=True)",
}


class _Estimator(BaseEstimator):
    selector, population = "path", False  # for estimators that were pickled without them

    __metadata_request__fit: ClassVar = {"groups": True}
    __metadata_request__predict: ClassVar = {"groups": True}
    __metadata_request__score: ClassVar = {"groups": True}

    def __init__(
        self,
        *,
        lam: float | None = None,
        penalty: Any = "lasso",
        adaptive: bool = False,
        criterion: Any = None,
        max_selected: int | None = None,
        n_steps: int = 100,
        selector: str = "path",
        random_slopes: Sequence[str | int] = (),
        covariance: str = "unstructured",
        group_column: str | int | None = None,
        standardize: bool = True,
        population: bool = False,
    ) -> None:
        self.lam = lam
        self.penalty = penalty
        self.adaptive = adaptive
        self.criterion = criterion
        self.max_selected = max_selected
        self.n_steps = n_steps
        self.selector = selector
        self.random_slopes = random_slopes
        self.covariance = covariance
        self.group_column = group_column
        self.standardize = standardize
        self.population = population

    def _target(self, y: Any) -> np.ndarray:
        return check_array(column_or_1d(y, warn=True), ensure_2d=False, input_name="y")

    def _model(self, formula: str, table: pd.DataFrame, **options: Any) -> Any:
        return lmm(formula, table, **options)

    def fit(self, X: Any, y: Any, groups: Any = None, sample_weight: Any = None) -> Self:
        """Fit; `sample_weight` goes to the model's `weights`."""
        require_choice("covariance", self.covariance, list(_RANDOM_TERMS))
        table, names = self._table(X, groups, reset=True)
        target = self._target(y)
        check_consistent_length(table, target)
        slopes = [self.random_slopes] if np.ndim(self.random_slopes) == 0 else self.random_slopes
        effects = " + ".join(["1", *(quote(_name(slope, names)) for slope in slopes)])
        formula = f"{_RESPONSE} ~ ."
        if _GROUP in table:
            formula += " + " + _RANDOM_TERMS[self.covariance].format(f"{effects} | {_GROUP}")
        elif len(slopes):
            raise InputError("Random slopes need groups: pass `groups`, or set `group_column`.")
        else:
            warn(
                "The estimator got no groups, so it fits an ordinary lasso. Pass `groups`, with "
                "metadata routing if inside a pipeline or search, or set `group_column`."
            )
        table[_RESPONSE] = target
        weights = None
        if sample_weight is not None:
            weights = check_array(sample_weight, ensure_2d=False, input_name="sample_weight")
            check_consistent_length(table, weights)
            if not column_or_1d(weights).any():
                raise InputError("Every sample weight is zero.")
            table, weights = table[weights != 0], weights[weights != 0]
        model = self._model(formula, table, weights=weights, standardize=self.standardize)
        options = {name: getattr(self, name) for name in _FIT_OPTIONS}
        settings = Settings.checked(**options, selector=self.selector)
        if self.selector == "best_subset":
            options = {"criterion": settings.criterion, "max_selected": self.max_selected}
            self.results_ = model.best_subset(**options, progress=False)
        else:
            self.results_ = model.fit(**options, progress=False)
        fixed = self.results_.fixef()
        predictors = [name for name in table if name not in (_GROUP, _RESPONSE)]
        self.__dict__["coef_"] = fixed.reindex(predictors, fill_value=0.0).to_numpy()
        self.feature_importances_ = fixed.reindex(names, fill_value=0.0).abs().to_numpy()
        self.intercept_ = float(fixed[INTERCEPT])
        return self

    @property
    def coef_(self) -> np.ndarray:
        if self.group_column is not None and _selector_is_asking():
            raise AttributeError("With `group_column`, use `feature_importances_`.")
        if "coef_" not in vars(self):
            raise AttributeError("The estimator is not fitted.")
        return vars(self)["coef_"]

    def _predict(self, X: Any, groups: Any, **options: str) -> np.ndarray:
        check_is_fitted(self)
        table, _ = self._table(X, groups, reset=False)
        random = _GROUP in table and not self.population
        if _GROUP not in table and not self.population and self.results_.cov_re.any(axis=None):
            warn(
                "Predicting without the groups, as a named scorer does, leaves out the random "
                "effects, even of known groups. Pass `groups`, leave `scoring` out or set "
                "`group_column`. If you want the population prediction, set `population=True`."
            )
        return self.results_.predict(table, random=random, **options).to_numpy(copy=True)

    def _table(self, X: Any, groups: Any, *, reset: bool) -> tuple[pd.DataFrame, list[str]]:
        """The predictors and the groups, and the names of all of X's columns."""
        rows = {"ensure_min_samples": 3 if reset else 1}
        if self.group_column is None:
            X = validate_data(self, X, reset=reset, dtype=float, **rows)
        else:
            validate_data(self, X, reset=reset, skip_check_array=True)
        default = [f"x{k}" for k in range(self.n_features_in_)]
        names = list(getattr(self, "feature_names_in_", default))
        predictors = names
        if self.group_column is not None:
            frame = as_frame(X) if hasattr(X, "columns") else pd.DataFrame(X)
            is_group = np.array(names) == _name(self.group_column, names)
            groups = frame.loc[:, is_group].iloc[:, 0]
            X = check_array(frame.loc[:, ~is_group], dtype=float, **rows)
            predictors = np.array(names)[~is_group].tolist()
        if taken := {_GROUP, _RESPONSE}.intersection(predictors):
            raise InputError(f"The column name {taken.pop()!r} is reserved. Rename it.")
        table = pd.DataFrame(X, columns=predictors)
        if groups is not None:
            check_consistent_length(table, groups)
            table[_GROUP] = as_series(groups).reset_index(drop=True)
        return table, names


class PenalizedLMMRegressor(RegressorMixin, _Estimator):
    """A penalised linear mixed model for pipelines and searches.

    The groups reach the model in one of two ways. Either pass `groups=` to `fit`, `predict` and
    `score`; inside meta-estimators that takes scikit-learn's metadata routing, for which the
    estimator requests `groups` by default. Or keep them in a column of `X`, and name it in
    `group_column`, which needs no routing.

    Parameters
    ----------
    lam, penalty, adaptive, criterion, max_selected, n_steps
        As in `PenalizedLMM.fit`.
    selector : str
        "path" or "best_subset".
        With "best_subset", `criterion` and `max_selected` go to `PenalizedLMM.best_subset`.
        The default criterion is that method's own.
    random_slopes : list of str or int
        Columns of `X` that get a random slope, beside the random intercept.
    covariance : str
        "unstructured", "diagonal" or "homogeneous".
        The structure of the random effects' covariance.
    group_column : str or int, optional
        The column of `X` that holds the groups. If set, `groups=` serves the splitter only.
    standardize : bool
        As in `lmm`.
    population : bool
        Predict and score from the fixed effects alone, with or without groups. The fit is the same.

    Attributes
    ----------
    results_ : PenalizedLMMResults
        The full results. Unnamed columns are x0, x1, ...
    coef_ : array
        The fixed effects of the columns of `X`, without `group_column`.
    feature_importances_ : array
        Their sizes, for every column of `X`, and zero for `group_column`.
    intercept_ : float
        The fixed intercept.

    Examples
    --------
    >>> from penmixed.sklearn import PenalizedLMMRegressor
    >>> data = pm.datasets.simulate("H2", seed=0)
    >>> X, y, groups = data.drop(columns=["y", "group"]), data["y"], data["group"]
    >>> regressor = PenalizedLMMRegressor().fit(X, y, groups=groups)
    >>> regressor.score(X, y, groups=groups) > 0.99
    True
    """

    def predict(self, X: Any, groups: Any = None) -> np.ndarray:
        """Rows of known groups include their random effects; others get the population's mean."""
        return self._predict(X, groups)

    def score(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> float:
        """R² of `predict(X, groups)`."""
        return float(r2_score(y, self.predict(X, groups), sample_weight=sample_weight))


class PenalizedGLMMClassifier(ClassifierMixin, _Estimator):
    """A penalised logistic mixed model for two classes.

    Its parameters and attributes are those of `PenalizedLMMRegressor`, and `classes_`. The
    coefficients are log odds of `classes_[1]`.

    Examples
    --------
    >>> from penmixed.sklearn import PenalizedGLMMClassifier
    >>> data = pm.datasets.simulate("L1", seed=0)
    >>> X, y = data.drop(columns="y"), data["y"] > 1
    >>> PenalizedGLMMClassifier(group_column="group").fit(X, y).predict_proba(X).shape
    (150, 2)
    """

    __metadata_request__predict_proba: ClassVar = {"groups": True}
    __metadata_request__decision_function: ClassVar = {"groups": True}

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags

    def _target(self, y: Any) -> np.ndarray:
        y = check_array(column_or_1d(y, warn=True), ensure_2d=False, dtype=None, input_name="y")
        check_classification_targets(y)
        self.classes_, codes = np.unique(y, return_inverse=True)
        if type_of_target(y) != "binary":
            raise InputError(
                f"Only binary classification is supported; y has {len(self.classes_)} classes."
            )
        return codes

    def _model(self, formula: str, table: pd.DataFrame, **options: Any) -> Any:
        if table[_RESPONSE].nunique() < 2:
            raise InputError("y has only one class.")
        return glmm(formula, table, family="binomial", **options)

    def decision_function(self, X: Any, groups: Any = None) -> np.ndarray:
        """The log odds. Rows of known groups include their random effects."""
        return self._predict(X, groups, which="linear")

    def predict_proba(self, X: Any, groups: Any = None) -> np.ndarray:
        """The probabilities of the two classes."""
        second = self._predict(X, groups)
        return np.column_stack([1 - second, second])

    def predict(self, X: Any, groups: Any = None) -> np.ndarray:
        """The likelier class."""
        second = self.decision_function(X, groups) > 0
        return self.classes_[second.astype(int)]

    def score(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> float:
        """The accuracy of `predict(X, groups)`."""
        return float(accuracy_score(y, self.predict(X, groups), sample_weight=sample_weight))


def _selector_is_asking() -> bool:
    """scikit-learn's selectors need a value for each column of X, which `coef_` lacks.

    They read it just as a user does, and turn to `feature_importances_` only if it is absent.
    """
    return any(
        frame.f_globals.get("__name__", "").startswith("sklearn.")
        and isinstance(frame.f_locals.get("self"), SelectorMixin)
        for frame, _ in traceback.walk_stack(inspect.currentframe())
    )


def _name(column: Any, names: list[str]) -> str:
    if isinstance(column, Integral) and -len(names) <= int(column) < len(names):
        return names[int(column)]
    if column not in names:
        raise InputError(f"X has no column {column!r}. {suggestion(str(column), names)}")
    return column
