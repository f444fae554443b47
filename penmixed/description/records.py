"""From a fit to the plain records that reports are drawn from."""

import numpy as np
import pandas as pd

from penmixed.description import concerns, gaps, rows, slopes, tables
from penmixed.description.shares import explained, known_shares
from penmixed.description.specification import Specification
from penmixed.design.data import Design
from penmixed.design.levels import constant_within, finest_first
from penmixed.design.step import Step
from penmixed.report.records import Choice, FactorRecord, FitRecord, LevelRecord, PathRecord
from penmixed.response.base import Wording
from penmixed.selection.criteria import Criteria
from penmixed.selection.fit import Fit


def fit_record(
    spec: Specification, fit: Fit, position: int, tests: pd.DataFrame | None
) -> FitRecord:
    """`tests` has the Wald statistics, if the fit has any."""
    design, step, criteria = spec.design, fit.steps[position], Criteria(spec.design)
    columns = np.sort(step.columns)
    names = [design.names[j] for j in columns]
    fixed = pd.DataFrame({"coef": step.coef[step.columns.argsort()]}, index=names)
    if tests is None:
        fixed["penalized"] = design.is_penalized[columns]
    else:
        fixed = fixed.join(tests)
    if (stored := spec.recipe.candidates) and stored.alleles is not None:
        alleles = [
            stored.alleles[0][j - stored.start] if j >= stored.start else "" for j in columns
        ]
        fixed["allele"] = alleles
    if (shares := gaps.filled_shares(spec, columns)) is not None:
        fixed["filled"] = shares
    covariances = tables.covariances(design, step)
    return FitRecord(
        formula=spec.recipe.formula,
        n_rows=design.n_rows,
        n_dropped=spec.recipe.n_dropped,
        weighted=bool((design.weights != (1 if design.trials is None else design.trials)).any()),
        factors=[
            FactorRecord(f.name, f.n_levels, lost, covariances[f.name], list(f.term_spans()))
            for f, lost in zip(design.factors, spec.recipe.levels_dropped, strict=True)
        ],
        scale=step.scale * spec.response.noise_ratio(step) if spec.response.has_scale else None,
        polygenic=step.scale * step.extras[0] if design.polygenic is not None else None,
        explained=tuple(explained(spec.response, step)),
        variance=rows.variance_params(design, step),
        is_bound=design.residuals == "student" and bool(design.factors),
        further=_further_facts(spec, step),
        gaps=gaps.facts(spec),
        n_agq=fit.n_agq,
        choice=Choice(
            kind=fit.kind,
            penalty=("adaptive " if fit.first_stage else "") + fit.penalty,
            lam=step.lam,
            criterion=fit.cv.description if fit.cv else fit.criterion.upper(),
            step=position,
            chosen=fit.chosen,
            n_steps=len(fit.steps),
        ),
        reml=fit.reml,
        llf=step.llf,
        criteria={name: criteria.of_step(name, step) for name in tables.criterion_names(fit)},
        converged=step.converged,
        fixed=fixed,
        n_candidates=criteria.n_candidates,
        levels=_levels(design, step),
        notes=concerns.notes(spec, fit, position),
    )


def _further_facts(spec: Specification, step: Step) -> dict[str, str]:
    design, recipe, facts = spec.design, spec.recipe, spec.response.facts(step)
    facts |= slopes.facts(spec)
    if recipe.event is not None:
        facts["Event"] = f"{recipe.response} = {recipe.event}, in {design.y.sum():,.0f} rows"
    if (lags := spec.space.lags) and design.series:
        facts["Residuals"] = (
            f"{design.series.label}, φ = {lags.per_unit_of_time(step.extras[-1]):.4g}"
        )
        if step.extras[-1] < 0 and lags.unit % 2 == 0:  # no real φ has a negative even power
            facts["Residuals"] += f", or {np.tanh(step.extras[-1]):.4g} at lag {lags.unit:g}"
    if shares := known_shares(spec.response, step):
        listed = ", ".join(f"{name} {share:.1%}" for name, share in shares.items())
        scale = "" if spec.response.has_scale else ", on the link's scale"
        facts["Share of variance"] = f"{listed} of what the fixed effects leave{scale}"
    if stored := recipe.candidates:
        facts["Candidates"] = f"{len(design.names) - stored.start:,}{stored.origin}"
        if stored.n_missing:
            facts["Candidates"] += (
                f"; {stored.n_missing:,} missing entries take their column's mean"
            )
    return facts


def _levels(design: Design, step: Step) -> list[LevelRecord]:
    columns = np.flatnonzero(design.is_penalized & (design.spread > 0))
    if not finest_first(design) or not len(columns):
        return []
    level, selected = constant_within(design, columns), np.isin(columns, step.columns)
    return [
        LevelRecord(name, int((level == k).sum()), int(selected[level == k].sum()))
        for k, name in enumerate([None, *(factor.name for factor in design.factors)], -1)
        if k < 0 or k in finest_first(design)
    ]


def path_record(table: pd.DataFrame, fit: Fit, position: int, words: Wording) -> PathRecord:
    turns_back = fit.kind == "path" and not table["mu"].is_monotonic_decreasing
    axis = "step" if turns_back else "mu"
    if fit.kind == "subset":
        axis = "n_selected" if table["n_selected"].tolist() == table.index.tolist() else "terms"
    return PathRecord(table, fit.criterion, position, fit.chosen, axis, words.penalty, words.loss)


def standardized_path(design: Design, fit: Fit) -> pd.DataFrame:
    """The penalised columns that ever enter, each coefficient times its column's spread."""
    columns = np.unique(np.concatenate([step.columns for step in fit.steps]))
    columns = columns[design.is_penalized[columns]]
    return tables.coefficient_path(design, fit, columns) * design.spread[columns]
