"""What `stack` returns."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from penmixed.errors import InputError, require_between
from penmixed.report.held_out import held_out
from penmixed.report.records import HeldOutRecord
from penmixed.report.summary import Section, Summary, numbers, one_line
from penmixed.resampling.calibration import HeldOut, expected_variances
from penmixed.results.intervals import Intervals
from penmixed.results.prediction import new_table
from penmixed.runtime.parallel import Workers
from penmixed.selection.cross_validation import CV, Fold
from penmixed.stacking.members import EMPTY, RIDGE
from penmixed.stacking.stack import STACK, Stacked, without_columns

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_HEADERS = {"se": "Std. err.", "auc": "AUC"}


class Stack:
    """Several fits, weighted into one linear predictor. It is safe to pickle.

    Examples
    --------
    >>> data = pm.datasets.simulate("L1", seed=0)
    >>> stack = pm.lmm("y ~ . + (1 | group)", data).stack(folds=3)
    >>> bool(stack.performance.loc[("new groups", "stack"), "explained"] > 0.8)
    True
    """

    def __init__(self, results: Any, stacked: Stacked) -> None:
        self._results, self._stacked = results, stacked

    def __repr__(self) -> str:
        shown = ", ".join(f"{name} {w:.2f}" for name, w in self.weights.items() if w)
        return f"<Stack: {one_line(self._results._recipe.formula, 60)}; {shown}>"

    @property
    def weights(self) -> pd.Series:
        """Each member's share. They are not negative, and sum to one."""
        return pd.Series(self._stacked.weights.copy(), self._stacked.members, name="weight")

    @property
    def coefficients(self) -> pd.Series:
        """The fixed effects of all columns, in the data's units. They are shrunken."""
        spec, step = self._results._spec, self._results._step
        values = step.all_coef(len(step.bulk_coef)) + step.bulk_coef
        return pd.Series(values[spec.reported], spec.names, name="coefficient")

    @property
    def performance(self) -> pd.DataFrame:
        """The error to expect, by kind of new row and by model. It allows for the tuning.

        `error` is the mean squared error, the mean absolute one with Student's residuals, or the
        mean deviance of a `glmm`. `se` is its standard error over groups, and `explained` the share
        of the empty model's error that is gone. A `glmm` also has `auc` or `concordance`.
        """
        parts, models = {}, [STACK, *self._stacked.members]
        for trial in self._stacked.trials:
            parts[trial.name] = table = pd.DataFrame(trial.table, models)
            table.insert(2, "explained", 1 - table["error"] / table.loc[EMPTY, "error"])
        return pd.concat(parts, names=["rows", "model"])

    @property
    def thresholds(self) -> pd.Series:
        """For an ordinal response, as in `PenalizedGLMMResults`."""
        return self._results.thresholds

    def ranef(self) -> dict[str, pd.DataFrame]:
        """The predicted random effects: for each factor, levels × effects."""
        return self._results.ranef()

    def predict(self, newdata: Any = None, **options: Any) -> Any:
        """As the `predict` of a fit, with the same options."""
        return self._results.predict(newdata, **options)

    def predict_survival(
        self, newdata: Any = None, times: Any = None, **options: Any
    ) -> pd.DataFrame:
        """For a Cox model, as in `PenalizedGLMMResults`."""
        if self._results._design.events is None:
            raise InputError("predict_survival needs the family 'cox'.")
        return self._results.predict_survival(newdata, times, **options)

    def _held_out(self, by_row: bool) -> HeldOut:
        trial, step = self._stacked.trials[-by_row], self._results._step
        design = without_columns(self._results._design, self._results._design.offset)
        variances = np.empty(design.n_rows)
        for k in range(trial.folds.max() + 1):
            variances[trial.folds == k] = expected_variances(
                design, Fold(design, trial.folds == k), step
            )
        return HeldOut(design.y - trial.expected, variances)

    @cached_property
    def _intervals(self) -> Intervals:
        fitted = self._results
        return Intervals(fitted._spec, fitted._fit, 0, fitted._effects, self._held_out)

    def predict_interval(
        self,
        newdata: Any,
        *,
        level: float = 0.95,
        weights: Any = None,
        groups: Any = None,
        exog_re: Any = None,
        candidates: Any = None,
    ) -> pd.DataFrame:
        """As in `PenalizedLMMResults`. The stack's own folds calibrate it, so it fits nothing."""
        if not self._results._spec.response.has_scale:
            return self._results.predict_interval()
        require_between("level", level, 0, 1)
        table = new_table(self._results._recipe, newdata, groups, exog_re, candidates, random=True)
        if table is None:
            raise InputError("predict_interval needs `newdata`.")
        mean = self.predict(newdata, groups=groups, exog_re=exog_re, candidates=candidates)
        return self._intervals.around(mean, table, weights, level, CV(), Workers())

    def summary(self) -> Summary:
        """The members with their weights, and the errors to expect."""
        results, stacked = self._results, self._stacked
        design, performance = results._design, self.performance
        facts = {"Formula": one_line(results._recipe.formula)}
        if not results._spec.response.has_scale:
            facts["Family"] = results._spec.response.facts(results._step)["Family"]
        facts["Rows"] = f"{design.n_rows:,}"
        if results._recipe.n_dropped:
            facts["Rows"] += f" ({results._recipe.n_dropped:,} dropped for missing values)"
        facts |= {"Tuning": stacked.description, "Error": self._measure}
        members = self.weights.to_frame().assign(columns=stacked.sizes)
        rows = [[name, f"{w:.2f}", f"{size:,}"] for name, w, size in members.itertuples()]
        sections = [Section("Members", members, ["", "Weight", "Columns"], rows, "lrr")]
        sections += [_errors(trial.name, performance.loc[trial.name]) for trial in stacked.trials]
        notes = [] if RIDGE in stacked.members else ["The data are too large for a ridge member."]
        return Summary("Stack of penalised models", facts, sections, notes)

    @property
    def _measure(self) -> str:
        if not self._results._spec.response.has_scale:
            return "mean deviance"
        is_robust = self._results._design.residuals == "student"
        return f"mean {'absolute' if is_robust else 'squared'} error"

    def plot(self) -> "Figure":
        """Held-out predictions against the truth; for a `glmm`, averaged over similar rows."""
        design, name = self._results._design, self._results._recipe.response
        observed = design.y if design.events is None else 1.0 * design.events
        records = [
            HeldOutRecord(
                trial.name,
                *(
                    each[trial.rows]
                    for each in (trial.scores, trial.expected, observed, design.weights)
                ),
            )
            for trial in self._stacked.trials
        ]
        is_binned = not self._results._spec.response.has_scale
        return held_out(records, name if design.events is None else "events", is_binned=is_binned)


def _errors(kind: str, table: pd.DataFrame) -> Section:
    shown = table.loc[:, ~table.columns.str.endswith("_se")]
    cells = [shown.index.tolist(), numbers(shown["error"].tolist()), numbers(shown["se"].tolist())]
    cells.append([f"{share:.1%}" for share in shown["explained"]])
    cells += [[f"{value:.3f}" for value in shown[name]] for name in shown.columns[3:]]
    header = ["", *(_HEADERS.get(name, name.capitalize()) for name in shown)]
    rows = [list(row) for row in zip(*cells, strict=True)]
    heading = f"Error for {'new rows of ' * kind.startswith('known')}{kind}"
    return Section(heading, table, header, rows, "l" + "r" * shown.shape[1])
