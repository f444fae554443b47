"""Estimates with their intervals, one to a line, so that long names stay readable."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from penmixed.report.canvas import MAIN, MUTED, literal, log_ticks, panel

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MAX_LINES, _NAME_LENGTH = 80, 48
_MAX_LOG_RATIO = 30.0  # under separation an interval is far longer


def _name(label: Any, length: int = _NAME_LENGTH) -> str:
    """Long names mostly differ at their ends, so the middle gives way."""
    parts = label if isinstance(label, tuple) else (label,)
    text = ", ".join(f"{part:.4g}" if isinstance(part, float) else str(part) for part in parts)
    half = length // 2
    return literal(text if len(text) <= length else f"{text[: half - 1]}…{text[-half:]}", length)


def _lines(labels: pd.Index, per_line: float, ax: "Axes | None") -> "tuple[Figure, Axes]":
    for length in (_NAME_LENGTH, 2 * _NAME_LENGTH, 4 * _NAME_LENGTH):
        if len(set(names := [_name(label, length) for label in labels])) == len(names):
            break
    width = 5.2 + 0.075 * max(map(len, names), default=0)
    figure, ax = panel(ax, width, max(1.1 + per_line * len(names), 2.0))
    ax.set_yticks(range(len(names)), names, fontsize="small" if len(names) > 20 else None)
    ax.set_ylim(max(len(names), 1) - 0.5, -0.5)
    return figure, ax


def _draw(
    ax: "Axes", table: pd.DataFrame, places: np.ndarray, color: str, label: Any = None
) -> None:
    ax.hlines(places, table["lower"], table["upper"], color=color, linewidth=1.4)
    ax.plot(table.iloc[:, 0], places, "o", color=color, markersize=4.5, label=label)


def _with_interval(label: str, table: pd.DataFrame, level: float) -> str:
    return f"{label} ({100 * level:g}% interval)" if table["lower"].notna().any() else label


def forest(
    table: pd.DataFrame,
    spreads: np.ndarray,
    standardized: bool,
    ratio: str | None,
    level: float,
    ax: "Axes | None",
) -> "Figure":
    """`table` has `coef`, `lower` and `upper`. Of very many columns, the strongest are shown."""
    count, strongest = len(table), np.argsort(-np.abs(table["coef"].to_numpy() * spreads))
    table = (table.mul(spreads, axis=0) if standardized else table).iloc[strongest[:_MAX_LINES]]
    table = table.sort_values("coef", ascending=False, kind="stable")
    figure, ax = _lines(table.index, 0.19 if count > 20 else 0.3, ax)
    ax.axvline(1 if ratio else 0, color=MUTED, linewidth=1)
    ax.grid(axis="y", color="#eeeeee")
    ax.set_axisbelow(True)
    shown = np.exp(table.clip(-_MAX_LOG_RATIO, _MAX_LOG_RATIO)) if ratio else table
    _draw(ax, shown, np.arange(len(table)), MAIN)
    if ratio:
        ax.set_xscale("log")
        log_ticks(ax.xaxis, *ax.get_xlim())
    label = (ratio or "coefficient") + " per standard deviation" * standardized
    ax.set_xlabel(_with_interval(label, table, level))
    if count > len(table) or not count:
        text = f"The {len(table)} strongest of {count:,} columns" if count else "No columns"
        ax.set_title(text, fontsize="medium")
    return figure


def means(table: pd.DataFrame, response: str, level: float, ax: "Axes | None") -> "Figure":
    index, last = table.index, table.index.nlevels - 1
    colours = index.unique(last) if last and len(index.unique(last)) <= 10 else [None]
    lines = index if colours[0] is None else index.droplevel(last).unique()
    figure, ax = _lines(lines, 0.14 + 0.14 * len(colours), ax)
    for k, colour in enumerate(colours):
        places = np.arange(len(lines)) + 0.7 * (k - (len(colours) - 1) / 2) / len(colours)
        _draw(ax, table.iloc[k :: len(colours)], places, f"C{k}" if last else MAIN, _name(colour))
    if colours[0] is not None:
        ax.legend(
            title=literal(index.names[last]),
            loc="upper left",
            bbox_to_anchor=(1.01, 1),
            frameon=False,
        )
    ax.set_ylabel(literal(", ".join(lines.names)))
    ax.set_xlabel(_with_interval(literal(response, 40), table, level))
    return figure
