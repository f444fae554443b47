"""Maximum likelihood or REML for given columns."""

import math
from dataclasses import replace

import numpy as np

from penmixed.covariance.composite import CompositeSpace
from penmixed.covariance.space import CovarianceSpace
from penmixed.covariance.theta import Theta
from penmixed.design.data import Design
from penmixed.design.step import Step
from penmixed.penalties.kinds import Lasso
from penmixed.response.families import space_of
from penmixed.solver.point import PointSolver
from penmixed.solver.prepared import Prepared
from penmixed.solver.problem import THETA_TOLERANCE


def unpenalized_step(
    design: Design,
    columns: np.ndarray,
    space: CovarianceSpace,
    *,
    reml: bool = False,
    start: Theta | None = None,
    tolerance: float = THETA_TOLERANCE,
    max_variance: float = math.inf,
) -> Step:
    """Aliased columns are left out of the step."""
    prepared = Prepared(design.restricted_to(columns), Lasso(), reml=reml, space=space)
    if design.polygenic is not None and _spans_polygenic(prepared.problem.free, space):
        # Its variance is then zero by maximum likelihood, and anything at all by REML.
        plain = replace(design, polygenic=None)
        step = unpenalized_step(plain, columns, space_of(plain), reml=reml)
        return step._replace(extras=np.append(0.0, step.extras))
    point = PointSolver(prepared.problem).solve_null(start, tolerance, max_variance).point
    step = prepared.step(point._replace(mu=0.0))
    return step._replace(n_selected=int(design.is_penalized[step.columns].sum()))


def _spans_polygenic(basis: np.ndarray, space: CovarianceSpace) -> bool:
    """Whether the unpenalised columns leave nothing of the polygenic ones, up to centring."""
    assert isinstance(space, CompositeSpace)
    probe = np.random.default_rng(0).standard_normal(space.n_rows)
    image = space.applied(probe)[:, space.n_variances]
    known = np.column_stack([np.ones(space.n_rows), basis.T])
    left = image - known @ np.linalg.lstsq(known, image, rcond=1e-10)[0]
    return bool(np.abs(left).max() <= 1e-7 * np.abs(image).max())
