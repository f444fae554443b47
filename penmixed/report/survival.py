"""Survival curves."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from penmixed.report.canvas import MAIN, literal, panel

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MAX_NAMED, _MAX_LINES = 10, 200


def survival_curves(curves: pd.DataFrame, ax: "Axes | None") -> "Figure":
    """`curves` is rows × times."""
    figure, ax = panel(ax)
    shown = curves.iloc[:: 1 + (len(curves) - 1) // _MAX_LINES]
    times = np.append(0.0, shown.columns.to_numpy(dtype=float))
    is_named = len(shown) <= _MAX_NAMED
    for name, values in zip(shown.index, shown.to_numpy(), strict=True):
        [line] = ax.step(times, np.append(1.0, values), where="post", label=literal(name))
        if not is_named:
            line.set(color=MAIN, linewidth=0.6, alpha=0.35)
    if is_named:
        title = "row" if shown.index.name is None else literal(shown.index.name)
        ax.legend(fontsize="small", title=title)
    elif len(shown) < len(curves):
        ax.set_title(f"{len(shown)} of {len(curves):,} rows", fontsize="medium")
    ax.set(xlabel="time", ylabel="probability of no event yet", xlim=(0, None), ylim=(-0.02, 1.02))
    return figure
