"""Which checks each kind of response gets, and the table and the note that they make."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from penmixed.assembly.recipe import Recipe
from penmixed.checks import counts, groups, outliers, patterns, proportionality, spread
from penmixed.checks.residuals import Residuals
from penmixed.checks.subject import LEVEL, Finding, Subject
from penmixed.covariance.space import CovarianceSpace
from penmixed.design.data import Design
from penmixed.design.step import Step
from penmixed.errors import InputError
from penmixed.inference.clusters import cluster_option
from penmixed.response.families import response_class
from penmixed.selection.fit import Fit
from penmixed.solver.effects import Effects
from penmixed.solver.unpenalized import unpenalized_step


def _unshrunk(design: Design, space: CovarianceSpace, step: Step) -> Residuals:
    """A penalty leaves part of each effect in the residuals and the variances; a refit does not."""
    refit = unpenalized_step(
        design, step.columns, space, reml=response_class(design.family).has_scale
    )
    step = refit if refit.converged and not refit.degenerate else step
    return Residuals(design, step, Effects(design, space, step), quick=False)


def _of_a_mean(subject: Subject, raw: Subject) -> dict[str, Finding]:
    return {
        "random slope": groups.random_slope(subject),
        "curvature": patterns.curvature(subject),
        "influential group": groups.influential_group(raw),
    }


def _gaussian(raw: Subject, space: CovarianceSpace) -> dict[str, Finding]:
    """Outliers are set aside, or one typing error would set off every check."""
    subject, found, kept = raw, outliers.find(raw.residuals), None
    if raw.sparser and not (found and len(found.rows)):
        effects = Effects(raw.design, space, raw.sparser)
        earlier = outliers.find(Residuals(raw.design, raw.sparser, effects, quick=False))
        found = earlier if earlier and len(earlier.rows) else found
    if found is not None and found.shifts.any():
        design, kept = replace(raw.design, y=raw.design.y - found.shifts), found.shifts == 0
        subject = replace(raw, residuals=_unshrunk(design, space, raw.residuals.step))
    sizes, mean = spread.Sizes(subject, kept), _of_a_mean(subject, raw)
    tails = {
        "outliers": outliers.outliers(raw, found),
        "heavy tails": outliers.heavy_tails(subject, found),
    }
    variances = {
        "variance by fitted value": spread.by_fitted_value(subject, sizes),
        "variance by group": spread.by_group(subject, sizes),
        "variance by column": spread.by_column(subject, sizes),
    }
    slope, column = mean["random slope"], variances["variance by column"]
    if slope.finding and slope.column == column.column:
        variances["variance by column"] = _perhaps(column, "The missing slope")
    if any(each.finding for each in variances.values()):
        tails = {name: _perhaps(each, "The unequal variance") for name, each in tails.items()}
    return tails | variances | {"autocorrelation": patterns.autocorrelation(subject)} | mean


def _perhaps(found: Finding, cause: str) -> Finding:
    text = f"{found.finding} {cause} below may be the cause."
    return found._replace(finding=text) if found.finding else found


def _counts(subject: Subject, space: CovarianceSpace) -> dict[str, Finding]:
    return {
        "overdispersion": counts.overdispersion(subject),
        "excess zeros": counts.excess_zeros(subject),
    } | _of_a_mean(subject, subject)


def _ordinal(subject: Subject, space: CovarianceSpace) -> dict[str, Finding]:
    return {"proportional odds": proportionality.odds(subject)} | _of_a_mean(subject, subject)


def _survival(subject: Subject, space: CovarianceSpace) -> dict[str, Finding]:
    return {"proportional hazards": proportionality.hazards(subject)} | _of_a_mean(subject, subject)


Battery = Callable[[Subject, CovarianceSpace], dict[str, Finding]]
BATTERIES: dict[str, Battery] = {
    "gaussian": _gaussian,
    "student": _gaussian,
    "binomial": _counts,
    "poisson": _counts,
    "negbinomial": _counts,
    "ordinal": _ordinal,
    "cox": _survival,
}


def _beside(design: Design, recipe: Recipe, step: Step, columns: np.ndarray) -> np.ndarray:
    """Not the `candidates`: a pass over them can be slow, and a pickle lacks them."""
    count = recipe.candidates.start if recipe.candidates else len(design.names)
    return np.setdiff1d(columns[columns < count], step.columns)


def _is_exact(residuals: Residuals) -> bool:
    noise = np.linalg.norm(residuals.u / residuals.weights)
    y = residuals.design.y if residuals.design.events is None else residuals.design.events
    return residuals.df < 3 or not noise > 1e-9 * np.linalg.norm(y - y.mean())


def table(
    design: Design, recipe: Recipe, space: CovarianceSpace, fit: Fit, position: int
) -> pd.DataFrame:
    step, earlier = fit.steps[position], outliers.sparser(fit.steps, position, design.n_rows)
    # A refit is checked against all the columns that it was chosen from.
    factors = design.penalty_factor if fit.candidates is None else fit.candidates
    columns = np.flatnonzero(np.isfinite(factors))
    residuals = _unshrunk(design, space, step)
    if _is_exact(residuals):
        raise InputError("The model fits the response exactly, so there are no residuals to check.")
    subject = Subject(recipe, residuals, _beside(design, recipe, step, columns), earlier)
    found = BATTERIES[design.family.split("/")[0]](subject, space)
    index, rows = pd.Index(list(found), name="check"), [each[:4] for each in found.values()]
    return pd.DataFrame(rows, index, Finding._fields[:4])


def variance_note(
    design: Design, recipe: Recipe, step: Step, effects: Effects, tested: np.ndarray
) -> str | None:
    """For an unpenalised `step`: a variance that spoils the p-values of the `tested` columns."""
    if step.degenerate or _is_exact(residuals := Residuals(design, step, effects, quick=True)):
        return None
    subject = Subject(recipe, residuals, _beside(design, recipe, step, tested), quick=True)
    found = groups.random_slope(subject, 2 * LEVEL)
    if not found.finding and effects.response.has_scale:
        found = spread.by_column(subject, spread.Sizes(subject))
    if not found.finding:
        return None
    advice = f"Use {option}, or see" if (option := cluster_option(design)) else "See"
    return f"{found.finding} P-values can then be far off. {advice} check()."
