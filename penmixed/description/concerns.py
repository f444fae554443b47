"""What a user should know about a fit: the warnings, and the summary's notes."""

import numpy as np

from penmixed.checks import battery, outliers
from penmixed.description import gaps
from penmixed.description.diagnosis import design_notes, penalized_mean
from penmixed.description.identification import runaway_relatives, unidentified
from penmixed.description.offsets import unlogged_offset
from penmixed.description.rows import row_concerns, row_notes
from penmixed.description.slopes import at_the_limit
from penmixed.description.specification import Specification
from penmixed.design.step import Step
from penmixed.errors import ConvergenceWarning, PenmixedWarning, counted, listing
from penmixed.selection.fit import Fit
from penmixed.solver.effects import Effects


def concerns(spec: Specification, fit: Fit) -> list[tuple[str, type[Warning]]]:
    """Each is raised as a warning, and repeated in the summary."""
    unshrunk = fit.steps[0].unshrunk
    texts = unidentified(spec, unshrunk)
    if fit.kind in ("path", "given", "subset") and (
        text := penalized_mean(spec.response, unshrunk)
    ):
        texts.append(text)
    texts += row_concerns(spec, fit.steps[fit.chosen]) + at_the_limit(spec, fit)
    texts += runaway_relatives(spec, fit.steps[fit.chosen])
    if fit.separating:
        texts.append(
            f"Separation: {listing([spec.design.names[j] for j in fit.separating], 10)} can "
            "fit some rows perfectly, so the coefficients have no finite estimate. Their values, "
            "and their standard errors, mean nothing. Penalise or remove these columns."
        )
    if fit.missed is not None:
        names = [spec.design.names[j] for j in fit.missed.columns]
        texts.append(
            f"The path missed a far better model: adding {listing(names, 10)} to the chosen "
            f"columns improves it by {fit.missed.gain:.0f} points of EBIC, a strict form of BIC. "
            "The lasso can miss columns that vary only between groups, or that are correlated with "
            "others. Use best_subset(), or name them in `unpenalized` and fit again."
        )
    found = _of_the_path(spec, fit) + [(text, PenmixedWarning) for text in texts]
    offset = unlogged_offset(spec)
    return [(offset, PenmixedWarning), *found] if offset else found


def about_outliers(spec: Specification, fit: Fit, position: int) -> list[str]:
    """Apart from `concerns`, which the fits inside other methods raise too."""
    if not spec.response.has_scale or fit.ending == "exact":
        return []
    text = outliers.warning(spec.design, spec.recipe, spec.space, fit.steps, position)
    return [text] if text else []


def about_variance(spec: Specification, step: Step, tested: np.ndarray) -> list[str]:
    """For p-values that rest on the variances of this unpenalised `step`."""
    effects = Effects(spec.design, spec.space, step)
    text = battery.variance_note(spec.design, spec.recipe, step, effects, tested)
    return [text] if text else []


def concerns_of_tests(
    spec: Specification, tested: np.ndarray | None, fit: Fit
) -> list[tuple[str, type[Warning]]]:
    """`tested` is None if the tests do not rest on the model's variances."""
    texts = [] if tested is None else about_variance(spec, fit.steps[fit.chosen], tested)
    return concerns(spec, fit) + [(text, PenmixedWarning) for text in texts]


def _of_the_path(spec: Specification, fit: Fit) -> list[tuple[str, type[Warning]]]:
    found: list[tuple[str, type[Warning]]] = []
    design, wording = spec.design, spec.response.wording
    if fit.first_stage is not None:
        inherited = _of_the_path(spec, fit.first_stage)
        found += [(f"First stage: {text}", kind) for text, kind in inherited]
    elif fit.aliased:
        names = listing([design.names[j] for j in fit.aliased])
        text = (
            f"The unpenalised columns are rank deficient; dropped as aliased: {names}. Such a "
            "column can be computed from the others, so it has no effect of its own."
        )
        found.append((text, PenmixedWarning))
    if failed := [k for k, step in enumerate(fit.steps) if not step.converged]:
        where = ""
        if len(fit.steps) > 1:
            among = "the chosen one among them" if fit.chosen in failed else "not the chosen one"
            where = f" at {len(failed)} of {len(fit.steps)} steps, {among}"
        cause = "Try fewer random slopes or random terms."
        if any(fit.steps[k].degenerate for k in failed):
            cause = wording.degeneracy
        if fit.separating:
            cause = "Separation is the likely cause."
        if unlogged_offset(spec):
            cause = "The offset is the likely cause."
        found.append((f"The fit did not converge{where}. {cause}", ConvergenceWarning))
    if fit.noise_held and fit.first_stage is None:
        text = (
            "The fit did not converge with σ² free. That is the residual variance, and it is "
            "hardly identified, since no group has more rows than random effects. It is held near "
            "the middle of its possible range, so do not interpret λ, the variances or the random "
            "effects. Use fewer random effects, such as the intercept alone."
        )
        found.append((text, ConvergenceWarning))
    if fit.cv is not None and not fit.cv.converged:
        text = "The fit did not converge at every step of every cross-validation fold."
        found.append((text, ConvergenceWarning))
    if fit.ending == "falling":
        is_strict = fit.criterion in ("ebic", "mbic")
        remedy = "lower max_selected" if is_strict else 'use the stricter criterion="ebic"'
        text = (
            f"{fit.criterion.upper()} was still falling at the largest model tried, with "
            f"{counted(fit.steps[-1].n_selected, 'selected column')}. If you expect many more "
            "columns to matter, raise max_selected. Otherwise the fit is starting to follow the "
            f"noise: {remedy}. See plot_path()."
        )
        found.append((text, PenmixedWarning))
    if fit.ending == "exact":
        verb = wording.fits_exactly
        text = f"The selected columns {verb} the response exactly. Does one of them restate it?"
        found.append((text, PenmixedWarning))
    return found


def _is_at_a_ceiling(spec: Specification, step: Step) -> bool:
    values = spec.space.theta_of(step).values
    is_large = (values > 1) | (spec.space.reach * values > 1)
    return bool((spec.space.project(1.001 * values).values < 1.0005 * values)[is_large].any())


def notes(spec: Specification, fit: Fit, position: int) -> list[str]:
    step, found = fit.steps[position], []
    if fit.kind == "refit":
        found.append(
            "Standard errors and p-values ignore the selection, so they are optimistic for the "
            "selected columns. Test those with debias(), in place of refit()."
        )
    if fit.kind == "subset":
        found.append("The columns were searched for, so their effects tend to be too large.")
    found += [text for text, _ in concerns(spec, fit)] + about_outliers(spec, fit, position)
    if fit.kind not in ("path", "subset") and step.lam == 0 and fit.clusters is None:
        found += about_variance(spec, step, step.columns)
    if fit.first_stage is not None and not fit.first_stage.steps[fit.first_stage.chosen].n_selected:
        found.append("The first stage selected nothing, so adaptive=True changes nothing.")
    if fit.polygenic_held:
        found.append(
            "The polygenic variance is held at zero, since the columns alone reach a far lower "
            'BIC. For the path on which it is estimated, give criterion="ebic".'
        )
    if fit.weights_held and position != fit.chosen:
        found.append("With so many rows, every step uses the chosen step's row variances.")
    found += row_notes(spec, step) + gaps.notes(spec, np.sort(step.columns))
    has_noise = spec.response.has_scale and spec.design.variance is None
    if has_noise and not spec.space.is_plain and _is_at_a_ceiling(spec, step):
        found.append(
            "A variance or the autocorrelation is at its upper bound, and leaves next to no "
            "residual noise. Predictions hold, but do not interpret the residual variance."
        )
    if step.is_singular:
        found.append("Singular fit: a variance is zero, or some effects are perfectly correlated.")
    return found + design_notes(spec.design, step.columns) + spec.response.notes()
