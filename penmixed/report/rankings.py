"""Bar charts of the leading columns or effects."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from penmixed.report.canvas import ACCENT, MAIN, MUTED, literal, panel

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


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
    outcomes = top["fell_at"].replace({"variance": "", "bic": "BIC"})
    ax.bar_label(bars, outcomes.tolist(), padding=3, fontsize="small")
    ax.set_yticks(range(len(top)), [literal(name) for name in top.index])
    ax.axvline(kappa, color=ACCENT, linestyle="--", linewidth=1, label=f"κ = {kappa:g}")
    ax.margins(x=0.15, y=0.02)
    ax.set_xlabel("variance as the only random effect, on the standardised covariate")
    ax.legend(loc="lower right")
    return figure
