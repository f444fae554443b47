"""The point of a path at a given λ.

One λ can have several stationary points. The paper's is the densest before the cut at which λ
falls as μ falls.
"""

import math
from itertools import pairwise

from penmixed.errors import InputError
from penmixed.solver.path import Path, PathTracer
from penmixed.solver.problem import Point

# The relative error that the solver's tolerance leaves in λ.
_LAM_TOLERANCE = 2e-6


def point_at(tracer: PathTracer, path: Path, lam: float) -> Point:
    null = tracer.null
    points = path.points + ([path.beyond] if path.beyond and not path.beyond.collapsed else [])
    falling = [(a, b) for a, b in pairwise(points) if b.lam < a.lam]
    for sparse, dense in reversed(falling):
        if dense.lam * (1 - _LAM_TOLERANCE) <= lam <= sparse.lam * (1 + _LAM_TOLERANCE):
            point = _between(tracer, sparse, dense, lam)
            if point is not None and not tracer.is_past_cut(point):
                return point
    if path.ending == "complete" and 0 < lam < points[-1].lam:
        # The penalty is too small to move σ² any further.
        return tracer.solve_from(points[-1], lam * points[-1].scale)
    kept = [(a, b) for a, b in falling if b is not path.beyond]
    highest = max([null.lam] + [a.lam for a, _ in kept] if kept else [p.lam for p in path.points])
    if lam >= highest * (1 - _LAM_TOLERANCE):
        return null._replace(mu=lam * null.scale)
    raise InputError(
        f"There is no stable solution at lam={lam:g}. {_usable(kept)}From {highest:.4g} up, the "
        "result is the model with no penalised column. Leave `lam` out to trace the whole path, "
        "which `results.path` then lists, or raise `max_selected`."
    )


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
        return "λ only rises along this path, so it has no usable range. "
    spans = " and ".join(f"{low:.4g} to {high:.4g}" for low, high in ranges)
    return f"The usable range is {spans}, less any jump of the path. "
