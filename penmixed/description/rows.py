"""What there is to say about the rows' own variances."""

import numpy as np
import pandas as pd

from penmixed.covariance.rows import MAX_RATIO, RowSpace
from penmixed.description.specification import Specification
from penmixed.design.data import Design
from penmixed.design.step import Step
from penmixed.errors import counted, listing

# An outlier counts less than half, and lies this many times the residuals' scale from the fit.
_DISCOUNTED, _FAR = 0.5, 4.5
_NEARLY_NORMAL = 30.0  # from this ν on
_VANISHED = 1e-4  # of the typical variance
_MANY_TIES = 0.25


def variance_params(design: Design, step: Step) -> pd.Series | None:
    if (terms := design.variance) is None:
        return None
    return pd.Series(step.extras / terms.spread, terms.names, name="log variance")


def discounted(step: Step) -> np.ndarray:
    """The positions of the outliers, worst first."""
    if (weights := step.row_weights) is None or step.nu is None:
        return np.empty(0, dtype=np.int64)
    rows = np.flatnonzero(weights < min(_DISCOUNTED, (step.nu + 1) / (step.nu + _FAR**2)))
    return rows[weights[rows].argsort(kind="stable")]


def row_concerns(spec: Specification, step: Step) -> list[str]:
    return [text for text in (_vanishing(spec, step), _ties(spec, step)) if text]


def _vanishing(spec: Specification, step: Step) -> str | None:
    space, terms = spec.space, spec.design.variance
    if terms is None or not isinstance(space, RowSpace):
        return None
    logs, bounded = step.extras @ terms.values, space.vanishing(space.theta_of(step))
    least = logs < np.log(_VANISHED) + np.quantile(logs, 0.9)
    # Where the likelihood flattens out, a fit stops short of the bound.
    if not bounded.any() and logs.min() > logs.max() - 0.7 * np.log(MAX_RATIO):
        return None
    sizes = np.abs(step.extras) / [extra.high or np.inf for extra in space.extras]
    names = [name for name, size in zip(terms.names, sizes, strict=True) if size > sizes.max() / 2]
    rows = spec.recipe.index[least | (logs == logs.min())].tolist()
    return (
        f"Through {listing(names)} of `variance`, the residual variance heads for zero in "
        f"{counted(len(rows), 'row')}: {listing(rows)}. A term may set variances apart by "
        f"{MAX_RATIO:.0e} at most, so `llf` and these parameters mean little. The model fits those "
        "rows exactly: merge rare levels, or drop the term."
    )


def _ties(spec: Specification, step: Step) -> str | None:
    if step.nu is None or step.nu > 2:
        return None
    values, counts = np.unique(spec.design.y, return_counts=True)
    if counts.max() < _MANY_TIES * spec.design.n_rows:
        return None
    return (
        f"The response is {values[counts.argmax()]:g} in {counts.max():,} rows. Student's "
        "residuals favour a fit that passes through such ties, and may discount the rows that "
        "carry the effects. Compare with normal residuals."
    )


def row_notes(spec: Specification, step: Step) -> list[str]:
    if step.nu is None:
        return []
    found = []
    if step.nu >= _NEARLY_NORMAL:
        found.append("The residuals look normal, so this is nearly the normal fit.")
    if rows := spec.recipe.index[discounted(step)].tolist():
        found.append(
            f"The fit discounts {counted(len(rows), 'outlier')}. By index, worst first: "
            f"{listing(rows, 20)}. See `robust_weights`."
        )
    return found
