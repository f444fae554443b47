"""The fixed effects' covariance from the Hessian in β and θ, as glmer and glmmTMB give it."""

from collections.abc import Callable
from typing import cast

import numpy as np
from scipy.linalg import block_diag

from penmixed.covariance.space import CovarianceSpace
from penmixed.design.scaling import Scaling
from penmixed.design.step import Step
from penmixed.response.baseline import baseline_of, profiled
from penmixed.response.cox import Cox
from penmixed.response.laplace import Laplace, Mode, Shift
from penmixed.response.likelihood import Likelihood
from penmixed.response.ordinal import Ordinal
from penmixed.solver.effects import Effects
from penmixed.solver.quadrature import Quadrature

_STEP = 1e-3  # in standard errors
_MAX_COLUMNS = 300


def hessian_root(scaling: Scaling, effects: Effects, step: Step, n_agq: int) -> np.ndarray | None:
    """R with RRᵀ the covariance; None under separation, or with very many columns.

    Its rows are the columns', and then any thresholds'. A baseline hazard is profiled out.
    """
    mode, likelihood, basis = effects.given, effects.response, scaling.basis
    assert isinstance(mode, Mode) and isinstance(likelihood, Likelihood)
    space, theta, k = (
        cast(CovarianceSpace, mode.covariance.space),
        mode.covariance.theta,
        len(basis),
    )
    to_data, shifts = scaling.free_map, basis[:0]
    if isinstance(likelihood, Ordinal):
        gram, shifts = likelihood.gram(mode, basis)
        gram = np.roll(gram, k, axis=(0, 1))
        to_data = block_diag(to_data, np.eye(len(shifts)))
        # The basis is centred, and the thresholds go with the data's own columns.
        to_data[k:, :k] = scaling.design.center[scaling.free] @ scaling.free_map
    else:
        gram = profiled(mode, mode.covariance).gram_of(basis)
    values, vectors = np.linalg.eigh(gram)
    if k > _MAX_COLUMNS or not values[0] > 1e-6:
        return None
    axes = vectors / np.sqrt(values)
    if n_agq > 1:
        rule = Quadrature(scaling.design, step.columns, n_agq)
        center = rule.parameters_of(step)
        others = np.diag(center[k:])[:, center[k:] > 1e-4] / 10

        def gradient(move: np.ndarray) -> np.ndarray:
            return rule.objective(center + move)[1]
    else:
        laplace = Laplace(likelihood, space)
        slope, information, _ = laplace.derivatives(mode)
        frame, wall, room = space.frame(theta, slope)
        others = frame[:, (room > 1e-6) & (room[wall] > 1e-6)]  # those on no boundary
        others = others / np.sqrt(np.einsum("ij,ik,kj->j", others, information, others) + 1e-12)

        def gradient(move: np.ndarray) -> np.ndarray:
            of_columns, along, of_theta = np.split(move, [k, len(axes)])
            fixed, at = mode.fixed + of_columns @ basis, space.project(theta.values + of_theta)
            if isinstance(likelihood, Cox):
                moved = likelihood.given(space, fixed, at, mode)
            else:
                moved = laplace.mode(fixed, at, mode, baseline=Shift(along, along @ shifts))
            own = baseline_of(moved).ascent(moved).gradient if len(along) else along
            return np.concatenate([-basis @ moved.score, -own, laplace.derivatives(moved)[0]])

    return _block_root(gradient, to_data @ axes, block_diag(axes, others))


def _block_root(
    gradient: Callable[[np.ndarray], np.ndarray], to_data: np.ndarray, directions: np.ndarray
) -> np.ndarray | None:
    changes = [gradient(_STEP * each) - gradient(-_STEP * each) for each in directions.T]
    hessian = np.array(changes) @ directions / (2 * _STEP)
    values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
    return to_data @ (vectors / np.sqrt(values))[: to_data.shape[1]] if values[0] > 1e-4 else None
