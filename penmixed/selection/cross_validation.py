"""Cross-validation along a path."""

from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from penmixed.covariance.marginal import Covariance
from penmixed.covariance.space import CovarianceSpace
from penmixed.design.data import Design, contribution
from penmixed.design.step import Step
from penmixed.errors import InputError, require_choice, require_count
from penmixed.runtime.parallel import Workers
from penmixed.selection.criteria import first_minimum
from penmixed.selection.units import resampling_units, shuffled
from penmixed.solver.path import PathTracer
from penmixed.solver.penalties import Penalty
from penmixed.solver.prepared import Prepared


@dataclass(frozen=True)
class CV:
    """Settings for choosing λ by cross-validation, as `fit(criterion=pm.CV(...))`.

    The score is the weighted mean squared error of the held-out rows. Each fold is standardised
    and fitted afresh, variance components included.

    Parameters
    ----------
    folds : int
        The number of folds, or of groups if they are fewer.
    seed : int
        Fixes the assignment to folds.
    one_se : bool
        Take the sparsest model within one standard error of the best.
    holdout : str
        "groups" or "rows".
        Whole groups measure prediction for new groups. Rows within groups are scored with the
        predicted random effects, and measure prediction for known groups.
    group : str, optional
        The factor whose levels are the groups. By default the formula's first, or the outermost
        one in which that is nested.

    Examples
    --------
    >>> model = pm.lmm("y ~ . + (1 | group)", pm.datasets.simulate("H2", seed=0))
    >>> model.fit(criterion=pm.CV(folds=5, one_se=True)).selected
    ['x2', 'x3', 'x4', 'x5']
    """

    folds: int = 10
    _: KW_ONLY
    seed: int = 0
    one_se: bool = False
    holdout: str = "groups"
    group: str | None = None

    def __post_init__(self) -> None:
        require_count("folds", self.folds, 2)
        require_count("seed", self.seed, 0)
        require_choice("holdout", self.holdout, ["groups", "rows"])


class Scores(NamedTuple):
    mean: np.ndarray
    se: np.ndarray
    chosen: int
    description: str
    converged: bool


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


def _norm(design: Design, step: Step) -> float:
    """The ℓ1 norm of the standardised penalised coefficients."""
    columns = step.columns
    return float(
        np.abs(step.coef) @ (design.spread[columns] * (design.penalty_factor[columns] > 0))
    )


def assign_folds(design: Design, cv: CV) -> tuple[np.ndarray, str]:
    units, noun = resampling_units(design, cv.group)
    rng = np.random.default_rng(cv.seed)
    units = shuffled(units, rng)
    if cv.holdout == "rows" and design.factors:
        # Dealing out each group's rows in turn keeps every group in the training sets.
        units = np.lexsort([rng.random(len(units)), units]).argsort()
        noun = f"rows within {noun}"
    elif units.max() < 2:
        raise InputError(
            f"Holding out whole {noun} needs at least three of them. Use "
            'pm.CV(holdout="rows"), or criterion="bic".'
        )
    folds = units % cv.folds
    rule = ", one-SE rule" if cv.one_se else ""
    return folds, f"{folds.max() + 1}-fold CV over {noun}{rule}"


def cross_validate(
    design: Design, penalty: Penalty, stages: list[Stage], cv: CV, workers: Workers
) -> Scores:
    """Score the steps of the last stage; an earlier stage ends at its chosen step."""
    folds, description = assign_folds(design, cv)
    outcomes = workers.run(
        partial(_fold_errors, design, penalty, stages),
        [folds == fold for fold in range(folds.max() + 1)],
        "Cross-validation",
    )
    errors, sizes = np.array([errors for errors, _ in outcomes]), np.bincount(folds, design.weights)
    mean = np.average(errors, axis=0, weights=sizes)
    se = np.sqrt(np.average((errors - mean) ** 2, axis=0, weights=sizes) / (len(sizes) - 1))
    chosen = first_minimum(mean, 1e-9 * mean.min())
    if cv.one_se:
        sparsity = -stages[-1].norms if stages[-1].bridged else stages[-1].mus
        chosen = int(np.argmax(np.where(mean <= mean[chosen] + se[chosen], sparsity, -np.inf)))
    return Scores(mean, se, chosen, description, all(converged for _, converged in outcomes))


def _fold_errors(
    design: Design, penalty: Penalty, stages: list[Stage], held_out: np.ndarray
) -> tuple[np.ndarray, bool]:
    kept, test = np.flatnonzero(~held_out), np.flatnonzero(held_out)
    train = design.take(kept)
    # μ weighs the penalty against a sum over rows, so it shrinks with their number.
    share = train.weights.sum() / design.weights.sum()
    space = CovarianceSpace(train.factors, train.weights)
    prepared = Prepared(
        train, penalty, space=space.holding_noise() if stages[0].noise_held else space
    )
    steps = _steps_at(prepared, stages[0], share)
    for stage in stages[1:]:
        prepared = prepared.adapted(steps[-1])
        steps = _steps_at(prepared, stage, share)

    levels = []
    for whole, part in zip(design.factors, train.factors, strict=True):
        renumbered = np.full(whole.n_levels, -1)
        renumbered[whole.codes[kept]] = part.codes
        levels.append(renumbered[whole.codes[test]])
    errors = np.empty(len(steps))
    for k, step in enumerate(steps):
        residual = design.y - design.linear_predictor(step.columns, step.coef)
        error = residual[test]
        if any((known >= 0).any() for known in levels):
            covariance = Covariance.from_root(prepared.problem.space, step.root)
            by_factor = covariance.random_effects(covariance.solve(residual[kept]))
            for effects, known, factor in zip(by_factor, levels, design.factors, strict=True):
                error -= contribution(effects, known, factor.values[test])
        errors[k] = np.average(error**2, weights=design.weights[test])
    return errors, all(step.converged for step in steps)


def _steps_at(prepared: Prepared, stage: Stage, share: float) -> list[Step]:
    """At the same μ, unless either path turns back in μ."""
    if stage.bridged:
        return _steps_by_norm(prepared, stage)
    order, tracer = np.argsort(-stage.mus, kind="stable"), PathTracer(prepared.problem)
    bridge, points = tracer.bridge(stage.n_steps), [tracer.null]
    for point in tracer.follow((share * stage.mus[order]).tolist()):
        jumps = bridge.is_needed(points[-1], point) and tracer.cut.nears_groups(point.columns)
        if jumps:
            return _steps_by_norm(prepared, stage)
        points.append(point)
    return [prepared.step(points[k + 1]) for k in order.argsort()]


def _steps_by_norm(prepared: Prepared, stage: Stage) -> list[Step]:
    tracer = PathTracer(prepared.problem)
    steps, norms = [prepared.step(tracer.null)], [0.0]
    for point, _ in tracer.walk(stage.n_steps):
        if point.collapsed or norms[-1] >= stage.norms.max() or point.mu < stage.mus.min() / 10:
            break
        steps.append(prepared.step(point))
        norms.append(max(_norm(prepared.design, steps[-1]), norms[-1]))
    return [steps[k] for k in np.abs(np.subtract.outer(stage.norms, norms)).argmin(axis=1)]
