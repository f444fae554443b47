"""Held-out predictions against what was observed."""

from typing import TYPE_CHECKING

import numpy as np

from penmixed.report.canvas import ACCENT, MAIN, literal, new_figure
from penmixed.report.records import HeldOutRecord

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MAX_POINTS, _BINS, _ROWS_PER_BIN = 5_000, 10, 15


def held_out(records: list[HeldOutRecord], response: str, *, is_binned: bool) -> "Figure":
    figure = new_figure(0.4 + 3.8 * len(records), 4.0)
    axes = figure.subplots(1, len(records), sharex=True, sharey=True, squeeze=False)[0]
    for ax, record in zip(axes, records, strict=True):
        if is_binned:
            _calibration(ax, record)
        else:
            every = slice(None, None, 1 + len(record.observed) // _MAX_POINTS)
            style = {"color": MAIN, "markersize": 3.5, "alpha": 0.6, "markeredgewidth": 0}
            ax.plot(record.expected[every], record.observed[every], "o")[0].set(**style)
        ax.set(title=record.title, xlabel="predicted while held out")
    low, high = np.sort([*axes[0].get_xlim(), *axes[0].get_ylim()])[[0, -1]]
    for ax in axes:
        ax.plot([low, high], [low, high], color=ACCENT, linewidth=1, zorder=1)
        ax.set(xlim=(low, high), ylim=(low, high))
    axes[0].set_ylabel(f"observed {'mean of ' * is_binned}{literal(response)}")
    return figure


def _calibration(ax: "Axes", record: HeldOutRecord) -> None:
    """Rows of similar scores are averaged. The bars are two standard errors long each way."""
    count = min(max(len(record.scores) // _ROWS_PER_BIN, 2), _BINS)
    for rows in np.array_split(record.scores.argsort(kind="stable"), count):
        w = record.weights[rows] / record.weights[rows].sum()
        errors = record.observed[rows] - record.expected[rows]
        margin = 2 * np.linalg.norm(w * (errors - w @ errors))
        ax.errorbar(
            w @ record.expected[rows], w @ record.observed[rows], margin, fmt="o", color=MAIN
        )
