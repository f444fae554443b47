"""Estimators for scikit-learn. They need the extra `penmixed[sklearn]`."""

try:
    from sklearn.utils.validation import validate_data as _  # noqa: F401 (new in 1.6)
except ImportError as error:
    raise ImportError(
        "Install the extra penmixed[sklearn], for scikit-learn 1.6 or later."
    ) from error

from penmixed.sklearn.classifier import PenalizedGLMMClassifier
from penmixed.sklearn.regressor import PenalizedLMMRegressor

__all__ = ["PenalizedGLMMClassifier", "PenalizedLMMRegressor"]
