"""The pattern of gaps in a table."""

from typing import TYPE_CHECKING

import numpy as np

from penmixed.report.canvas import ACCENT, MAIN, literal, panel
from penmixed.report.records import GapsRecord

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MAX_TILES = 250  # along a side, so that each has a pixel of its own
_MAX_NAMES = 40


def _pooled(values: np.ndarray, axis: int) -> np.ndarray:
    """Means of neighbours, where there are too many to show."""
    starts = np.arange(0, values.shape[axis], -(-values.shape[axis] // _MAX_TILES))
    sizes = np.diff(starts, append=values.shape[axis])
    return np.add.reduceat(values, starts, axis, np.float32) / np.expand_dims(sizes, 1 - axis)


def pattern(gaps: GapsRecord, ax: "Axes | None") -> "Figure":
    from matplotlib.colors import LinearSegmentedColormap
    from matplotlib.ticker import MaxNLocator, PercentFormatter

    figure, ax = panel(ax, 8, 5)
    width, height = gaps.is_gap.shape
    if not gaps.is_gap.any():
        ax.text(0.5, 0.5, "No gaps in the predictors", ha="center", transform=ax.transAxes)
        ax.set_axis_off()
        return figure
    tiles = _pooled(_pooled(gaps.is_gap, 1), 0).T
    image = ax.imshow(
        tiles,
        LinearSegmentedColormap.from_list("gaps", ["white", MAIN]),
        vmin=0,
        aspect="auto",
        interpolation="nearest",
        extent=(-0.5, width - 0.5, height + 0.5, 0.5),
    )
    if tiles.size < gaps.is_gap.size:
        figure.colorbar(image, ax=ax, format=PercentFormatter(1, 0), label="missing, by tile")
    ax.yaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set_ylabel("row" if gaps.factor is None else f"row, in the order of {literal(gaps.factor)}")
    shares, named = gaps.is_gap.mean(axis=1), list(range(width))
    if width > _MAX_NAMES:
        # The model's columns first, then those with most gaps, as far as the names have room.
        named = []
        for j in np.lexsort((-shares, ~gaps.is_used)).tolist():
            if (gaps.is_used[j] or shares[j]) and all(abs(j - k) >= width / 45 for k in named):
                named.append(j)
    labels = [f"{literal(gaps.names[j], 20)} ({shares[j]:.0%})" for j in named]
    ax.set_xticks(named, labels, rotation=90, fontsize="x-small")
    for j, label in zip(named, ax.get_xticklabels(), strict=True):
        if gaps.is_used[j]:
            label.set(color=ACCENT, fontweight="bold")
    ax.set_xlabel("predictor, with its share of gaps; in bold if it is in the model")
    ax.set_title(f"{shares.mean():.1%} of {height:,} rows × {width:,} predictors are gaps")
    return figure
