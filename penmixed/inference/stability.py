"""Stability selection (Meinshausen and Bühlmann, 2010) over halves of the groups."""

import math
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from penmixed.design import Design
from penmixed.errors import require_between, require_count
from penmixed.fitting import Settings
from penmixed.inference.halves import random_halves, warn_of_failures
from penmixed.parallel import run_tasks
from penmixed.prepare import Prepared
from penmixed.report.canvas import ACCENT, MAIN, MUTED, literal, panel
from penmixed.solver.path import PathTracer

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class StabilitySelection:
    """What `PenalizedLMM.stability_selection` returns.

    Attributes
    ----------
    frequencies : Series
        For each penalised column, the share of subsamples that selected it.
    threshold : float
        The frequency from which a column counts as selected.
    max_selected : int
        The most columns that one subsample could select.
    """

    frequencies: pd.Series
    threshold: float
    max_selected: int

    @property
    def selected(self) -> list[str]:
        """The columns whose frequency reaches the threshold."""
        return self.frequencies.index[self.frequencies >= self.threshold].tolist()

    @property
    def error_bound(self) -> float:
        """At most this many of `selected` are expected to be false, if noise is exchangeable."""
        mean_selected = float(self.frequencies.sum())
        return mean_selected**2 / ((2 * self.threshold - 1) * len(self.frequencies))

    def __repr__(self) -> str:
        return (
            f"<StabilitySelection: {len(self.selected)} of {len(self.frequencies)} columns reach "
            f"{self.threshold:g}; at most {self.error_bound:.2f} expected to be false>"
        )

    def plot(self, *, n_columns: int = 20, ax: "Axes | None" = None) -> "Figure":
        """The frequencies of the `n_columns` most stable columns, against the threshold."""
        require_count("n_columns", n_columns, 1)
        top = self.frequencies.sort_values(ascending=False, kind="stable").iloc[:n_columns][::-1]
        figure, ax = panel(ax, height=1.4 + 0.2 * len(top))
        colors = [MAIN if value >= self.threshold else MUTED for value in top]
        ax.barh(range(len(top)), top.to_numpy(), color=colors)
        ax.set_yticks(range(len(top)), [literal(name) for name in top.index])
        ax.axvline(self.threshold, color=ACCENT, linestyle="--", linewidth=1)
        ax.set(xlim=(0, 1), xlabel="selection frequency")
        bound = f"Expected false selections beyond the line: at most {self.error_bound:.2f}"
        ax.set_title(bound, fontsize="medium")
        return figure


def stability_selection(
    design: Design,
    settings: Settings,
    *,
    n_subsamples: int,
    threshold: float,
    group: str | None,
    seed: int,
    n_jobs: int | None,
    progress: bool,
) -> StabilitySelection:
    require_count("n_subsamples", n_subsamples, 1)
    if threshold != 1:
        require_between("threshold", threshold, 0.5, 1)
    limit = settings.max_selected
    if limit is None:
        limit = max(int(math.sqrt((2 * threshold - 1) * design.is_penalized.sum())), 1)
    outcomes = run_tasks(
        partial(_first_to_enter, design, settings, limit),
        random_halves(design, group, n_subsamples, seed),
        n_jobs=n_jobs,
        label="Subsamples",
        progress=progress,
    )
    warn_of_failures([converged for _, converged in outcomes], "subsamples")
    entered = np.concatenate([columns for columns, _ in outcomes])
    counts = np.bincount(entered, minlength=len(design.names))
    frequencies = pd.Series(counts / n_subsamples, index=design.names, name="frequency")
    return StabilitySelection(frequencies[design.is_penalized], threshold, limit)


def _first_to_enter(
    design: Design, settings: Settings, limit: int, half: np.ndarray
) -> tuple[np.ndarray, bool]:
    """The first `limit` columns along the path; within a step, the largest go first."""
    prepared = Prepared(design.take(np.flatnonzero(half)), settings.penalty)
    tracer, entered = PathTracer(prepared.problem), np.empty(0, dtype=np.int64)
    converged = tracer.null.converged
    for point in tracer.follow(islice(tracer.grid(settings.n_steps), settings.n_steps)):
        by_size = point.columns[np.argsort(-np.abs(point.coef), kind="stable")]
        entered = np.concatenate([entered, by_size[~np.isin(by_size, entered)]])
        converged &= point.converged
        if len(entered) >= limit or point.collapsed or tracer.is_past_cut(point):
            break
    return entered[:limit], converged
