"""Intervals for a new observation."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd

from penmixed.assembly.recipe import NewRows, code_new_rows
from penmixed.covariance.layout import is_nested
from penmixed.description.specification import Specification
from penmixed.errors import InputError, silenced, warn
from penmixed.inference import wald
from penmixed.resampling.calibration import held_out_errors
from penmixed.runtime.parallel import Workers
from penmixed.selection.cross_validation import CV
from penmixed.selection.fit import Fit
from penmixed.solver.effects import Effects
from penmixed.tables.table import Table

_ROWS = -1  # in place of the number of a factor whose groups are held out


class Intervals:
    """Keeps the held-out errors that it has found."""

    def __init__(self, spec: Specification, fit: Fit, position: int, effects: Effects) -> None:
        self._spec, self._fit, self._position, self._effects = spec, fit, position, effects
        self._design, self._step = spec.design, fit.steps[position]
        self._errors: dict[tuple[int, int, int], np.ndarray] = {}

    def _coded(self, table: Table, columns: np.ndarray, coef: np.ndarray) -> NewRows:
        return code_new_rows(self._spec.recipe, table, self._design, columns, coef, random=True)

    def around(
        self,
        mean: pd.Series,
        table: Table,
        weights: np.ndarray,
        level: float,
        cv: CV,
        workers: Workers,
    ) -> pd.DataFrame:
        margins, fit = np.full(table.n_rows, np.nan), self._fit
        if fit.kind == "refit" and fit.selected_by is None:
            warn("This stored refit does not know its selection, so its intervals are too short.")
        selects = (
            fit.selected_by
            or fit.kind not in ("unpenalized", "refit")
            or self._design.polygenic is not None
        )
        with silenced():
            if selects:
                self._calibrate(margins, table, weights, level, cv, workers)
            else:
                self._by_formula(margins, table, weights, level)
        if np.isinf(margins).any():
            warn(f"{self._design.n_rows} rows are too few to calibrate a level of {level:g}.")
        center = mean.to_numpy()
        return pd.DataFrame(
            {"mean": center, "lower": center - margins, "upper": center + margins}, mean.index
        )

    def _roots(self) -> list[np.ndarray]:
        ends = np.cumsum([len(factor.names) for factor in self._design.factors], dtype=int)
        return np.split(self._step.root, ends)[:-1]

    def _spreads(self, z: list[np.ndarray], is_new: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """How a row's error grows with its slopes and shrinks with its weight, by the model."""
        variances = self._step.inflation / weights
        for values, root, new in zip(z, self._roots(), is_new, strict=True):
            variances = variances + np.square(values @ root).sum(axis=1) * new
        return np.sqrt(variances)

    def _calibrate(
        self,
        margins: np.ndarray,
        table: Table,
        weights: np.ndarray,
        level: float,
        cv: CV,
        workers: Workers,
    ) -> None:
        """A row is calibrated by holding out the coarsest factor whose level is new to it."""
        design, factors = self._design, self._design.factors
        coded = self._coded(table, np.empty(0, int), np.empty((1, 0)))
        kinds = np.full(len(coded.rows), _ROWS)
        for k in sorted(range(len(coded.random)), key=lambda k: -factors[k].n_levels):
            kinds[(coded.random[k][0] < 0) | (coded.random[k][0] >= factors[k].n_levels)] = k
        for kind in np.unique(kinds).tolist():
            is_new = np.array(
                [kind != _ROWS and is_nested(f.codes, factors[kind].codes) for f in factors]
            )
            known = self._spreads([factor.values for factor in factors], is_new, design.weights)
            scores = np.append(np.sort(np.abs(self._errors_for(kind, cv, workers)) / known), np.inf)
            spreads = self._spreads([z for _, z in coded.random], is_new, weights[coded.rows])
            quantile = scores[math.ceil(level * len(scores) - 1e-9) - 1]
            margins[coded.rows[kinds == kind]] = quantile * spreads[kinds == kind]

    def _errors_for(self, kind: int, cv: CV, workers: Workers) -> np.ndarray:
        if (key := (kind, cv.folds, cv.seed)) not in self._errors:
            factors = self._design.factors
            if kind == _ROWS:
                finest = max(factors, key=lambda factor: factor.n_levels).name if factors else None
                cv = replace(cv, holdout="rows", group=finest)
            elif factors[kind].n_levels < 3:
                raise InputError(
                    f"Two groups of {factors[kind].name!r} cannot calibrate a new one."
                )
            else:
                cv = replace(cv, group=factors[kind].name)
            self._errors[key] = held_out_errors(
                self._design, self._fit, self._position, cv, workers
            )
        return self._errors[key]

    def _by_formula(
        self, margins: np.ndarray, table: Table, weights: np.ndarray, level: float
    ) -> None:
        """The noise, what is left of the random effects given the data, and the error of β."""
        design, step, covariance = self._design, self._step, self._effects.covariance
        coded = self._coded(table, step.columns, np.eye(len(step.columns) + 1)[:, 1:])
        if not len(coded.rows):
            return
        x, noise = (coded.fixed[1:] - coded.fixed[0]).T, step.inflation / weights[coded.rows]
        solved = [
            covariance.solve(column.copy()).solved for column in design.columns(step.columns).T
        ]
        solved_x, random = np.reshape(solved, (-1, design.n_rows)), np.zeros(len(x))
        for rows in np.array_split(np.arange(len(x)), 1 + len(x) * design.n_rows // 2_000_000):
            links = np.zeros((len(rows), design.n_rows))
            for factor, root, (levels, z) in zip(
                design.factors, self._roots(), coded.random, strict=True
            ):
                own, scaled = levels[rows], z[rows] @ root
                if factor.relation is None:
                    related, size = own[:, None] == factor.codes, 1.0
                else:
                    matrix = factor.relation.matrix
                    related = matrix[np.ix_(own, factor.effect_rows)] * (own >= 0)[:, None]
                    size = np.where(own >= 0, matrix.diagonal()[own], matrix.diagonal().mean())
                random[rows] += np.square(scaled).sum(axis=1) * size
                if related.any():
                    links += related * (scaled @ (factor.values @ root).T)
            if links.any():
                random[rows] -= covariance.squares(links)
                x[rows] -= links @ solved_x.T
        relative = wald.covariance(design, self._effects, step) / step.scale
        random += ((x @ relative) * x).sum(axis=1)
        residual_df = design.n_rows - len(step.columns)
        group_df = min([factor.n_levels - 1 for factor in design.factors] + [residual_df])
        df = (noise + random) ** 2 / (noise**2 / residual_df + random**2 / group_df)  # Welch
        quantiles = wald.critical_value(1 - level, np.minimum(df, residual_df))
        margins[coded.rows] = quantiles * np.sqrt(step.scale * (noise + random))
