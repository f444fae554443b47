"""What all plots share: figures, colours and literal labels."""

from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MAIN, ACCENT, MUTED = "#1f6fb2", "#c8451f", "#9aa0a6"


def literal(name: Any, limit: int = 28) -> str:
    """A name as text: matplotlib would read $...$ as mathematics."""
    text = str(name)
    return (text if len(text) <= limit else text[: limit - 1] + "…").replace("$", r"\$")


def new_figure(width: float, height: float) -> "Figure":
    """Known to pyplot, so that plt.show() works, yet shown only once in a notebook."""
    import matplotlib.pyplot as plt

    figure = plt.figure(figsize=(width, height), layout="constrained")
    if "inline" in plt.get_backend():
        _skip_at_end_of_cell_if_displayed(figure)
    return figure


def _skip_at_end_of_cell_if_displayed(figure: "Figure") -> None:
    """The inline back end shows open figures after a cell, on top of the cell's own value."""
    import matplotlib.pyplot as plt

    def close_on_display() -> None:
        plt.close(figure)

    # IPython calls this hook when it displays the figure; None leaves the PNG to be shown.
    vars(figure)["_repr_html_"] = close_on_display


def panel(ax: "Axes | None", width: float = 6.4, height: float = 4.2) -> "tuple[Figure, Axes]":
    if ax is None:
        ax = new_figure(width, height).add_subplot()
    figure: Any = ax.figure
    while figure.figure is not figure:  # a subfigure
        figure = figure.figure
    return figure, ax


def spread_apart(heights: np.ndarray, gap: float = 0.055) -> np.ndarray:
    """Positions in [0, 1] near `heights`, a line of text apart."""
    order, gap = heights.argsort(), min(gap, 1 / max(len(heights), 1))
    offsets = gap * np.arange(len(heights))
    slack = heights[order] - offsets
    pushed_up, pushed_down = np.maximum.accumulate(slack), np.minimum.accumulate(slack[::-1])[::-1]
    placed = np.clip((pushed_up + pushed_down) / 2, 0.01, 0.99 - offsets.max(initial=0)) + offsets
    return placed[order.argsort()]


def log_ticks(axis: Any, low: float, high: float) -> None:
    """Plain numbers, as ratios are read."""
    from matplotlib import ticker

    if high / low < 4:
        axis.set_major_locator(ticker.MaxNLocator(8, steps=[1, 2, 5, 10]))
    elif high / low < 1000:
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
    axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    axis.set_minor_locator(ticker.NullLocator())
