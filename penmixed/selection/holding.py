"""Row variances on long data: estimated at the chosen step, and held along the rest of the path.

With fixed weights the rows can be compressed, so that no step passes over them. With a hundred
rows for each column, the weights hardly differ between the steps that compete for the choice.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from penmixed.covariance.rows import RowSpace
from penmixed.design.data import GAUSSIAN, Design
from penmixed.design.step import Step
from penmixed.path.entrance import Entrance
from penmixed.path.pool import FullPass
from penmixed.response.gaussian import Gaussian
from penmixed.selection.fit import Fit
from penmixed.selection.settings import Settings
from penmixed.solver.prepared import Prepared
from penmixed.solver.problem import THETA_TOLERANCE

LEAST_ROWS, _ROWS_PER_COLUMN = 20_000, 100
_MAX_ROUNDS, _PILOT_STEPS = 6, 15
_ROUGH = 0.1  # in standard errors, for weights that only steer the next path
_SETTLED = 0.02  # root mean square of the change in the log weights


class _Held(NamedTuple):
    extras: np.ndarray
    row_weights: np.ndarray | None
    nu: float | None
    certainty: np.ndarray | None = None

    def weights(self, space: RowSpace) -> np.ndarray:
        estimated = [each for each in (self.row_weights, self.certainty) if each is not None]
        return np.prod([space.weights, np.exp(-self.extras @ space.terms), *estimated], axis=0)

    def put_into(self, fit: Fit) -> Fit:
        steps = [step._replace(**self._asdict()) for step in fit.steps]
        first = fit.first_stage and self.put_into(fit.first_stage)
        return replace(fit, steps=steps, first_stage=first)


def is_long(design: Design) -> bool:
    enough = max(LEAST_ROWS, _ROWS_PER_COLUMN * len(design.names))
    return design.n_rows >= enough and design.x.array is not None


def fit_holding(
    design: Design,
    space: RowSpace,
    settings: Settings,
    fit_plain: Callable[[Design, Settings], Fit],
) -> Fit:
    prepared = Prepared(design, settings.penalty, space=space)
    response = prepared.problem.response
    assert isinstance(response, Gaussian)
    latent = response.first_weights(prepared.problem.target)
    held = _Held(np.zeros(len(space.extras)), *(latent or (None, None)))
    pilot = replace(settings, criterion="bic", n_steps=_PILOT_STEPS, look_ahead=False)
    for turn in range(_MAX_ROUNDS):
        weights = held.weights(space)
        normal = replace(design, weights=weights, family=GAUSSIAN, variance=None, gaps=None)
        plain = fit_plain(normal, settings if turn else pilot)
        fit = held.put_into(plain)
        exact = _exact(prepared, fit, THETA_TOLERANCE if turn else _ROUGH)
        held = _Held(exact.extras, exact.row_weights, exact.nu, exact.certainty)
        if turn and np.std(np.log(held.weights(space) / weights)) < _SETTLED:
            break
    else:
        exact = exact._replace(converged=False)
    fit = _raised(fit, exact.llf - fit.steps[fit.chosen].llf)
    fit.steps[fit.chosen] = exact
    return fit


def _raised(fit: Fit, rise: float) -> Fit:
    """The normal likelihoods at the held weights differ from the model's by about a constant."""
    steps = [step._replace(llf=step.llf + rise) for step in fit.steps]
    first = fit.first_stage and _raised(fit.first_stage, rise)
    return replace(fit, steps=steps, first_stage=first, weights_held=True)


def _exact(prepared: Prepared, fit: Fit, tolerance: float) -> Step:
    """The chosen step, with weights of its own."""
    step, problem = fit.steps[fit.chosen], prepared.problem
    if first := fit.first_stage:
        prepared = prepared.adapted(first.steps[first.chosen])
        problem = prepared.problem
    selected = step.columns[len(step.columns) - step.n_selected :]
    if step.mu == 0 or not step.n_selected:
        problem = prepared.unshrunk(np.isin(np.arange(len(problem.columns)), selected))
    solver, theta = Entrance(FullPass(problem)), prepared.space.theta_of(step)
    coef = step.coef[len(step.columns) - step.n_selected :] * prepared.scaling.units[selected]
    solver.working.assign(selected, coef)
    point = solver.solve(step.mu, theta, tolerance=tolerance)
    # A λ that the user gave stands for another μ once σ² has moved.
    for _ in range(_MAX_ROUNDS * (fit.kind == "given")):
        if math.isclose(point.lam, step.lam, rel_tol=1e-7):
            break
        point = solver.solve(step.lam * point.scale, point.theta, tolerance=tolerance)
    exact = prepared.step(point)
    return exact._replace(lam=step.lam) if fit.kind == "given" else exact
