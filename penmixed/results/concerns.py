"""What a user should know about a fit: the warnings, and the summary's notes."""

from penmixed.design.data import Design
from penmixed.design.diagnosis import design_notes
from penmixed.errors import ConvergenceWarning, PenmixedWarning, counted, listing
from penmixed.selection.fit import Fit


def concerns(design: Design, fit: Fit) -> list[tuple[str, type[Warning]]]:
    """Each is raised as a warning, and repeated in the summary."""
    found: list[tuple[str, type[Warning]]] = []
    if fit.first_stage is not None:
        inherited = concerns(design, fit.first_stage)
        found += [(f"First stage: {text}", kind) for text, kind in inherited]
    elif fit.aliased:
        names = listing([design.names[j] for j in fit.aliased])
        text = f"The unpenalised columns are rank deficient; dropped as aliased: {names}."
        found.append((text, PenmixedWarning))
    if failed := [k for k, step in enumerate(fit.steps) if not step.converged]:
        where = ""
        if len(fit.steps) > 1:
            among = "the chosen one among them" if fit.chosen in failed else "not the chosen one"
            where = f" at {len(failed)} of {len(fit.steps)} steps, {among}"
        cause = "Try a simpler random-effects structure."
        if any(fit.steps[k].collapsed for k in failed):
            cause = "The random effects leave no residual variance: use fewer of them."
        found.append((f"The fit did not converge{where}. {cause}", ConvergenceWarning))
    if fit.cv is not None and not fit.cv.converged:
        text = "The fit did not converge at every step of every cross-validation fold."
        found.append((text, ConvergenceWarning))
    if fit.ending == "falling":
        stricter = "a smaller one" if fit.criterion == "ebic" else 'criterion="ebic"'
        text = (
            f"{fit.criterion.upper()} was still falling where the path was cut, at "
            f"{counted(fit.steps[-1].n_selected, 'selected column')}. Either the model is dense, "
            "and a larger max_selected helps, or the fit is starting to interpolate, and "
            f"{stricter} is safer. See plot_path()."
        )
        found.append((text, PenmixedWarning))
    if fit.ending == "exact":
        text = "The selected columns fit the response exactly. Does one of them restate it?"
        found.append((text, PenmixedWarning))
    return found


def notes(design: Design, fit: Fit, position: int) -> list[str]:
    step, found = fit.steps[position], []
    if fit.kind == "refit":
        found.append("Standard errors and p-values ignore the selection, so they are optimistic.")
    found += [text for text, _ in concerns(design, fit)]
    if fit.first_stage is not None and not fit.first_stage.steps[fit.first_stage.chosen].n_selected:
        found.append("The first stage selected nothing, so there was nothing to reweight.")
    if step.is_singular:
        found.append("Singular fit: a variance is zero, or some effects are perfectly correlated.")
    return found + design_notes(design, step.columns)
