"""Splines with R's bases and arguments, and prediction past a spline's range."""

from collections.abc import Callable
from typing import Any

import numpy as np

from penmixed.errors import warn


def natural(
    x: Any,
    df: int | None = None,
    knots: Any = None,
    intercept: bool = False,
    Boundary_knots: Any = None,
    *,
    _state: dict[str, Any],
) -> dict[int, np.ndarray]:
    """Cubic B-splines, turned to the combinations that have no curvature at the boundary."""
    from scipy.interpolate import BSpline

    x = np.asarray(x, dtype=float)
    if "knots" not in _state:
        low, high = (x.min(), x.max()) if Boundary_knots is None else sorted(Boundary_knots)
        if knots is None:
            count = max((df or 1) - 1 - intercept, 0)
            inside = x[(low <= x) & (x <= high)]
            knots = np.quantile(inside, np.linspace(0, 1, count + 2)[1:-1])
        inner = np.sort(np.atleast_1d(knots)).astype(float)
        if not low < high or (inner <= low).any() or (inner >= high).any():
            raise ValueError("a knot is not inside the range; use fewer, or give `knots`")
        _state.update(knots=inner.tolist(), lower_bound=float(low), upper_bound=float(high))
    low, high, first = _state["lower_bound"], _state["upper_bound"], int(not intercept)
    all_knots = np.array([low] * 4 + _state["knots"] + [high] * 4)
    basis = BSpline(all_knots, np.eye(len(all_knots) - 4)[:, first:], 3)
    nearest = x.clip(low, high)
    values = basis(nearest) + basis(nearest, 1) * (x - nearest)[:, None]
    free = np.linalg.qr(basis([low, high], 2).T, mode="complete")[0][:, 2:]
    return dict(enumerate((values @ free).T, 1))


def basis(
    x: Any,
    df: int | None = None,
    knots: Any = None,
    degree: int = 3,
    intercept: bool = False,
    *more: Any,
    Boundary_knots: Any = None,
    _state: dict[str, Any],
    **options: Any,
) -> Any:
    """formulaic's B-splines, under its names for the arguments or R's."""
    from formulaic.transforms import TRANSFORMS

    intercept = options.pop("include_intercept", intercept)
    if more and np.ndim(more[0]):
        Boundary_knots, more = more[0], more[1:]
    if Boundary_knots is not None:
        low, high = sorted(map(float, Boundary_knots))
        options.update(lower_bound=low, upper_bound=high)
        if knots is None and df and df > degree + intercept and "knots" not in _state:
            inside = x[(low <= x) & (x <= high)]  # R places the knots among these alone
            shares = np.linspace(0, 1, df - degree - intercept + 2)[1:-1]
            df, knots = None, np.quantile(inside, shares)
    if knots is not None:
        knots = sorted(map(float, knots)) if np.iterable(knots) else [float(knots)]
    is_new = "knots" not in _state
    values = TRANSFORMS["bs"](x, df, knots, degree, intercept, *more, _state=_state, **options)
    if is_new and (np.diff(_state["knots"]) < 0).any():
        warn(
            f"A knot of bs(...) lies outside its boundary, {_state['lower_bound']:g} to "
            f"{_state['upper_bound']:g}, so the basis is not R's. Move it, or set Boundary.knots."
        )
    return values


def extrapolating(name: str, spline: Callable[..., Any]) -> Callable[..., Any]:
    """Unless `extrapolation=` says otherwise, the spline goes on past its range."""

    def transform(x: Any, *args: Any, _state: dict[str, Any], **options: Any) -> Any:
        if name == "bs" and len(args) < 7:
            options.setdefault("extrapolation", "extend")
        return spline(x, *args, _state=_state, **options)

    transform.__is_stateful_transform__ = True  # type: ignore[attr-defined]
    transform.has_range = True  # type: ignore[attr-defined]
    return transform
