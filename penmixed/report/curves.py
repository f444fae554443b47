"""The plot of a fit against one predictor."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from penmixed.report.canvas import ACCENT, MAIN, MUTED, literal, log_ticks, panel
from penmixed.report.records import CurvesRecord

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MAX_LINES, _MAX_POINTS = 100, 5_000


def fit_against(record: CurvesRecord, ax: "Axes | None") -> "Figure":
    figure, ax = panel(ax)
    table = record.table.sort_values("x", kind="stable")
    shown = table.iloc[:: 1 + len(table) // _MAX_POINTS]
    label = "data, other columns at their means" if record.adjusted else "data"
    if shown["data"].notna().any():
        ax.plot(shown["x"], shown["data"], "o", color=MUTED, markersize=3, alpha=0.7, label=label)
    else:
        ax.set_yscale("log")
    if record.factor is not None:
        count = table["group"].max() + 1
        drawn = np.linspace(0, count - 1, min(count, _MAX_LINES)).astype(int)
        label = f"{len(drawn)} groups of {literal(record.factor)}"
        for k, (_, rows) in enumerate(table[table["group"].isin(drawn)].groupby("group")):
            marker = "" if rows["x"].nunique() > 1 else "_"
            style = {"color": MAIN, "linewidth": 0.7, "alpha": 0.6, "marker": marker}
            ax.plot(rows["x"], rows["fitted"], label=None if k else label)[0].set(**style)
    ax.plot(shown["x"], shown["population"], color=ACCENT, linewidth=2.2, label="population")
    ax.set(xlabel=literal(record.predictor), ylabel=literal(record.response, 40))
    ax.legend(fontsize="small")
    return figure


def fit_by_level(
    lines: pd.DataFrame,
    rows: pd.DataFrame | None,
    response: str,
    is_adjusted: bool,
    ax: "Axes | None",
) -> "Figure":
    """`lines` has marginal means by level and x. Without `rows` they are relative hazards."""
    figure, ax = panel(ax, width=7.2)
    shown = None if rows is None else rows.iloc[:: 1 + len(rows) // _MAX_POINTS]
    for k, level in enumerate(lines.index.unique(0)):
        own, color = lines.xs(level), f"C{k}"
        if shown is not None:
            data = shown[shown["level"] == level]
            ax.plot(data["x"], data["data"], "o", color=color, markersize=3, alpha=0.4, mew=0)
        ax.fill_between(own.index, own["lower"], own["upper"], color=color, alpha=0.2, linewidth=0)
        label = literal(f"{level:g}" if isinstance(level, float) else level)
        ax.plot(own.index, own["mean"], color=color, linewidth=2, label=label)
    if rows is None:
        ax.set_yscale("log")
        log_ticks(ax.yaxis, *ax.get_ylim())
    by, x = lines.index.names
    ax.set(xlabel=literal(x), ylabel=literal(response, 40))
    if is_adjusted:
        ax.set_title("Other predictors are held equal, for the data too", fontsize="medium")
    ax.legend(title=literal(by), loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False)
    return figure
