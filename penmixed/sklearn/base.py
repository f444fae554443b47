"""What the regressor and the classifier share: from X to a model, and the selection of columns."""

from collections.abc import Sequence
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.feature_selection import RFE, SelectorMixin, SequentialFeatureSelector
from sklearn.utils.validation import (
    check_array,
    check_consistent_length,
    check_is_fitted,
    column_or_1d,
    validate_data,
)

from penmixed.assembly.impute import Impute, imputation
from penmixed.design.data import INTERCEPT
from penmixed.errors import InputError, counted, require_choice, warn
from penmixed.formula.scanner import quote
from penmixed.selection.cross_validation import CV
from penmixed.selection.settings import Settings
from penmixed.sklearn.positions import doubt_labels, position, running_selector
from penmixed.tables.containers import as_frame, as_series

_GROUP, RESPONSE = "_group", "_y"
_FIT_OPTIONS = ("lam", "penalty", "adaptive", "criterion", "max_selected", "n_steps")
_RANDOM_TERMS = {
    "unstructured": "({})",
    "diagonal": "diag({})",
    "homogeneous": "diag({}, hom=True)",
}


class Estimator(SelectorMixin, BaseEstimator):
    # For estimators that were pickled without them.
    selector, population, keep_groups, missing = "path", False, False, "raise"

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
        keep_groups: bool = False,
        missing: Any = "raise",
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
        self.keep_groups = keep_groups
        self.missing = missing

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = isinstance(self.missing, Impute) or self.missing == "impute"
        return tags

    def _target(self, y: Any) -> np.ndarray:
        return check_array(column_or_1d(y, warn=True), ensure_2d=False, input_name="y")

    def _model(self, formula: str, table: pd.DataFrame, **options: Any) -> Any:
        raise NotImplementedError

    def fit(self, X: Any, y: Any, groups: Any = None, sample_weight: Any = None) -> Self:
        """Fit. `sample_weight` holds the regressor's precisions, or the classifier's counts."""
        require_choice("covariance", self.covariance, list(_RANDOM_TERMS))
        table, names = self._table(X, groups, reset=True), self._names
        target = self._target(y)
        check_consistent_length(table, target)
        slopes = [self.random_slopes] if np.ndim(self.random_slopes) == 0 else self.random_slopes
        slopes = [names[self._position(slope)] for slope in slopes]
        if absent := [slope for slope in slopes if slope not in table]:
            raise InputError(f"The column {absent[0]!r} holds the groups, so it has no slope.")
        effects = " + ".join(["1", *map(quote, slopes)])
        formula = f"{RESPONSE} ~ ."
        if _GROUP in table:
            formula += " + " + _RANDOM_TERMS[self.covariance].format(f"{effects} | {_GROUP}")
        elif slopes:
            raise InputError("Random slopes need groups: pass `groups`, or set `group_column`.")
        else:
            warn(
                "The estimator got no groups, so it fits an ordinary lasso. Pass `groups`, with "
                "metadata routing if inside a pipeline or search, or set `group_column`."
            )
        selector = running_selector()
        self._doubt_groups(table, bool(slopes), selector)
        table[RESPONSE] = target
        weights = None
        if sample_weight is not None:
            weights = check_array(sample_weight, ensure_2d=False, input_name="sample_weight")
            check_consistent_length(table, weights)
            if not column_or_1d(weights).any():
                raise InputError("Every sample weight is zero.")
            table, weights = table[weights != 0], weights[weights != 0]
        model = self._model(
            formula,
            table,
            weights=weights,
            standardize=self.standardize,
            missing=imputation(self.missing) or "drop",
        )
        options = {name: getattr(self, name) for name in _FIT_OPTIONS}
        require_choice("selector", self.selector, ["path", "best_subset", "stack"])
        if self.selector != "stack":
            Settings.checked(**options, selector=self.selector)
        if self.selector == "stack":
            self.results_ = model.stack(**_stack_options(options), progress=False)
        elif self.selector == "best_subset":
            options = {"criterion": self.criterion, "max_selected": self.max_selected}
            self.results_ = model.best_subset(**options, progress=False)
        else:
            self.results_ = model.fit(**options, progress=False)
        fixed = self.results_.coefficients if self.selector == "stack" else self.results_.fixef()
        predictors = [name for name in table if name not in (_GROUP, RESPONSE)]
        self.__dict__["coef_"] = fixed.reindex(predictors, fill_value=0.0).to_numpy()
        self.feature_importances_ = fixed.reindex(names, fill_value=0.0).abs().to_numpy(copy=True)
        if self.group_column is not None and isinstance(selector, RFE):
            # RFE drops the least important column, and another would take the groups' position.
            most = 2 * self.feature_importances_.max() + 1
            self.feature_importances_[self._position(self.group_column)] = most
        self.intercept_ = float(fixed[INTERCEPT])
        return self

    def _doubt_groups(self, table: pd.DataFrame, has_slopes: bool, selector: Any) -> None:
        """Warn of each way in which the fit may get other groups or slopes than were meant."""
        column = self.group_column
        if isinstance(selector, RFE | SequentialFeatureSelector):
            # RFE never drops the groups, so they stay the first column, or the last.
            stays = column is None or (isinstance(selector, RFE) and column in (0, -1))
            if has_slopes or not stays:
                warn(
                    f"{type(selector).__name__} drops columns, so `group_column` and "
                    "`random_slopes` may come to mean other ones. Pass the groups as `groups=`, "
                    "or select with the estimator's own `transform`."
                )
        if column is not None and column not in list(getattr(self, "feature_names_in_", [])):
            doubt_labels(table[_GROUP], column)
        if _GROUP in table and (lost := int(table[_GROUP].isna().sum())):
            warn(f"The fit leaves out {counted(lost, 'row')} without a group.")

    @property
    def coef_(self) -> np.ndarray:
        # Selectors need a value for each column of X, and turn to `feature_importances_` only if
        # `coef_` is absent.
        if self.group_column is not None and running_selector() is not None:
            raise AttributeError("With `group_column`, use `feature_importances_`.")
        if "coef_" not in vars(self):
            raise AttributeError("The estimator is not fitted.")
        return vars(self)["coef_"]

    def _get_support_mask(self) -> np.ndarray:
        check_is_fitted(self)
        selected = vars(self)["coef_"] != 0
        if self.group_column is None:
            return selected
        return np.insert(selected, self._position(self.group_column), self.keep_groups)

    def transform(self, X: Any) -> Any:
        """The columns of `X` with a nonzero coefficient, and the groups if `keep_groups`."""
        check_is_fitted(self)
        if self.group_column is None or not hasattr(X, "columns"):
            return super().transform(X)
        # As one array, labels would turn the numbers into objects, or be rounded with them.
        validate_data(self, X, reset=False, skip_check_array=True)
        kept = as_frame(X).loc[:, self.get_support()]
        return kept if self.keep_groups else kept.to_numpy(dtype=float)

    def _predict(self, X: Any, groups: Any, **options: str) -> np.ndarray:
        check_is_fitted(self)
        table = self._table(X, groups, reset=False)
        random = _GROUP in table and not self.population
        fitted = getattr(self.results_, "_results", self.results_)  # within a stack
        if _GROUP not in table and not self.population and fitted.cov_re.any(axis=None):
            warn(
                "Predicting without the groups leaves out the random effects, even of known "
                "groups. Named scorers and cross_val_predict do not pass them on, nor does the "
                "score of a pipeline before scikit-learn 1.8. Pass `groups`, or set "
                "`group_column`. If you want the population prediction, set `population=True`."
            )
        predictions = self.results_.predict(table, random=random, **options)
        if random and (lost := int(table[_GROUP].isna().sum())):
            warn(f"The prediction has no random effects in {counted(lost, 'row')} without a group.")
            predictions = predictions.fillna(self.results_.predict(table, random=False, **options))
        return predictions.to_numpy(copy=True)

    @property
    def _names(self) -> list[str]:
        if hasattr(self, "feature_names_in_"):
            return list(self.feature_names_in_)
        return [f"x{k}" for k in range(self.n_features_in_)]

    def _position(self, column: Any) -> int:
        return position(column, self._names, named=hasattr(self, "feature_names_in_"))

    def _table(self, X: Any, groups: Any, *, reset: bool) -> pd.DataFrame:
        """The predictors and the groups."""
        checks = {
            "ensure_min_samples": 3 if reset else 1,
            "ensure_all_finite": "allow-nan" if imputation(self.missing) else True,
        }
        if self.group_column is None:
            X = validate_data(self, X, reset=reset, dtype=float, **checks)
        else:
            validate_data(self, X, reset=reset, skip_check_array=True)
        predictors = self._names
        if self.group_column is not None:
            frame = as_frame(X) if hasattr(X, "columns") else pd.DataFrame(X)
            at = self._position(self.group_column)
            del predictors[at]
            groups, X = frame.iloc[:, at], frame.loc[:, np.arange(frame.shape[1]) != at]
            # RFECV goes on until only the groups are left.
            X = check_array(X, dtype=float, **checks) if predictors else np.empty(X.shape)
        if taken := {_GROUP, RESPONSE}.intersection(predictors):
            raise InputError(f"The column name {taken.pop()!r} is reserved. Rename it.")
        table = pd.DataFrame(X, columns=predictors)
        if groups is not None:
            check_consistent_length(table, groups)
            table[_GROUP] = as_series(groups).reset_index(drop=True)
        return table


def _stack_options(options: dict[str, Any]) -> dict[str, Any]:
    defaults, cv = Estimator().get_params(), options.pop("criterion")
    given = [name for name, value in options.items() if np.any(value != defaults[name])]
    if isinstance(cv, CV) and cv.holdout == "groups" and not (given or cv.one_se):
        return {"folds": cv.folds, "seed": cv.seed}
    if given or cv not in (None, "cv"):
        raise InputError(
            f'selector="stack" tunes its own members. Leave `{[*given, "criterion"][0]}` out; only '
            "criterion=pm.CV(folds, seed=...) applies."
        )
    return {}
