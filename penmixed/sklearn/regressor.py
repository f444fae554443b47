"""The estimator for a Gaussian response."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import RegressorMixin
from sklearn.metrics import r2_score

from penmixed.models.lmm import lmm
from penmixed.sklearn.base import Estimator

_SHARED = frozenset(Estimator().get_params())


class PenalizedLMMRegressor(RegressorMixin, Estimator):
    """A penalised linear mixed model for pipelines and searches.

    The groups reach the model in one of two ways. Either pass `groups=` to `fit`, `predict` and
    `score`; inside meta-estimators that takes scikit-learn's metadata routing, for which the
    estimator requests `groups` by default. Or keep them in a column of `X`, and name it in
    `group_column`, which needs no routing.

    It is a feature selector too: `get_support`, `transform` and `get_feature_names_out` give the
    columns with a nonzero coefficient. `sample_weight` holds precisions, whose unit is immaterial.

    Parameters
    ----------
    lam, penalty, adaptive, criterion, max_selected, n_steps
        As in `PenalizedLMM.fit`.
    selector : str
        "path", "best_subset" or "stack".
        With "stack", `results_` is a `Stack`, and `criterion=pm.CV(...)` sets its folds.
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
    keep_groups : bool
        Count `group_column` among the selected columns, for a later step that needs it.
        `transform` then turns a table into a pandas table, not an array.
    missing : str or Impute
        "raise" or "impute".
        NaN in `X` is an error, or is filled as in `lmm`. `transform` passes it on unfilled.
    residuals, variance
        As in `lmm`. `variance` names columns of `X`; unnamed ones are x0, x1, ...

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

    residuals, variance = "normal", None  # for estimators that were pickled without them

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
        residuals: str = "normal",
        variance: Any = None,
    ) -> None:
        # scikit-learn reads the parameters from the signature, so they are all repeated.
        given = locals()
        super().__init__(**{name: given[name] for name in _SHARED})
        self.residuals = residuals
        self.variance = variance

    def _model(self, formula: str, table: pd.DataFrame, **options: Any) -> Any:
        return lmm(formula, table, residuals=self.residuals, variance=self.variance, **options)

    def predict(self, X: Any, groups: Any = None) -> np.ndarray:
        """Rows of known groups include their random effects; others get the population's mean."""
        return self._predict(X, groups)

    def score(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> float:
        """R² of `predict(X, groups)`."""
        return float(r2_score(y, self.predict(X, groups), sample_weight=sample_weight))
