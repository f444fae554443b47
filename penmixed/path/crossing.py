"""The point of a path at a given λ.

One λ can have several stationary points. The paper's is the densest before the cut at which λ
falls as μ falls.
"""

import math
from collections.abc import Callable
from itertools import pairwise

from penmixed.errors import InputError, warn
from penmixed.path.tracer import Path, PathTracer
from penmixed.solver.problem import Point

# The relative error that the solver's tolerance leaves in λ.
_LAM_TOLERANCE = 2e-6


def point_at(tracer: PathTracer, path: Path, lam: float) -> Point:
    null, cut = tracer.null, tracer.cut
    points = path.points + ([path.beyond] if path.beyond and not path.beyond.degeneracy else [])
    n_kept = next((k for k, p in enumerate(path.points) if cut.is_past(p)), len(path.points))
    point = _densest_crossing(tracer, points[: n_kept + 1], lam, cut.is_past)
    if point is not None:
        return point
    below_all = path.ending == "complete" and 0 < lam < points[-1].lam
    if lam < _highest(points[:n_kept]) * (1 - _LAM_TOLERANCE) or below_all:
        point = _densest_crossing(tracer, points, lam, cut.is_past_rows)
        if point is None and below_all:
            # The penalty is too small to move σ² any further.
            point = tracer.solve_from(points[-1], lam * points[-1].scale)
        if point is not None:
            if cut.is_past(point):
                warn(
                    f"At lam={lam:g}, columns that vary only between groups come near to "
                    "fitting the groups' means exactly, so the variances and the selection cannot "
                    "be trusted. Use a larger lam, or leave it out."
                )
            return point
        highest, usable = _highest(points[:n_kept]), _usable(_falling(points[:n_kept]))
        on_grid = [p for p in points[:n_kept] if p.mu not in path.bridged]
        if lam < _highest(on_grid) * (1 - _LAM_TOLERANCE):
            raise InputError(
                f"There is no stable solution at lam={lam:g}. {usable}From {highest:.4g} up, the "
                "result is the model with no penalised column. Leave `lam` out to trace the whole "
                "path, which `results.path` then lists, or raise `max_selected`."
            )
        warn(
            f"At lam={lam:g} the only stable solution has no penalised column, although the path "
            f"has larger models at larger λ. {usable}Leave `lam` out to choose among them."
        )
    return null._replace(mu=lam * null.scale)


def _falling(points: list[Point]) -> list[tuple[Point, Point]]:
    return [(a, b) for a, b in pairwise(points) if b.lam < a.lam and b.mu < a.mu]


def _highest(points: list[Point]) -> float:
    """The λ from which on the answer is the null model."""
    tops = [sparse for sparse, _ in _falling(points)]
    return max(point.lam for point in ([points[0], *tops] if tops else points))


def _densest_crossing(
    tracer: PathTracer, points: list[Point], lam: float, is_past: Callable[[Point], bool]
) -> Point | None:
    for sparse, dense in reversed(_falling(points)):
        if dense.lam * (1 - _LAM_TOLERANCE) <= lam <= sparse.lam * (1 + _LAM_TOLERANCE):
            point = _between(tracer, sparse, dense, lam)
            if point is not None and not is_past(point):
                return point
    return None


def _between(tracer: PathTracer, sparse: Point, dense: Point, lam: float) -> Point | None:
    """Regula falsi in the logarithms (Illinois); None if the path jumps over `lam`."""
    above, below = math.log(sparse.lam / lam), math.log(dense.lam / lam)
    if above <= 0 or below >= 0:
        return sparse if above <= 0 else dense
    last_side = 0
    for _ in range(60):
        share = above / (above - below)
        point = tracer.solve_from(sparse, sparse.mu * (dense.mu / sparse.mu) ** share)
        miss = math.log(point.lam / lam)
        if abs(miss) < 1e-9 or sparse.mu < dense.mu * (1 + 1e-9):
            break
        if miss > 0:
            sparse, above, below = point, miss, below / (2 if last_side > 0 else 1)
        else:
            dense, below, above = point, miss, above / (2 if last_side < 0 else 1)
        last_side = 1 if miss > 0 else -1
    return point if abs(miss) < _LAM_TOLERANCE else None


def _usable(falling: list[tuple[Point, Point]]) -> str:
    ranges: list[list[float]] = []
    for low, high in sorted((dense.lam, sparse.lam) for sparse, dense in falling):
        if ranges and low <= ranges[-1][1]:
            ranges[-1][1] = max(ranges[-1][1], high)
        else:
            ranges.append([low, high])
    if not ranges:
        return "No value of lam gives one of the larger models. "
    spans = " and ".join(f"{low:.4g} to {high:.4g}" for low, high in ranges)
    return f"The usable range is {spans}, among the models tried. "
