"""Results and models without the matrix of their candidates."""

from dataclasses import replace
from typing import Any

import numpy as np

from penmixed.columns.array import ArrayColumns
from penmixed.columns.base import Columns
from penmixed.columns.detached import DetachedColumns
from penmixed.columns.stored import StoredColumns
from penmixed.models.model import Model
from penmixed.results.fitted import Results
from penmixed.selection.fit import Fit
from penmixed.solver.effects import polygenic_effects


def detached(value: Any) -> Any:
    """Results keep the columns of every step; a model keeps none."""
    model = value._model if isinstance(value, Results) else value
    if not isinstance(model, Model) or not isinstance(columns := model._design.x, StoredColumns):
        return value
    design, outer, used = model._design, None, [np.arange(columns.n_head)]
    if isinstance(value, Results):
        used += _columns_of(value._fit)
    if (small := design.polygenic) is not None:
        if len(small) < design.n_rows:
            used.append(small)
        else:
            outer = columns.outer_mean(small)
    kept = np.unique(np.concatenate(used))
    rest = DetachedColumns(len(columns), kept, columns[kept], columns.levels, outer)
    model = model._of(replace(model._spec, design=replace(design, x=rest)))
    return _holding(value, model, value._effects.polygenic) if isinstance(value, Results) else model


def with_effects(value: Any) -> Any:
    """Format 2 kept XᵀH⁻¹r with the columns, in place of the step's polygenic effects."""
    if isinstance(value, Results) and value._step.polygenic is None:
        design = value._design
        if isinstance(design.x, DetachedColumns) and design.x.slopes is not None:
            model = value._model._of(
                replace(value._spec, design=replace(design, x=replace(design.x, slopes=None)))
            )
            return _holding(value, model, polygenic_effects(design, value._step, design.x.slopes))
    return value


def _holding(results: Results, model: Any, polygenic: np.ndarray | None) -> Results:
    steps = list(results._fit.steps)
    steps[results._position] = results._step._replace(polygenic=polygenic)
    return type(results)(model, replace(results._fit, steps=steps), results._position)


def _columns_of(fit: Fit | None) -> list[np.ndarray]:
    return [step.columns for step in fit.steps] + _columns_of(fit.first_stage) if fit else []


def dump_matrix(x: Columns) -> Any:
    if x.array is not None:
        return x.array.T
    return {key: getattr(x, key) for key in ("count", "kept", "values", "levels", "outer")}


def load_matrix(state: Any) -> Columns:
    if isinstance(state, np.ndarray):
        return ArrayColumns(np.ascontiguousarray(state.T))
    known = state.pop("known", {})  # of format 2
    return DetachedColumns(**{"outer": known.get("outer"), "slopes": known.get("dot")} | state)
