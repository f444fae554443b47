"""The functions that a formula knows without the caller: formulaic's, and R's everyday ones."""

from collections.abc import Callable
from functools import cache, partial, reduce
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from penmixed.formula import factors, splines, survival, vectors
from penmixed.formula.factors import Categorized
from penmixed.tables.labels import exact_positions


def remembering(function: Callable[..., Any]) -> Callable[..., Any]:
    """It gets a `_state`, as formulaic's transforms do, but sees all rows, as in R."""
    function.remembers = True  # type: ignore[attr-defined]
    return function


def _floats(values: Any) -> Any:
    if isinstance(values, pd.Series):
        return pd.Series(values.to_numpy(dtype=float, na_value=np.nan), values.index)
    return np.asarray(values, dtype=float)


def _ifelse(condition: Any, yes: Any, no: Any) -> Any:
    truth = np.asarray(_floats(condition))
    if truth.ndim == 0:
        return yes if truth else no
    branches = [np.asarray(branch) for branch in (yes, no)]
    if any(branch.dtype.kind in "USO" for branch in branches):
        branches = [branch.astype(object) for branch in branches]
    chosen = pd.Series(np.where(truth != 0, *branches), getattr(condition, "index", None))
    return chosen.mask(np.isnan(truth))


@remembering
def _as_numeric(values: Any, *, _state: dict[str, Any]) -> Any:
    """As in R, a factor gives the numbers of its levels, and a date its days since 1970."""
    if isinstance(values, Categorized):
        wanted, values = values, pd.Series(values.values)
        levels = _state.get("levels") or factors.ordered_levels(wanted, "as.numeric")
    elif not isinstance(values, pd.Series):
        return _floats(values)
    elif isinstance(values.dtype, pd.CategoricalDtype):
        levels = values.cat.categories.tolist()
    elif values.dtype.kind in "mM":
        origin = pd.Timestamp(0, tz=values.dt.tz) if values.dtype.kind == "M" else pd.Timedelta(0)
        return _floats((values - origin) / pd.Timedelta(days=1))
    else:
        return _floats(pd.to_numeric(values, errors="coerce"))
    known = pd.Index(_state.setdefault("levels", [str(level) for level in levels]), dtype=object)
    codes = exact_positions(known, pd.Index([str(value) for value in values], dtype=object))
    if (codes < 0).any():  # the level 1, where the column has 1.0
        spelled = exact_positions(known, pd.Index(map(vectors.as_text, values), dtype=object))
        codes = np.where(codes < 0, spelled, codes)
    return pd.Series(np.where(codes < 0, np.nan, codes + 1.0), values.index)


@remembering
def _as_integer(values: Any, *, _state: dict[str, Any]) -> Any:
    return np.trunc(_as_numeric(values, _state=_state))


@remembering
def _cut(
    x: Any,
    breaks: Any,
    labels: Any = None,
    include_lowest: bool = False,
    right: bool = True,
    *,
    _state: dict[str, Any],
) -> Any:
    values = np.asarray(_floats(x))
    if np.ndim(breaks) == 0:
        low, high = np.nanmin(values), np.nanmax(values)
        breaks = np.linspace(low, high, int(breaks) + 1)
        breaks[[0, -1]] += np.array([-1, 1]) * (high - low) / 1000
    edges = np.array(_state.setdefault("breaks", np.sort(np.asarray(breaks, float)).tolist()))
    if len(edges) < 2 or not (np.diff(edges) > 0).all():
        raise ValueError("the breaks must be at least two, and distinct")
    codes = np.searchsorted(edges, values, side="left" if right else "right") - 1
    codes[codes == len(edges) - 1] = -1
    if include_lowest:
        codes[values == edges[0 if right else -1]] = 0 if right else len(edges) - 2
    if labels is False:
        return pd.Series(np.where(codes < 0, np.nan, codes + 1.0), getattr(x, "index", None))
    if labels is None:
        labels = _interval_labels(edges, include_lowest, right)
    return pd.Series(pd.Categorical.from_codes(codes, list(labels)), getattr(x, "index", None))


def _interval_labels(edges: np.ndarray, include_lowest: bool, right: bool) -> list[str]:
    for digits in range(3, 18):
        ends = [f"{edge:.{digits}g}".replace("inf", "Inf") for edge in edges]
        if len(set(ends)) == len(ends):
            break
    labels = [f"({a},{b}]" if right else f"[{a},{b})" for a, b in pairwise(ends)]
    if include_lowest:
        k = 0 if right else -1
        labels[k] = f"[{labels[k][1:-1]}]"
    return labels


def _summary(function: Callable[..., Any], x: Any, *more: Any, na_rm: bool = True) -> Any:
    """Missing values are always left out; R's NA would only lose every row."""
    values = np.asarray(_floats(x)).ravel()
    values = values[~np.isnan(values)]
    return function(values, *more) if len(values) else np.nan


def _extreme(builtin: Callable[..., Any], *parts: Any, na_rm: bool = True, **options: Any) -> Any:
    if options or not all(np.asarray(part).dtype.kind in "biuf" for part in parts):
        return builtin(*parts, **options)
    values = np.concatenate([np.ravel(part) for part in parts])
    return builtin(values[values == values].tolist(), default=np.nan)


def _parallel(keeping: np.ufunc, skipping: np.ufunc, *parts: Any, na_rm: bool = False) -> Any:
    return reduce(skipping if na_rm else keeping, map(_floats, parts))


def _variance(values: np.ndarray) -> float:
    return values.var(ddof=1) if len(values) > 1 else np.nan


def _log(x: Any, base: float | None = None) -> Any:
    return np.log(_floats(x)) if base is None else np.log(_floats(x)) / np.log(base)


def _quantile(x: Any, probs: Any = (0, 0.25, 0.5, 0.75, 1), na_rm: bool = True) -> Any:
    return _summary(np.quantile, x, probs)


def _is_in(values: Any, options: Any) -> Any:
    values = values.values if isinstance(values, Categorized) else values
    return pd.Series(values).isin(vectors.combine(options))


def _match(values: Any, options: Any) -> Any:
    values, options = (v.values if isinstance(v, Categorized) else v for v in (values, options))
    found = _is_in(*vectors.comparable(values, vectors.combine(options)))
    return found if np.ndim(values) else found.iloc[0]


@cache
def known_names() -> dict[str, Any]:
    from formulaic.transforms import TRANSFORMS

    from_numpy = ("sqrt", "log1p", "expm1", "sin", "cos", "tan", "floor", "sign", "pi")
    return {
        **TRANSFORMS,
        **{name: getattr(np, name) for name in from_numpy},
        **{name: splines.extrapolating(name, TRANSFORMS[name]) for name in ("cr", "cs")},
        **dict.fromkeys(["factor", "as_factor"], factors.factor),
        **dict.fromkeys(["TRUE", "T"], True),
        **dict.fromkeys(["FALSE", "F"], False),
        "C": factors.categorize,
        "Inf": np.inf,
        "NA": np.nan,
        "NULL": None,
        "Surv": survival.surv,
        "_in_": _is_in,  # %in% in pickles before format 3, where no number equals a text
        "_match_": _match,
        "_range_": vectors.sequence,
        "_center": TRANSFORMS["center"],
        "_scale": TRANSFORMS["scale"],  # for formulas that the package writes
        "_vector_": vectors.for_arithmetic,
        "as_integer": _as_integer,
        "as_numeric": _as_numeric,
        "bs": splines.extrapolating("bs", splines.basis),
        "c": vectors.combine,
        "cbind": lambda *columns: np.column_stack([_floats(column) for column in columns]),
        "ceiling": np.ceil,
        "cut": _cut,
        "ifelse": _ifelse,
        "is_na": pd.isna,
        "log": _log,
        "max": partial(_extreme, max),
        "mean": partial(_summary, np.mean),
        "median": partial(_summary, np.median),
        "min": partial(_extreme, min),
        "ns": splines.extrapolating("ns", splines.natural),
        "offset": lambda values: values,
        "pmax": partial(_parallel, np.maximum, np.fmax),
        "pmin": partial(_parallel, np.minimum, np.fmin),
        "quantile": _quantile,
        "relevel": factors.relevel,
        "sd": partial(_summary, lambda values: np.sqrt(_variance(values))),
        "strata": survival.strata,
        "var": partial(_summary, _variance),
    }
