"""Estimates as labelled tables."""

from collections import Counter
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from penmixed.description.specification import Specification
from penmixed.design.data import Design, RandomFactor
from penmixed.design.step import Step
from penmixed.response.base import Response
from penmixed.selection.criteria import Criteria
from penmixed.selection.fit import Fit


def effect_labels(factor: RandomFactor) -> list[str]:
    """Two terms on one factor may repeat an effect; the second is then Intercept.1."""
    seen: Counter[str] = Counter()
    labels = []
    for name in factor.names:
        labels.append(f"{name}.{seen[name]}" if seen[name] else name)
        seen[name] += 1
    return labels


def fixed_effects(spec: Specification, step: Step, nonzero: bool = False) -> pd.Series:
    values = np.zeros(len(spec.design.names))
    values[step.columns] = step.coef
    shown = np.flatnonzero(values) if nonzero else spec.reported
    return pd.Series(values[shown], index=[spec.design.names[j] for j in shown.tolist()])


def random_effects(spec: Specification, by_factor: list[np.ndarray]) -> dict[str, pd.DataFrame]:
    return {
        factor.name: pd.DataFrame(values.copy(), recipe.levels(), effect_labels(factor))
        for factor, recipe, values in zip(
            spec.design.factors, spec.recipe.factors, by_factor, strict=True
        )
    }


def by_level(tables: dict[str, pd.DataFrame]) -> dict[Any, pd.Series]:
    return {
        level if len(tables) == 1 else (name, level): effects
        for name, table in tables.items()
        for level, effects in table.iterrows()
    }


def covariances(design: Design, step: Step) -> dict[str, pd.DataFrame]:
    tables, start = {}, 0
    for factor in design.factors:
        root, labels = step.root[start : start + len(factor.names)], effect_labels(factor)
        tables[factor.name] = pd.DataFrame(step.scale * root @ root.T, labels, labels)
        start += len(labels)
    if design.polygenic is not None:
        labels = ["all columns"]
        tables.setdefault("polygenic", pd.DataFrame(step.scale * step.extras[0], labels, labels))
    return tables


def block_diagonal(blocks: dict[str, pd.DataFrame]) -> pd.DataFrame:
    if len(blocks) <= 1:
        return next(iter(blocks.values()), pd.DataFrame(dtype=float))
    labels = [f"{effect} | {name}" for name, block in blocks.items() for effect in block]
    return pd.DataFrame(block_diag(*blocks.values()), labels, labels)


def fixed_plus_random(
    fixed: pd.Series, factor: RandomFactor, effects: pd.DataFrame
) -> pd.DataFrame:
    # a:b and b:a are one column.
    known = {tuple(sorted(name.split(":"))): name for name in fixed.index if ":" in name}
    names = [known.get(tuple(sorted(name.split(":"))), name) for name in factor.names]
    columns = pd.Index(dict.fromkeys([*fixed.index, *names]))
    values = np.tile(fixed.reindex(columns, fill_value=0.0).to_numpy(), (len(effects), 1))
    for name, random in zip(names, effects.to_numpy().T, strict=True):
        values[:, columns.get_loc(name)] += random
    return pd.DataFrame(values, effects.index, columns)


def criterion_names(fit: Fit) -> list[str]:
    return ["aic", "bic"] + [fit.criterion] * (fit.criterion in ("ebic", "mbic"))


def path(fit: Fit, criteria: Criteria, response: Response) -> pd.DataFrame:
    table: dict[str, Any] = {
        name: [getattr(step, name) for step in fit.steps]
        for name in ("lam", "mu", "n_selected", "scale", "llf")
    }
    for name in ("mu", "scale"):
        table[name] = np.multiply(table[name], [response.noise_ratio(step) for step in fit.steps])
    for name in criterion_names(fit):
        table[name] = [criteria.of_step(name, step) for step in fit.steps]
    if fit.cv is not None:
        table["cv"], table["cv_se"] = fit.cv.mean.copy(), fit.cv.se.copy()
    table["converged"] = [step.converged for step in fit.steps]
    return pd.DataFrame(table).rename_axis("step")


def coefficient_path(design: Design, fit: Fit, columns: np.ndarray) -> pd.DataFrame:
    values, dense = np.zeros((len(fit.steps), len(columns))), np.zeros(len(design.names))
    for row, step in zip(values, fit.steps, strict=True):
        dense[step.columns] = step.coef
        row[:], dense[step.columns] = dense[columns], 0.0
    names = [design.names[j] for j in columns.tolist()]
    return pd.DataFrame(values, columns=names).rename_axis("step")
