"""The estimator for two classes."""

from typing import Any, ClassVar

import numpy as np
import pandas as pd
from sklearn.base import ClassifierMixin
from sklearn.metrics import accuracy_score
from sklearn.utils.multiclass import check_classification_targets, type_of_target
from sklearn.utils.validation import check_array, column_or_1d

from penmixed.errors import InputError, warn
from penmixed.models.glmm import glmm
from penmixed.sklearn.base import RESPONSE, Estimator


class PenalizedGLMMClassifier(ClassifierMixin, Estimator):
    """A penalised logistic mixed model for two classes.

    Its parameters and attributes are those of `PenalizedLMMRegressor`, and `classes_`. The
    coefficients are log odds of `classes_[1]`.

    `sample_weight` holds counts: a row of weight 2 is two observations, so the weights' unit
    matters. Weights that sum to one or less are taken as shares, and scaled to a mean of one.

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
        if table[RESPONSE].nunique() < 2:
            raise InputError("y has only one class.")
        if options["weights"] is not None:
            options["weights"] = _as_counts(options["weights"])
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


def _as_counts(weights: np.ndarray) -> np.ndarray:
    """A binary response has no scale to absorb the unit of its weights."""
    weights = weights.astype(float)
    if weights.min() <= 0:
        return weights  # for the model to refuse
    # Boosting passes shares, and a fold gets a part of them. The margin is for rounded ones.
    if weights.sum() < 1.01:
        return weights / weights.mean()
    if (weights % 1).any() and not 0.5 <= weights.mean() <= 2:
        warn(
            f"The classifier takes `sample_weight` as counts, so these {len(weights):,} rows "
            f"weigh as {weights.sum():,.1f} observations, which decides how much is selected. If "
            "the weights are only relative, divide them by their mean."
        )
    return weights
