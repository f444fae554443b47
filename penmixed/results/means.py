"""Marginal means, and the differences between them."""

from collections.abc import Mapping
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from penmixed.description.grid import Grid
from penmixed.description.specification import Specification
from penmixed.errors import InputError, listing
from penmixed.inference import multiplicity, wald
from penmixed.response.likelihood import Likelihood
from penmixed.response.ordinal import Ordinal
from penmixed.results.wald_tests import WaldTests
from penmixed.selection.fit import Fit
from penmixed.solver.effects import Effects

_DIFFERENCE = 1e-6  # on the scale of the link
_MAX_PAIRS = 2000


def as_names(given: Any) -> list[str]:
    names = [] if given is None else [given] if np.ndim(given) == 0 else list(given)
    return list(dict.fromkeys(names))


class Means:
    """For each cell of the `terms`, a linear function of the step's columns and any thresholds."""

    def __init__(
        self,
        spec: Specification,
        fit: Fit,
        position: int,
        effects: Effects,
        tests: WaldTests | None,
        terms: list[str],
        at: Mapping[str, Any] | None,
    ) -> None:
        design, step = spec.design, fit.steps[position]
        self._response, self._tests, self.grid = effects.response, tests, Grid(spec, at)
        for name in terms:
            self.grid.require(name)
        columns, coef, constant = effects.all_coefficients()
        aliased = np.array(fit.aliased, dtype=np.int64)
        self.index, rows, offset = self.grid.cells(terms, np.concatenate([columns, aliased]))
        rows, lost = np.split(rows, [len(columns)], axis=1)
        self._is_estimable = np.ones(len(rows), dtype=bool)
        if len(aliased):  # an aliased column must follow the others as it does in the data
            x = np.column_stack([design.columns(step.columns), np.ones(design.n_rows)])
            own = np.column_stack(
                [self.grid.cells(terms, step.columns).columns, np.ones(len(rows))]
            )
            shares = np.linalg.lstsq(x, design.columns(aliased), rcond=None)[0]
            unit = np.abs(design.center[aliased]) + design.spread[aliased] + 1e-300
            self._is_estimable = (
                np.abs(own @ shares - lost) <= 1e-6 * np.maximum(unit, np.abs(lost))
            ).all(axis=1)
        if design.events is not None:  # a hazard is relative to the average row's
            rows, offset = rows - design.center[columns], offset - design.offset.mean()
        self._eta = np.where(self._is_estimable, rows @ coef + constant + offset, np.nan)
        self._rows = rows
        if tests and len(columns) > len(step.columns):  # polygenic effects have no errors
            self._rows = rows[:, step.columns]
        self.is_flat = len(rows) > 1 and not np.ptp(rows, axis=0).any() and not np.ptp(offset)

    def _errors(
        self, rows: np.ndarray, thresholds: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Standard errors and degrees of freedom."""
        errors, df = np.full((2, len(rows)), np.nan)
        if self._tests is None:
            return errors, df
        both, covariance = rows, self._tests.covariance
        if thresholds is not None:
            both, covariance = np.hstack([rows, thresholds]), self._tests.with_thresholds
        varies = rows.any(axis=1)
        df[:] = np.inf
        df[varies] = self._tests.dfs(rows[varies])
        errors = np.sqrt(np.maximum(((both @ covariance) * both).sum(axis=1), 0.0))
        return np.where(np.isnan(df), np.nan, errors), df

    def table(self, level: float, which: str) -> pd.DataFrame:
        response, eta, thresholds = self._response, self._eta, None
        slope = np.ones(len(eta))
        if which == "mean" and isinstance(response, Likelihood):
            slope = (response.mean(eta + _DIFFERENCE) - response.mean(eta - _DIFFERENCE)) / (
                2 * _DIFFERENCE
            )
        if isinstance(response, Ordinal):
            # Raising all thresholds is lowering η. On the latent scale their mean is the origin.
            thresholds = np.full((len(eta), response.n_directions), -1 / response.n_directions)
            if which == "mean":
                thresholds = -response.threshold_shares(eta)
            else:
                eta = eta - response.baseline.mean()
        errors, df = self._errors(self._rows, thresholds)
        margin, scaled = (
            wald.critical_value(1 - level, df) * errors,
            response.mean if which == "mean" else np.asarray,
        )
        table = {
            "mean": scaled(eta),
            "se": errors * slope,
            "df": df,
            "lower": scaled(eta - margin),
            "upper": scaled(eta + margin),
        }
        return pd.DataFrame(table, self.index).where(
            pd.Series(self._is_estimable, self.index), axis=0
        )

    def pairs(self, by: list[str], level: float, which: str, adjust: str) -> pd.DataFrame:
        """Each combination of the leading terms `by` is a family of tests."""
        labels = [key if isinstance(key, tuple) else (key,) for key in self.index.tolist()]
        size = len(labels) // len({key[: len(by)] for key in labels})
        if not 0 < len(labels) * (size - 1) // 2 <= _MAX_PAIRS:
            terms = listing(self.index.names[len(by) :])
            raise InputError(
                f"Pairs need from 2 to about 60 means, but {terms} give {size:,}. Choose values "
                "in `at`."
            )
        is_ratio = (
            which == "mean" and isinstance(self._response, Likelihood) and self._response.ratio
        )
        names = [" ".join(map(_shown, key[len(by) :])) for key in labels]
        parts, keys = [], []
        for start in range(0, len(labels), size):
            first, second = np.transpose(list(combinations(range(start, start + size), 2)))
            keys += [
                (*labels[a][: len(by)], f"{names[a]} {'/' if is_ratio else '-'} {names[b]}")
                for a, b in zip(first, second, strict=True)
            ]
            count = int(self._is_estimable[start : start + size].sum())
            parts.append(self._compared(first, second, count, level, adjust))
        index = pd.MultiIndex.from_tuples(keys, names=[*by, "contrast"])
        table = pd.concat(parts).set_axis(index if by else index.get_level_values(0))
        if not is_ratio:
            return table
        table[["difference", "lower", "upper"]] = np.exp(table[["difference", "lower", "upper"]])
        return table.assign(se=table["se"] * table["difference"]).rename(
            columns={"difference": "ratio"}
        )

    def _compared(
        self, first: np.ndarray, second: np.ndarray, n_means: int, level: float, adjust: str
    ) -> pd.DataFrame:
        difference = self._eta[first] - self._eta[second]
        errors, df = self._errors(self._rows[first] - self._rows[second])
        errors[np.isnan(difference) | (errors == 0)] = np.nan
        df[np.isnan(errors)] = np.nan
        t = difference / errors
        p_values, critical = multiplicity.among_pairs(t, df, n_means, adjust, 1 - level)
        return pd.DataFrame(
            {
                "difference": difference,
                "se": errors,
                "df": df,
                "t": t,
                "pvalue": wald.p_values(t, df),
                "pvalue_adj": p_values,
                "lower": difference - critical * errors,
                "upper": difference + critical * errors,
            }
        )


def _shown(value: Any) -> str:
    return f"{value:g}" if isinstance(value, float) else str(value)
