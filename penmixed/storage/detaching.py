"""Results and models without the matrix of their candidates."""

from dataclasses import replace
from typing import Any

import numpy as np

from penmixed.columns.stored import DetachedColumns, StoredColumns
from penmixed.models.model import Model
from penmixed.results.fitted import Results
from penmixed.selection.fit import Fit


def detached(value: Any) -> Any:
    """Results keep the columns of every step; a model keeps none."""
    model = value._model if isinstance(value, Results) else value
    if not isinstance(model, Model) or not isinstance(columns := model._design.x.T, StoredColumns):
        return value
    design, known, used = model._design, {}, [np.arange(columns.n_head)]
    if isinstance(value, Results):
        used += _columns_of(value._fit)
    if (small := design.polygenic) is not None:
        if len(small) < design.n_rows:
            used.append(small)
        known = (
            {"outer of": small, "outer": columns.outer_mean(small)}
            if len(small) >= design.n_rows
            else {}
        )
        if isinstance(value, Results) and (coef := value._effects.polygenic) is not None:
            solved, coef = value._effects.solution.solved, coef * design.spread
            known |= {"dot of": solved, "dot": columns.dot(solved)}
            known |= {"combined of": coef, "combined": columns.combined(coef)}
    kept = np.unique(np.concatenate(used))
    rest = DetachedColumns(len(columns), kept, columns[kept], columns.levels, known)
    model = model._of(replace(model._spec, design=replace(design, x=rest.T)))
    return type(value)(model, value._fit, value._position) if isinstance(value, Results) else model


def _columns_of(fit: Fit | None) -> list[np.ndarray]:
    return [step.columns for step in fit.steps] + _columns_of(fit.first_stage) if fit else []


def dump_matrix(x: Any) -> Any:
    return x if isinstance(x, np.ndarray) else dict(vars(x.T))


def load_matrix(state: Any) -> Any:
    return state if isinstance(state, np.ndarray) else DetachedColumns(**state).T
