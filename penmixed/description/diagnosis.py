"""What a user should know about a design."""

import numpy as np

from penmixed.design.data import INTERCEPT, Design
from penmixed.errors import listing
from penmixed.response.base import Response


def design_notes(design: Design, in_model: np.ndarray) -> list[str]:
    found = []
    idle = np.setdiff1d(np.flatnonzero((design.spread == 0) & design.is_penalized), in_model)
    if constant := [design.names[j] for j in idle if design.names[j] != INTERCEPT]:
        found.append(f"Constant in the rows used, and so left out: {listing(constant)}.")
    if few := [factor.name for factor in design.factors if factor.n_levels < 5]:
        found.append(f"With fewer than five groups, the variances for {listing(few)} are rough.")
    return found


def penalized_mean(response: Response, free: np.ndarray) -> str | None:
    """A warning, if the `free` columns leave a large mean to the penalty and the random effects."""
    design = response.design
    if response.target is None or (design.center[free][design.spread[free] == 0] != 0).any():
        return None
    left = np.column_stack([response.target, np.ones(design.n_rows)])
    if len(free):
        left -= design.columns(free) @ np.linalg.lstsq(design.columns(free), left, rcond=None)[0]
    mean = left[:, 0] @ left[:, 1] / max(left[:, 1] @ left[:, 1], 1e-6 * design.n_rows)
    if (mean * left[:, 1]).dot(left[:, 0]) < 0.25 * ((left[:, 0] - mean * left[:, 1]) ** 2).sum():
        return None
    return (
        f"The model has no unpenalised intercept, so the response's mean of {design.y.mean():.4g} "
        "is penalised, and ends up in the random effects or in other columns. Keep the intercept, "
        "or name the columns that stand for it in `unpenalized`."
    )
