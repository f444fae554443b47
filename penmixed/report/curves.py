"""The plot of a fit against one predictor."""

from typing import TYPE_CHECKING

import numpy as np

from penmixed.report.canvas import ACCENT, MAIN, MUTED, literal, panel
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
    ax.set(xlabel=literal(record.predictor), ylabel=literal(record.response))
    ax.legend(fontsize="small")
    return figure
