"""Intervals for a new observation."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd

from penmixed.assembly.filling import filled_for
from penmixed.assembly.gap_effects import gaps_of
from penmixed.assembly.recipe import NewRows, code_new_rows
from penmixed.assembly.variance import new_variance_terms
from penmixed.covariance.layout import is_nested
from penmixed.description.specification import Specification
from penmixed.design.data import RandomFactor, contribution
from penmixed.design.scaling import Scaling
from penmixed.errors import silenced, warn
from penmixed.inference import wald
from penmixed.resampling.calibration import HeldOut, held_out_errors
from penmixed.response.gaussian import Gaussian
from penmixed.runtime.parallel import Workers
from penmixed.selection.cross_validation import CV
from penmixed.selection.fit import Fit
from penmixed.selection.units import parts_of_groups
from penmixed.solver.effects import Effects
from penmixed.solver.unknowns import Unknowns
from penmixed.tables.rows import read_weights
from penmixed.tables.table import Table

_ROWS = -1  # in place of the number of a factor whose groups are held out
_TAMED = 10  # times their median, which 3% of normal squares exceed


class Intervals:
    """Keeps the held-out errors that it has found."""

    def __init__(
        self,
        spec: Specification,
        fit: Fit,
        position: int,
        effects: Effects,
        given: Callable[[bool], HeldOut] | None = None,
    ) -> None:
        """A stack has `given` errors: for held-out rows if asked for True, and else for groups."""
        self._given = given and cache(given)
        self._spec, self._fit, self._position, self._effects = spec, fit, position, effects
        self._design, self._step = spec.design, fit.steps[position]
        assert isinstance(spec.response, Gaussian)
        self._response, self._precisions = spec.response, spec.response.precisions(self._step)
        self._errors: dict[tuple[int, int, int], HeldOut] = {}

    def around(
        self, mean: pd.Series, table: Table, weights: object, level: float, cv: CV, workers: Workers
    ) -> pd.DataFrame:
        design, fit = self._design, self._fit
        precisions, margins = self._weights(weights, table), np.full(table.n_rows, np.nan)
        if fit.kind == "refit" and fit.selected_by is None:
            warn("This stored refit does not know its selection, so its intervals are too short.")
        selects = (
            fit.selected_by
            or fit.kind not in ("unpenalized", "refit")
            or design.polygenic is not None
        )
        columns = self._estimable() if selects else self._step.columns
        table, doubt = self._filled(table, columns)
        if design.variance is not None:
            terms = new_variance_terms(self._spec.recipe, design.variance, table)
            precisions = precisions * np.exp(np.clip(-self._step.extras @ terms, -300, 300))
        precisions = precisions / (1 + precisions * doubt / self._step.noise)
        with silenced():
            each = np.eye(len(columns) + 1)[:, 1:]
            coded = code_new_rows(self._spec.recipe, table, design, columns, each, random=True)
            if len(rows := coded.rows):
                own, unknowns = (
                    precisions[rows],
                    Unknowns(design, self._step, coded.random, len(rows)),
                )
                left = unknowns.variances(self._effects.covariance)
                found = self._by_formula(coded, columns, unknowns, left, own, level)
                if selects:
                    # Held-out rows cannot show how far off an outlying row may be, or a further
                    # level after only a few. The formula can, so it is the least margin.
                    calibrated = self._calibrated(unknowns, left, own, level, cv, workers)
                    found = np.maximum(found, calibrated)
                margins[rows] = found
        if np.isinf(margins).any():
            warn(f"{design.n_rows} rows are too few to calibrate a level of {level:g}.")
        center = mean.to_numpy()
        return pd.DataFrame(
            {"mean": center, "lower": center - margins, "upper": center + margins}, mean.index
        )

    def _filled(self, table: Table, columns: np.ndarray) -> tuple[Table, np.ndarray | float]:
        """The table with its gaps filled, and the variance that this adds to each row."""
        recipe, design = self._spec.recipe, self._design
        used, coef, _ = self._effects.all_coefficients()
        if (filled := filled_for(recipe, design, table, np.union1d(columns, used))) is None:
            return table, 0.0
        if (gaps := gaps_of(recipe, design.names, filled, used[coef != 0])) is None:
            return filled.table, 0.0
        return filled.table, gaps.variances(
            np.bincount(used, coef, len(design.names)), table.n_rows
        )

    def _estimable(self) -> np.ndarray:
        """The step's columns without aliases; the unpenalised ones, if it nears interpolation."""
        design, columns = self._design, self._step.columns
        if 2 * len(columns) > design.n_rows:
            return columns[~design.is_penalized[columns]]
        return Scaling(design.restricted_to(columns)).free

    def _weights(self, given: object, table: Table) -> np.ndarray:
        name = self._spec.recipe.weights
        if given is None and name is not None and name in table.positions:
            given = name
        if given is None and (self._design.weights != 1).any():
            remedy = "Pass" if name is None else f"Add the column {name!r}, or pass"
            warn(
                f"The fit has weights, of {np.median(self._design.weights):.3g} at the median, but "
                f"the new rows have none and count as one. {remedy} `weights`."
            )
        return read_weights(given, table)

    def _calibrated(
        self,
        unknowns: Unknowns,
        left: np.ndarray,
        weights: np.ndarray,
        level: float,
        cv: CV,
        workers: Workers,
    ) -> np.ndarray:
        """Held-out errors set the size. The model says how a row differs from the held-out ones."""
        variances = self._step.inflation / weights + left
        kinds, margins = self._kinds(unknowns), np.empty(len(weights))
        for kind in np.unique(kinds).tolist():
            held, own = self._errors_for(kind, cv, workers), kinds == kind
            excess = self._excess(held)
            spreads = self._spreads(held.variances, self._precisions, excess)
            scores = np.append(np.sort(np.abs(held.errors) / spreads), np.inf)
            quantile = scores[math.ceil(level * len(scores) - 1e-9) - 1]
            margins[own] = quantile * self._spreads(variances[own], weights[own], excess)
        return margins

    def _kinds(self, unknowns: Unknowns) -> np.ndarray:
        """By row, the factor to hold out: of its new ones, that which hides the most variance."""
        factors, count = self._design.factors, unknowns.prior.shape[1]
        kinds, most = np.full(count, _ROWS), np.zeros(count)
        parts = parts_of_groups(self._design)[0]
        for k in sorted(range(len(factors)), key=lambda k: -factors[k].n_levels):
            if factors[k].n_levels < 3 or not is_nested(parts, factors[k].codes):
                continue  # too few to hold out, or they would split series
            inside = [is_nested(factor.codes, factors[k].codes) for factor in factors]
            hidden = unknowns.prior[inside].sum(axis=0)
            better = unknowns.is_new[k] & (hidden >= most)
            kinds[better], most[better] = k, hidden[better]
        return kinds

    def _excess(self, held: HeldOut) -> float:
        """The variance that the model misses: the error of the selection, and any polygenic one.

        It is at least that of the selected coefficients, had they been chosen beforehand.
        """
        step = self._step
        excess = least = step.inflation * step.n_selected / float(self._precisions.sum())
        squares = held.errors**2 / step.scale
        if step.nu is not None:  # their mean would be that of the outliers
            squares = np.minimum(
                squares, _TAMED * np.median(squares / held.variances) * held.variances
            )
        surplus = squares - held.variances
        for _ in range(20):  # Fisher's scoring
            excess = max(np.average(surplus, weights=(held.variances + excess) ** -2.0), least)
        return excess

    def _spreads(self, variances: np.ndarray, weights: np.ndarray, excess: float) -> np.ndarray:
        """The excess may be noise, which a light row has more of, or an error that all share."""
        lightness = 1 / (weights * np.mean(1 / self._precisions))
        return np.sqrt(variances + excess * np.maximum(lightness, 1))

    def _errors_for(self, kind: int, cv: CV, workers: Workers) -> HeldOut:
        if self._given:
            return self._given(kind == _ROWS)
        if (key := (kind, cv.folds, cv.seed)) not in self._errors:
            factors = self._design.factors
            if kind == _ROWS:
                finest = max(factors, key=lambda factor: factor.n_levels).name if factors else None
                cv = replace(cv, holdout="rows", group=finest)
            else:
                cv = replace(cv, group=factors[kind].name)
            self._errors[key] = held_out_errors(
                self._design, self._fit, self._position, cv, workers
            )
        return self._errors[key]

    def _by_formula(
        self,
        coded: NewRows,
        columns: np.ndarray,
        unknowns: Unknowns,
        left: np.ndarray,
        weights: np.ndarray,
        level: float,
    ) -> np.ndarray:
        """The noise, what is `left` of the random effects given the data, and the error of β."""
        design, step, covariance = self._design, self._step, self._effects.covariance
        x, noise = (coded.fixed[1:] - coded.fixed[0]).T, step.inflation / weights
        fitted = design.columns(columns).T
        for new, column in zip(x.T, fitted, strict=True):
            # The predicted random effects make up for part of an error in β.
            by_factor = covariance.random_effects(covariance.solve(column.copy()))
            for effects, (levels, z) in zip(by_factor, coded.random, strict=True):
                new -= contribution(effects, levels, z)
        relative = (
            wald.covariance(design, self._effects, step._replace(columns=columns)) / step.scale
        )
        of_beta = np.maximum(((x @ relative) * x).sum(axis=1), 0.0)
        # Relatives can leave less than the whole of a new level's variance.
        unseen = unknowns.prior * unknowns.is_new
        unseen *= np.minimum(left / np.maximum(unseen.sum(axis=0), 1e-150), 1)
        dfs = np.array([_levels_df(factor) for factor in design.factors])
        if not self._fit.reml:  # maximum likelihood divides by one level too many
            left, unseen = left + (1 / dfs) @ unseen, unseen * (1 + 1 / dfs)[:, None]
        df = self._df(noise, left + of_beta, unseen, dfs, len(columns))
        noise = self._response.normal_noise(step, noise, left + of_beta, level)
        size = wald.critical_value(1 - level, df) * np.sqrt(step.scale)
        # How far a penalty holds the prediction from that of least squares.
        bias = np.abs(x @ relative @ (fitted @ self._effects.solution.solved)) if step.lam else 0.0
        return np.hypot(size * np.sqrt(noise + left), size * np.sqrt(of_beta) + bias)

    def _df(
        self, noise: np.ndarray, random: np.ndarray, unseen: np.ndarray, dfs: np.ndarray, width: int
    ) -> np.ndarray:
        """Welch's. A new level's variance has its factor's df, and the rest has the fewest."""
        design = self._design
        noise_df = residual_df = float(design.n_rows - width)
        if design.series:  # Bartlett's n(1 − ρ²)/(1 + ρ²)
            n_series = len(np.unique(design.series.codes))
            noise_df = max(residual_df / (2 * self._step.inflation - 1), n_series)
        if design.factors:
            parts, dfs = unseen.copy(), np.minimum(dfs, residual_df)
            parts[dfs.argmin()] += random - parts.sum(axis=0)
        else:
            parts, dfs = random[None], np.array([noise_df])
        df = (noise + random) ** 2 / (noise**2 / noise_df + (1 / dfs) @ parts**2)
        return np.minimum(df, residual_df)


def _levels_df(factor: RandomFactor) -> float:
    """Satterthwaite's, for the variance among its levels. Close relatives count as one."""
    if factor.relation is None:
        return factor.n_levels - 1
    centered = factor.relation.observed
    centered -= centered.mean(axis=0)
    centered -= centered.mean(axis=1)[:, None]
    return max(float(centered.trace() ** 2 / max(np.vdot(centered, centered), 1e-300)), 1.0)
