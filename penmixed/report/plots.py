"""The plots of a fit."""

import math
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from penmixed.errors import InputError, require_count, suggestion
from penmixed.report.canvas import ACCENT, MAIN, MUTED, literal, new_figure, panel, spread_apart
from penmixed.report.records import EffectsRecord, PathRecord

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.figure import Figure

_MAX_NAMED_LEVELS = 40
_MAX_NAMED = 5
_MAX_DRAWN = 2_000
_AXIS_LABELS = {
    "mu": "strength of the penalty, {}",
    "step": "step ({} turns back along this path)",
    "terms": "selected terms",
    "n_selected": "selected columns",
}


def _plain_log_ticks(axis: "Axis", ratio: float) -> None:
    labelled = "23456789" if ratio < 4 else "25" if ratio < 500 else ""
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter(lambda x, _: f"{x:g}" if f"{x:e}"[0] in labelled else "")


def _path_axis(record: PathRecord, ax: "Axes") -> pd.DataFrame:
    """Models grow to the right, sizes along the top. Returns the path in that order, with `x`."""
    path = record.table.assign(x=record.table.get(record.axis, record.table.index))
    path = path.sort_values("x", ascending=record.axis != "mu", kind="stable")
    where = x = path["x"].to_numpy()
    if record.axis == "mu":
        where = -np.log(x) if x[-1] > 0 else -x
        if x[-1] > 0:
            ax.set_xscale("log")
            _plain_log_ticks(ax.xaxis, x[0] / x[-1])
        if not ax.xaxis_inverted():
            ax.invert_xaxis()
    else:
        ax.locator_params(axis="x", integer=True)
    ax.set_xlabel(_AXIS_LABELS[record.axis].format(record.parameter))
    ax.axvline(path["x"][record.step], color=ACCENT, linestyle="--", linewidth=1)
    if record.axis != "n_selected":
        ticks = [0]
        for k in range(1, len(x)):
            if where[k] - where[ticks[-1]] > (where[-1] - where[0]) / 12:
                ticks.append(k)
        top = ax.secondary_xaxis("top")
        top.set_xticks(x[ticks], [str(size) for size in path["n_selected"].to_numpy()[ticks]])
        top.minorticks_off()
        top.set_xlabel("selected columns")
    return path


def criterion_path(record: PathRecord, ax: "Axes | None") -> "Figure":
    figure, ax = panel(ax)
    path, name = _path_axis(record, ax), record.criterion
    ax.plot(path["x"], path[name], "o-", color=MAIN, markersize=3, linewidth=1.2)
    if name == "cv":
        ax.errorbar(path["x"], path["cv"], path["cv_se"], fmt="none", ecolor=MUTED, linewidth=0.8)
        if path["cv"].max() > 10 * path["cv"].min() > 0:
            ax.set_yscale("log")
            _plain_log_ticks(ax.yaxis, path["cv"].max() / path["cv"].min())
    if len(failed := path[~path["converged"]]):
        ax.plot(failed["x"], failed[name], "x", color="black", label="not converged")
    here = path.loc[record.step]
    role = "chosen" if record.step == record.chosen else f"step {record.step}"
    penalty = f"λ = {here['lam']:.4g}, " if record.axis in ("mu", "step") else ""
    label = f"{role}: {penalty}{here['n_selected']} selected"
    ax.plot(here["x"], here[name], "o", color=ACCENT, markersize=8, label=label)
    ax.set_ylabel(f"cross-validated {record.loss}" if name == "cv" else name.upper())
    ax.legend(framealpha=0.95)
    return figure


def coefficient_path(
    record: PathRecord, coefficients: pd.DataFrame, n_labels: int, ax: "Axes | None"
) -> "Figure":
    require_count("n_labels", n_labels, 0)
    figure, ax = panel(ax, width=7.2)
    path = _path_axis(record, ax)
    names, values = coefficients.columns, coefficients.loc[path.index].to_numpy()
    here = np.abs(values[path.index.get_loc(record.step)])
    ranking = np.lexsort([-np.abs(values).max(axis=0), -here])
    # Only selected columns earn a name, unless there are none.
    main = ranking[: min(n_labels, np.count_nonzero(here) or n_labels)]
    ax.axhline(0, color="black", linewidth=0.6)
    if len(rest := np.setdiff1d(ranking, main)):
        ax.plot(path["x"], values[:, rest], color=MUTED, linewidth=0.7, alpha=0.7)
    marker = "o" if len(path) < 10 else ""
    lines = [ax.plot(path["x"], values[:, j], linewidth=1.6, marker=marker)[0] for j in main]
    low, high = ax.get_ylim()
    heights = spread_apart((values[-1, main] - low) / (high - low))
    for j, line, height in zip(main, lines, heights, strict=True):
        ax.annotate(
            literal(names[j]),
            xy=(path["x"].iloc[-1], values[-1, j]),
            xytext=(1.03, height),
            textcoords="axes fraction",
            color=line.get_color(),
            fontsize="small",
            va="center",
            arrowprops={
                "arrowstyle": "-",
                "color": line.get_color(),
                "lw": 0.5,
                "relpos": (0, 0.5),
            },
        )
    ax.set_ylabel("coefficient × standard deviation of its column")
    return figure


def caterpillars(
    effects: dict[str, EffectsRecord], factor: str | None, quantile: float, ax: "Axes | None"
) -> "Figure":
    tables = {name: record.values for name, record in effects.items()}
    if not tables:
        raise InputError("The model has no random effects to plot. Add a term such as (1 | group).")
    if factor is not None and factor not in tables:
        raise InputError(f"{factor!r} is not a grouping factor. {suggestion(str(factor), tables)}")
    names = list(tables) if factor is None else [factor]
    panels = [(name, k) for name in names for k in range(tables[name].shape[1])]
    if ax is not None and len(panels) > 1:
        raise InputError(f"`ax` holds one panel, but this plot has {len(panels)}. Leave `ax` out.")
    named = [len(tables[name]) for name in names if len(tables[name]) <= _MAX_NAMED_LEVELS]
    height, n_columns = max(3.4, 1.2 + 0.15 * max(named, default=0)), min(len(panels), 3)
    n_rows = math.ceil(len(panels) / n_columns)
    figure = new_figure(1.4 + 3 * n_columns, height * n_rows) if ax is None else panel(ax)[0]
    for position, (name, k) in enumerate(panels, 1):
        table = tables[name]
        # All of a factor's panels share the order of its first effect, as in lme4.
        order = table.iloc[:, 0].to_numpy().argsort(kind="stable")
        if len(order) > _MAX_NAMED_LEVELS:
            order = table.iloc[:, k].to_numpy().argsort(kind="stable")
        margins = quantile * effects[name].deviations[order, k]
        target = ax or figure.add_subplot(n_rows, n_columns, position)
        _caterpillar(target, table.iloc[order, k], margins, name)
    return figure


def _caterpillar(ax: "Axes", effects: pd.Series, margins: np.ndarray, factor: str) -> None:
    ranks, few = _thinned(len(effects)), len(effects) <= _MAX_NAMED_LEVELS
    values, margins = effects.to_numpy()[ranks], margins[ranks]
    ax.hlines(ranks, values - margins, values + margins, color=MUTED, linewidth=1.2 if few else 0.4)
    ax.plot(values, ranks, "o", color=MAIN, markersize=4 if few else 1.5)
    ax.axvline(0, color="black", linewidth=0.6)
    if few:
        ax.set_yticks(ranks, [literal(level, 20) for level in effects.index], fontsize="small")
    ax.set_ylabel(literal(factor) if few else f"{literal(factor)}, by rank")
    ax.set_xlabel(literal(effects.name))


def _thinned(count: int) -> np.ndarray:
    """Ranks to draw: every one in the tails, and an even sample between."""
    ranks = np.arange(count)
    return ranks[(np.minimum(ranks, ranks[::-1]) < 100) | (ranks % (1 + count // _MAX_DRAWN) == 0)]


def diagnostics(
    fitted: np.ndarray,
    scaled: np.ndarray,
    kind: str,
    against: str = "fitted value",
    lagged: pd.DataFrame | None = None,
    marked: pd.Series | None = None,
    nu: float | None = None,
) -> "Figure":
    """`marked` has the positions of outliers by their labels, worst first."""
    from scipy.special import ndtri, stdtrit

    quantile = ndtri if nu is None else partial(stdtrit, nu)

    count = 2 if lagged is None else 3
    figure, n = new_figure(1.4 + 3.6 * count, 3.9), len(scaled)
    left, right = figure.add_subplot(1, count, 1), figure.add_subplot(1, count, 2)
    if lagged is not None:
        _autocorrelations(figure.add_subplot(1, count, 3), lagged)
    size, opacity = (4, 0.7) if n <= _MAX_DRAWN else (1.5, 0.25)
    style = {"color": MAIN, "markersize": size, "alpha": opacity, "markeredgewidth": 0}
    left.plot(fitted, scaled, "o", rasterized=n > _MAX_DRAWN)[0].set(**style)
    left.axhline(0, color="black", linewidth=0.6)
    left.set(xlabel=against, ylabel=kind, title="Residuals")

    ranks = _thinned(n)
    normal = quantile((ranks + 0.5) / n)
    right.plot(normal, np.sort(scaled)[ranks], "o", color=MAIN, markersize=4, markeredgewidth=0)
    first, third = np.quantile(scaled, [0.25, 0.75])
    line = (first + third) / 2 + normal[[0, -1]] * (third - first) / (2 * quantile(0.75))
    right.plot(normal[[0, -1]], line, color=ACCENT, linewidth=1)
    if nu is None:
        right.set(xlabel="normal quantile", ylabel=kind, title="Normal QQ plot")
    else:
        right.set(xlabel=f"quantile of t, ν = {nu:.3g}", ylabel=kind, title="Student QQ plot")
    if marked is not None and len(marked):
        rows, ring = marked.to_numpy(), {"color": ACCENT, "markersize": 7, "fillstyle": "none"}
        left.plot(fitted[rows], scaled[rows], "o", label="discounted")[0].set(**ring)
        places = (np.searchsorted(np.sort(scaled), scaled[rows]) + 0.5) / n
        right.plot(quantile(places), scaled[rows], "o")[0].set(**ring)
        _name_points(left, fitted, scaled, marked.iloc[:_MAX_NAMED])
        left.margins(x=0.1)
        left.set_title("Residuals, discounted ones ringed")
    return figure


def _name_points(ax: "Axes", x: np.ndarray, y: np.ndarray, rows: pd.Series) -> None:
    """But none so near an earlier one that their labels would overlap."""
    named: list[int] = []
    for label, row in rows.items():
        near = (abs(x[named] - x[row]) < np.ptp(x) / 4) & (abs(y[named] - y[row]) < np.ptp(y) / 20)
        if not near.any():
            named.append(row)
            ax.annotate(str(label), (x[row], y[row]), (6, -3), textcoords="offset points", size=8)


def _autocorrelations(ax: "Axes", lagged: pd.DataFrame) -> None:
    lags, band = lagged.index.to_numpy(), 1.96 / np.sqrt(lagged["pairs"].to_numpy())
    kinds = lagged.drop(columns=["pairs", "expected"])
    label = f"range by chance, {kinds.columns[-1]}"
    ax.bar(lags, 2 * band, 1.0, lagged["expected"] - band, color=MUTED, alpha=0.25, label=label)
    ax.use_sticky_edges = False  # or the axis would end at the band's lower edge
    for k, (name, color) in enumerate(zip(kinds, (MAIN, ACCENT), strict=False)):
        shift = 0.3 * (k - (kinds.shape[1] - 1) / 2)
        ax.bar(lags + shift, kinds[name], 0.28, color=color, label=name)
    ax.axhline(0, color="black", linewidth=0.6)
    ax.set(
        xlabel="rows apart, within a group",
        ylabel="correlation",
        title="Autocorrelation",
        xticks=lags,
    )
    ax.legend(fontsize="small")
