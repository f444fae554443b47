"""The contents of a fit's summary."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from penmixed import diagnosis
from penmixed.errors import counted
from penmixed.report.summary import Section, Summary, numbers, one_line

if TYPE_CHECKING:
    from penmixed.results import PenalizedLMMResults


def summarize_fit(results: "PenalizedLMMResults") -> Summary:
    design, fit = results._design, results._fit
    title = "linear mixed model" if design.factors else "linear model"
    title = title.capitalize() if results._has_inference else f"Penalised {title}"
    sections = [_variances(results), _fixed_effects(results)]
    return Summary(title, _facts(results), sections, diagnosis.notes(design, fit, results.step))


def _facts(results: "PenalizedLMMResults") -> dict[str, str]:
    design, recipe, fit = results._design, results._recipe, results._fit
    facts = {"Formula": one_line(recipe.formula), "Rows": f"{results.nobs:,}"}
    if recipe.n_dropped:
        facts["Rows"] += f" ({recipe.n_dropped:,} dropped for missing values)"
    if (design.weights != 1).any():
        facts["Rows"] += ", weighted"
    if design.factors:
        facts["Groups"] = "; ".join(
            f"{factor.name}: {factor.n_levels:,}" + (f" ({lost:,} dropped)" if lost else "")
            for factor, lost in zip(design.factors, recipe.levels_dropped, strict=True)
        )
    if fit.kind in ("unpenalized", "refit"):
        method = "REML" if fit.reml else "maximum likelihood"
        facts["Method"] = method + (", refit of the selected model" if fit.kind == "refit" else "")
    else:
        facts["Penalty"] = ("adaptive " if fit.first_stage else "") + fit.penalty
        facts["λ"] = f"{results.lam:.4g}, {_how_chosen(results)}"
    facts["Log-likelihood"] = f"{results.llf:.2f}" + (" (restricted)" if fit.reml else "")
    facts["AIC"], facts["BIC"] = f"{results.aic:.2f}", f"{results.bic:.2f}"
    if fit.criterion == "ebic":
        facts["EBIC"] = f"{results._criteria.of_step('ebic', results._step):.2f}"
    facts["Converged"] = "yes" if results.converged else "NO"
    return facts


def _how_chosen(results: "PenalizedLMMResults") -> str:
    fit = results._fit
    if fit.kind == "given" and len(fit.steps) == 1:
        return "as given"
    criterion = fit.cv.description if fit.cv else fit.criterion.upper()
    if results.step != fit.chosen:
        return f"at step {results.step} ({criterion} chose step {fit.chosen})"
    among = counted(len(fit.steps), "given value" if fit.kind == "given" else "step")
    return f"chosen by {criterion} among {among}"


def _variances(results: "PenalizedLMMResults") -> Section:
    labels, variances = [], []
    correlations: list[list[float]] = []
    for factor, covariance in zip(results._design.factors, results.varcorr().values(), strict=True):
        matrix = covariance.to_numpy()
        deviations = np.sqrt(matrix.diagonal())
        deviations[deviations == 0] = np.nan
        for structure, span in factor.term_spans():
            for k in range(span.start, span.stop):
                labels.append((factor.name, covariance.index[k]))
                variances.append(matrix[k, k])
                earlier = slice(span.start, k if structure == "unstructured" else span.start)
                correlations.append(list(matrix[k, earlier] / deviations[k] / deviations[earlier]))
    labels.append(("Residual", ""))
    variances.append(results.scale)
    width = max(map(len, correlations), default=0)
    correlations = [row + [np.nan] * (width - len(row)) for row in [*correlations, []]]

    values = pd.DataFrame(
        np.column_stack([variances, np.sqrt(variances), np.array(correlations)]),
        pd.MultiIndex.from_tuples(labels, names=["group", "effect"]),
        ["variance", "sd", *(f"corr{k + 1}" for k in range(width))],
    )
    groups = [
        name if k == 0 or name != labels[k - 1][0] else "" for k, (name, _) in enumerate(labels)
    ]
    columns = [groups, [effect for _, effect in labels], numbers(variances)]
    columns.append(numbers(values["sd"].tolist()))
    columns += [["" if r != r else f"{r:.2f}" for r in c] for c in zip(*correlations, strict=True)]
    header = ["Group", "Effect", "Variance", "Std. dev.", *(["Corr."] + [""] * width)[:width]]
    rows = [list(row) for row in zip(*columns, strict=True)]
    return Section("Variance components", values, header, rows, "ll" + "r" * (2 + width))


def _fixed_effects(results: "PenalizedLMMResults") -> Section:
    design, columns = results._design, np.sort(results._step.columns)
    names = [design.names[j] for j in columns]
    values = pd.DataFrame({"coef": results.fixef()[names]})
    cells = [names, numbers(values["coef"].tolist())]
    if results._has_inference:
        values["se"], values["z"], values["pvalue"] = results.bse, results.tvalues, results.pvalues
        values[["lower", "upper"]] = results.conf_int()
        cells += [numbers(values["se"].tolist()), [f"{z:.2f}" for z in values["z"]]]
        cells.append(["<0.001" if p < 0.001 else f"{p:.3f}" for p in values["pvalue"]])
        cells += [numbers(values[end].tolist()) for end in ("lower", "upper")]
        heading, alignment = "Fixed effects", "lrrrrrr"
        header = ["", "Estimate", "Std. err.", "z", "P>|z|", "2.5%", "97.5%"]
    else:
        values["penalized"] = design.is_penalized[columns]
        cells.append(["" if penalized else "unpenalised" for penalized in values["penalized"]])
        count = f"{results._step.n_selected} of {results._criteria.n_candidates} selected"
        heading, header, alignment = f"Fixed effects: {count}", ["", "Estimate", ""], "lrl"
    rows = [list(row) for row in zip(*cells, strict=True)]
    return Section(heading, values, header, rows, alignment)
