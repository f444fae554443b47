"""Maximum likelihood or REML for given columns."""

import numpy as np

from penmixed.covariance.space import CovarianceSpace
from penmixed.design.data import Design
from penmixed.design.step import Step
from penmixed.penalties.kinds import Lasso
from penmixed.solver.point import PointSolver
from penmixed.solver.prepared import Prepared


def unpenalized_step(
    design: Design, columns: np.ndarray, space: CovarianceSpace, *, reml: bool = False
) -> Step:
    """Aliased columns are left out of the step."""
    prepared = Prepared(design.restricted_to(columns), Lasso(), reml=reml, space=space)
    step = prepared.step(PointSolver(prepared.problem).solve_null().point._replace(mu=0.0))
    return step._replace(n_selected=int(design.is_penalized[step.columns].sum()))
