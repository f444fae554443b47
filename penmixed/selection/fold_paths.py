"""The steps of a fold's path that stand for those of the full data's."""

from functools import partial
from typing import NamedTuple

import numpy as np

from penmixed.covariance.space import CovarianceSpace
from penmixed.design.data import Design
from penmixed.design.step import Step
from penmixed.path.tracer import PathTracer, with_tracer
from penmixed.penalties.kinds import Penalty
from penmixed.selection.fit import Fit
from penmixed.solver.prepared import Prepared


class Stage(NamedTuple):
    """The steps of the full data's path, in the terms in which a fold finds its own."""

    mus: np.ndarray
    norms: np.ndarray
    bridged: bool
    noise_held: bool
    n_steps: int

    @classmethod
    def of(
        cls, design: Design, steps: list[Step], bridged: bool, held: bool, n_steps: int
    ) -> "Stage":
        mus, norms = [step.mu for step in steps], [_norm(design, step) for step in steps]
        return cls(np.array(mus), np.array(norms), bridged, held, n_steps)


def stages_of(design: Design, fit: Fit, n_steps: int) -> list[Stage]:
    stages = [Stage.of(design, fit.steps, fit.bridged, fit.noise_held, n_steps)]
    if first := fit.first_stage:
        steps = first.steps[: first.chosen + 1]
        stages.insert(0, Stage.of(design, steps, first.bridged, fit.noise_held, n_steps))
    return stages


def _norm(design: Design, step: Step) -> float:
    """The ℓ1 norm of the standardised penalised coefficients."""
    columns = step.columns
    return float(
        np.abs(step.coef) @ (design.spread[columns] * (design.penalty_factor[columns] > 0))
    )


def fold_steps(
    penalty: Penalty,
    stages: list[Stage],
    total_weight: float,
    train: Design,
    space: CovarianceSpace,
    *,
    is_rough: bool = False,
) -> list[Step]:
    """Those of the last stage; an earlier stage ends at its chosen step."""
    # μ weighs the penalty against a sum over rows, so it shrinks with their number.
    share = train.weights.sum() / total_weight
    is_rough |= train.polygenic is not None  # its path turns back, and is slow to pin down
    prepared = Prepared(
        train,
        penalty,
        space=space.holding_noise() if stages[0].noise_held else space,
        is_rough=is_rough,
    )
    steps = with_tracer(prepared.problem, partial(_steps_at, prepared, stages[0], share))
    for stage in stages[1:]:
        prepared = prepared.adapted(steps[-1])
        steps = with_tracer(prepared.problem, partial(_steps_at, prepared, stage, share))
    return steps


def _steps_at(prepared: Prepared, stage: Stage, share: float, tracer: PathTracer) -> list[Step]:
    """At the same μ, unless either path turns back in μ."""
    if stage.bridged:
        return _steps_by_norm(prepared, stage, tracer)
    order = np.argsort(-stage.mus, kind="stable")
    bridge, points = tracer.bridge(stage.n_steps), [tracer.null]
    for point in tracer.follow(
        (share * stage.mus[order]).tolist(), max_variance=tracer.max_variance
    ):
        if point.degeneracy:
            points += points[-1:] * (len(order) + 1 - len(points))
            break
        jumps = bridge.is_needed(points[-1], point) and tracer.cut.nears_groups(point.columns)
        if jumps:
            return _steps_by_norm(prepared, stage, PathTracer(tracer.check))
        points.append(point)
    return [prepared.step(points[k + 1]) for k in order.argsort()]


def _steps_by_norm(prepared: Prepared, stage: Stage, tracer: PathTracer) -> list[Step]:
    steps, norms = [prepared.step(tracer.null)], [0.0]
    for point, _ in tracer.walk(stage.n_steps, tracer.max_variance):
        if point.degeneracy or norms[-1] >= stage.norms.max() or point.mu < stage.mus.min() / 10:
            break
        steps.append(prepared.step(point))
        norms.append(max(_norm(prepared.design, steps[-1]), norms[-1]))
    return [steps[k] for k in np.abs(np.subtract.outer(stage.norms, norms)).argmin(axis=1)]
