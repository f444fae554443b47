"""Random halves of the groups, for sample splitting and subsampling."""

import numpy as np

from penmixed.design.data import Design
from penmixed.errors import ConvergenceWarning, InputError, require_count, warn
from penmixed.selection.units import resampling_units, shuffled


def random_halves(design: Design, group: str | None, count: int, seed: int) -> list[np.ndarray]:
    """Row masks, all drawn here so that they do not depend on the number of workers."""
    require_count("seed", seed, 0)
    units, noun = resampling_units(design, group, 4)
    n_units = units.max() + 1
    if n_units < 4:
        raise InputError(f"Halving needs at least four {noun}, not {n_units}. Use debias().")
    if not design.is_penalized.any():
        raise InputError("The model has no penalised column to select. Use fit(lam=0).")
    rng = np.random.default_rng(seed)
    return [shuffled(units, rng) < n_units // 2 for _ in range(count)]


def warn_of_failures(converged: list[bool], noun: str) -> None:
    if not all(converged):
        warn(
            f"The fit did not converge in {converged.count(False)} of {len(converged)} {noun}. "
            "Try fewer random slopes or random terms.",
            ConvergenceWarning,
        )
