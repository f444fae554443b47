"""The columns whose coefficients have no finite estimate, because they separate rows perfectly."""

import numpy as np

from penmixed.covariance.space import CovarianceSpace
from penmixed.design.data import Design
from penmixed.design.step import Step
from penmixed.response.families import response_of
from penmixed.response.likelihood import Likelihood

_PERFECT = 1e-5  # a row whose fitted mean is this close to a bound is fitted perfectly
_NOTHING = 1e-7  # the linear programme's own tolerance


def separating_columns(design: Design, space: CovarianceSpace, step: Step) -> list[int]:
    """Sparse directions that move some perfectly fitted rows outward, and no row inward."""
    if not isinstance(likelihood := response_of(design), Likelihood):
        return []
    sides, fixed = likelihood.sides, design.linear_predictor(step.columns, step.coef)
    mode = likelihood.given(space, fixed, space.theta_of(step))
    # Under a penalty, only the unpenalised columns can run away.
    step = step._replace(columns=step.unshrunk)
    perfect = (np.abs(mode.terms.slope) < _PERFECT * likelihood.weights) & (sides != 0)
    varying = step.columns[design.spread[step.columns] > 0]
    if not perfect.any() or not len(varying):
        return []
    from scipy.optimize import linprog

    has_intercept = len(varying) < len(step.columns)
    x = design.x[varying].T + (
        0 if has_intercept else design.center[varying] / design.spread[varying]
    )
    x = np.column_stack([x, np.full(len(x), float(has_intercept))])
    held = np.asarray(np.linalg.qr(x[~perfect], mode="r"))
    held = held[np.abs(held).max(axis=1) > 1e-8]
    outward, costs = (sides[:, None] * x)[perfect], np.append(np.ones(len(varying)), 0.0)
    found: list[int] = []
    while len(outward):
        both = np.hstack([outward, -outward])
        fit = linprog(
            np.tile(costs, 2),
            A_ub=-np.vstack([both, both.mean(axis=0)]),
            b_ub=np.append(np.zeros(len(both)), -1.0),
            A_eq=np.hstack([held, -held]),
            b_eq=np.zeros(len(held)),
        )
        if not fit.success:
            break
        direction = np.subtract(*fit.x.reshape(2, -1))
        found += varying[np.abs(direction[:-1]) > _NOTHING * np.abs(direction).max()].tolist()
        outward = outward[outward @ direction < _NOTHING]
        # Rows that lie on the separating plane itself are no reason to name more columns.
        if len(outward) <= len(found) and perfect.all():
            break
    return sorted(set(found))
