"""Charts of the leading columns or effects."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from penmixed.errors import counted
from penmixed.report.canvas import ACCENT, MAIN, MUTED, literal, panel, spread_apart

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

OUTCOMES = {
    "bic": "does not improve the BIC enough",
    "joint fit": "no variance beside the others",
    "pruning": "not needed beside the others",
}


def frequencies(
    top: pd.Series, threshold: float, error_bound: float, ax: "Axes | None"
) -> "Figure":
    figure, ax = panel(ax, height=1.4 + 0.2 * len(top))
    colors = [MAIN if value >= threshold else MUTED for value in top]
    ax.barh(range(len(top)), top.to_numpy(), color=colors)
    ax.set_yticks(range(len(top)), [literal(name) for name in top.index])
    ax.axvline(threshold, color=ACCENT, linestyle="--", linewidth=1)
    ax.set(xlim=(0, 1), xlabel="selection frequency")
    bound = f"Expected false selections beyond the line: at most {error_bound:.2f}"
    ax.set_title(bound, fontsize="medium")
    return figure


def variances(top: pd.DataFrame, kappa: float, ax: "Axes | None") -> "Figure":
    figure, ax = panel(ax, height=1.4 + 0.2 * len(top))
    kept = (top["fell_at"] == "kept").to_numpy()
    bars = ax.barh(range(len(top)), top["variance"], color=np.where(kept, MAIN, MUTED).tolist())
    outcomes = top["fell_at"].replace(OUTCOMES | {"variance": ""})
    ax.bar_label(bars, outcomes.tolist(), padding=3, fontsize="small")
    ax.set_yticks(range(len(top)), [literal(name) for name in top.index])
    ax.axvline(kappa, color=ACCENT, linestyle="--", linewidth=1, label=f"threshold {kappa:g}")
    ax.margins(x=0.4, y=0.02)
    ax.set_xlabel("variance as the only random effect, on the standardised covariate")
    ax.legend(loc="lower right")
    return figure


def slopes(table: pd.DataFrame, ax: "Axes | None") -> "Figure":
    """`table` is indexed by factor and column, and has `gain`, `price` and `chosen`."""
    table, places = table[::-1], np.arange(len(table))
    figure, ax = panel(ax, height=1.8 + 0.25 * len(table))
    for is_chosen, color, label in [(True, MAIN, "chosen"), (False, MUTED, "not chosen")]:
        if (own := table["chosen"].to_numpy() == is_chosen).any():
            ax.barh(places[own], table["gain"][own].clip(upper=1e9), color=color, label=label)
    ax.plot(table["price"], places, "|", color=ACCENT, markersize=14, mew=2, label="price")
    ax.set_yticks(places, [literal(f"{column} | {factor}") for factor, column in table.index])
    if table["gain"].max() > 20 * table["price"].max():
        ax.set_xscale("symlog", linthresh=10)
    ax.set(xlabel="gain in twice the log-likelihood", title="Evidence for random slopes")
    ax.legend(loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False)
    return figure


def probabilities(table: pd.DataFrame, n_labels: int, ax: "Axes | None") -> "Figure":
    """`table` has a row per column: its `probability`, and the number of its `set` or 0."""
    figure, ax = panel(ax, width=7.6)
    heights, sets = table["probability"].to_numpy(), table["set"].to_numpy()
    shown = np.flatnonzero((heights > 0.002) & (sets == 0))
    ax.vlines(shown, 0, heights[shown], color=MUTED, linewidth=0.6)
    ax.plot(shown, heights[shown], "o", color=MUTED, markersize=2.5)
    for number in range(1, sets.max() + 1):
        own, color = (
            np.flatnonzero(sets == number),
            f"C{(0, 1, 2, 3, 4, 5, 6, 8, 9)[(number - 1) % 9]}",
        )
        label = f"set {number}: {counted(len(own), 'column')}" if number <= 14 else None
        ax.vlines(own, 0, heights[own], color=color, linewidth=1)
        ax.plot(
            own, heights[own], "osD"[(number - 1) // 9 % 3], color=color, markersize=5, label=label
        )
    named = np.sort(np.argsort(-heights, kind="stable")[: min(n_labels, (heights >= 0.1).sum())])
    places = spread_apart((named + 0.5) / len(table), gap=0.035)
    for j, place in zip(named, places, strict=True):
        ax.annotate(
            literal(table.index[j], 16),
            xy=(j, heights[j]),
            xytext=(place, 1.04),
            textcoords="axes fraction",
            rotation=90,
            fontsize="small",
            ha="center",
            va="bottom",
            arrowprops={
                "arrowstyle": "-",
                "color": MUTED,
                "lw": 0.5,
                "ls": ":",
                "relpos": (0.5, 0),
            },
        )
    margin = 0.5 + len(table) / 100
    ax.set(xlim=(-margin, len(table) - 1 + margin), ylim=(0, 1.04))
    ax.set(xlabel="penalised column, by position", ylabel="probability of being in the model")
    ax.locator_params(axis="x", integer=True)
    if sets.any():
        ax.legend(loc="upper left", bbox_to_anchor=(1.01, 1), fontsize="small", frameon=False)
    return figure
