"""The contents of a fit's summary."""

import numpy as np
import pandas as pd

from penmixed.errors import counted
from penmixed.report.records import Choice, FitRecord
from penmixed.report.summary import Section, Summary, numbers, one_line


def summarize_fit(fit: FitRecord) -> Summary:
    title = "linear mixed model" if fit.factors or fit.polygenic is not None else "linear model"
    title = title if fit.scale is not None else f"generalised {title}"
    title = (
        title.capitalize()
        if fit.choice.kind not in ("path", "given") or "se" in fit.fixed
        else f"Penalised {title}"
    )
    sections = [_variances(fit), *_variance_terms(fit.variance), _fixed_effects(fit)]
    sections += _thresholds(fit.thresholds)
    return Summary(title, _facts(fit), sections, fit.notes)


def _facts(fit: FitRecord) -> dict[str, str]:
    facts = {"Formula": one_line(fit.formula), **fit.further, "Rows": f"{fit.n_rows:,}"}
    if fit.n_dropped:
        facts["Rows"] += f" ({fit.n_dropped:,} dropped for missing values)"
    if fit.weighted:
        facts["Rows"] += ", weighted"
    facts |= fit.gaps
    if fit.factors:
        facts["Groups"] = "; ".join(
            f"{name}: {n_levels:,}" + (f" ({lost:,} dropped)" if lost else "")
            for name, n_levels, lost, *_ in fit.factors
        )
    if fit.levels:
        facts["Columns"] = _levels(fit)
    choice = fit.choice
    if choice.kind in ("unpenalized", "refit"):
        facts["Method"] = "REML" if fit.reml else "maximum likelihood"
        facts["Method"] += ", refit of the selected model" if choice.kind == "refit" else ""
    elif choice.kind == "subset":
        facts["Method"] = f"best subset, {_how_chosen(choice)}"
    else:
        facts["Penalty"], facts["λ"] = choice.penalty, f"{choice.lam:.4g}, {_how_chosen(choice)}"
    facts["Log-likelihood"] = f"{fit.llf:.2f}" + (" (restricted)" if fit.reml else "")
    if fit.scale is None and fit.factors:
        facts["Log-likelihood"] += (
            f" ({fit.n_agq} quadrature nodes)" if fit.n_agq > 1 else " (Laplace)"
        )
    facts["Log-likelihood"] += ", a lower bound" * fit.is_bound
    facts |= {name.upper(): f"{value:.2f}" for name, value in fit.criteria.items()}
    marginal, conditional, icc = fit.explained
    facts["R²"] = f"{marginal:.3f}"
    if fit.factors or fit.polygenic is not None:
        facts["R²"] += f" marginal, {conditional:.3f} conditional"
        facts["ICC"] = f"{icc:.3f}"
    facts["Converged"] = "yes" if fit.converged else "NO"
    return facts


def _levels(fit: FitRecord) -> str:
    parts = []
    for factor, n_columns, n_selected in fit.levels:
        where = "vary within groups" if factor is None else "vary only between groups"
        if factor is not None and len(fit.factors) > 1:
            where = f"vary only between those of {factor}"
        selected = f" ({n_selected:,} selected)" if n_columns and "se" not in fit.fixed else ""
        parts.append(f"{n_columns:,} {where}{selected}")
    return ";\n".join(parts)


def _how_chosen(choice: Choice) -> str:
    if choice.kind == "given" and choice.n_steps == 1:
        return "as given"
    if choice.step != choice.chosen:
        return f"at step {choice.step} ({choice.criterion} chose step {choice.chosen})"
    among = counted(
        choice.n_steps, {"given": "given value", "subset": "size"}.get(choice.kind, "step")
    )
    return f"chosen by {choice.criterion} among {among}"


def _variances(fit: FitRecord) -> Section:
    labels, variances = [], []
    correlations: list[list[float]] = []
    for factor in fit.factors:
        matrix = factor.covariance.to_numpy()
        deviations = np.sqrt(matrix.diagonal())
        deviations[deviations == 0] = np.nan
        for structure, span in factor.terms:
            for k in range(span.start, span.stop):
                labels.append((factor.name, factor.covariance.index[k]))
                variances.append(matrix[k, k])
                earlier = slice(span.start, k if structure == "unstructured" else span.start)
                correlations.append(list(matrix[k, earlier] / deviations[k] / deviations[earlier]))
    if fit.polygenic is not None:
        labels.append(("polygenic", "all columns"))
        variances.append(fit.polygenic)
        correlations.append([])
    if fit.scale is not None:
        labels.append(("Residual", ""))
        variances.append(fit.scale)
        correlations.append([])
    width = max(map(len, correlations), default=0)
    correlations = [row + [np.nan] * (width - len(row)) for row in correlations]

    values = pd.DataFrame(
        np.column_stack(
            [variances, np.sqrt(variances), np.reshape(correlations, (len(labels), width))]
        ),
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


def _variance_terms(params: pd.Series | None) -> list[Section]:
    if params is None:
        return []
    values = pd.DataFrame({"coef": params, "sd_ratio": np.exp(params.clip(upper=700) / 2)})
    cells = [params.index.tolist(), *(numbers(values[name].tolist()) for name in values)]
    header = ["", "Log variance", "Ratio of std. devs."]
    rows = [list(row) for row in zip(*cells, strict=True)]
    return [Section("Residual variance", values, header, rows, "lrr")]


def _thresholds(values: pd.DataFrame | None) -> list[Section]:
    if values is None:
        return []
    cells = [values.index.tolist(), *(numbers(values[name].tolist()) for name in values)]
    header, rows = ["", "Estimate", "Std. err."], [list(row) for row in zip(*cells, strict=True)]
    return [Section("Thresholds", values, header[: len(cells)], rows, "lrr"[: len(cells)])]


def _fixed_effects(fit: FitRecord) -> Section:
    values = fit.fixed
    if fit.ratio:
        ratios = np.exp(values.filter(["coef", "lower", "upper"]).clip(upper=700))
        values = values.assign(**ratios.rename(columns={"coef": "ratio"}))
    cells = [values.index.tolist(), numbers(values["coef"].tolist())]
    if "se" in values:
        cells += [numbers(values["se"].tolist()), [f"{z:.2f}" for z in values["z"]]]
        cells.append(["<0.001" if p < 0.001 else f"{p:.3f}" for p in values["pvalue"]])
        cells += [numbers(values[end].tolist()) for end in ("lower", "upper")]
        heading, alignment = "Fixed effects", "lrrrrrr"
        header = ["", "Estimate", "Std. err.", "z", "P>|z|", "2.5%", "97.5%"]
        if fit.scale is not None or np.isfinite(values["df"]).any():
            cells.insert(3, [f"{df:.1f}" for df in values["df"]])
            header[3:5], alignment = ["df", "t", "P>|t|"], alignment + "r"
    else:
        free = "always in" if fit.choice.kind == "subset" else "unpenalised"
        cells.append(["" if penalized else free for penalized in values["penalized"]])
        count = f"{values['penalized'].sum()} of {fit.n_candidates} selected"
        heading, header, alignment = f"Fixed effects: {count}", ["", "Estimate", ""], "lrl"
    if fit.ratio:
        place = len(cells) - 2 if "se" in values else 2
        cells.insert(place, numbers(values["ratio"].tolist()))
        header.insert(place, fit.ratio)
        alignment = alignment[:place] + "r" + alignment[place:]
    if "filled" in values:
        place = len(cells) - ("se" not in values)
        shown = [
            "" if v != v else "<1%" if 0 < v <= 0.005 else f"{v:.0%}" for v in values["filled"]
        ]
        cells.insert(place, shown)
        header.insert(place, "Filled")
        alignment = alignment[:place] + "r" + alignment[place:]
    if "allele" in values:
        cells.insert(1, values["allele"].tolist())
        header, alignment = [header[0], "Counted allele", *header[1:]], "l" + alignment
    rows = [list(row) for row in zip(*cells, strict=True)]
    return Section(heading, values, header, rows, alignment)
