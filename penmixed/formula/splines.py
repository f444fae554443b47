"""Natural splines with R's basis, and prediction past a spline's range."""

from collections.abc import Callable
from typing import Any

import numpy as np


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


def extrapolating(name: str, spline: Callable[..., Any]) -> Callable[..., Any]:
    """Unless `extrapolation=` says otherwise, the spline goes on past its range."""

    def transform(x: Any, *args: Any, _state: dict[str, Any], **options: Any) -> Any:
        if name == "bs" and len(args) < 7:
            options.setdefault("extrapolation", "extend")
        return spline(x, *args, _state=_state, **options)

    transform.__is_stateful_transform__ = True  # type: ignore[attr-defined]
    transform.has_range = True  # type: ignore[attr-defined]
    return transform
