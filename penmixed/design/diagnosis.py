"""What a user should know about a design."""

import numpy as np

from penmixed.design.data import INTERCEPT, Design
from penmixed.errors import listing


def design_notes(design: Design, in_model: np.ndarray) -> list[str]:
    found = []
    idle = np.setdiff1d(np.flatnonzero((design.spread == 0) & design.is_penalized), in_model)
    if constant := [design.names[j] for j in idle if design.names[j] != INTERCEPT]:
        found.append(f"Constant in the rows used, and so left out: {listing(constant)}.")
    if few := [factor.name for factor in design.factors if factor.n_levels < 5]:
        found.append(f"With fewer than five groups, the variances for {listing(few)} are rough.")
    return found
