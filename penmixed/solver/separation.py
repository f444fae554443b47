"""The columns whose coefficients have no finite estimate, because they separate rows perfectly."""

from typing import Any

import numpy as np

from penmixed.covariance.space import CovarianceSpace
from penmixed.design.data import Design
from penmixed.design.step import Step
from penmixed.response.baseline import Baselined, Bounds
from penmixed.response.families import response_of
from penmixed.response.likelihood import Likelihood

_PERFECT = 1e-5  # a row whose fitted mean is this close to a bound is fitted perfectly
_WIDE = 10.0  # separation spreads the linear predictor further than this
_NOTHING = 1e-7  # the linear programme's own tolerance
_SAMPLE, _EXTREMES = 300, 10


def separating_columns(design: Design, space: CovarianceSpace, step: Step) -> list[int]:
    """Sparse directions that move some perfectly fitted rows outward, and no row inward."""
    if not isinstance(likelihood := response_of(design), Likelihood):
        return []
    if isinstance(likelihood, Baselined):
        return _beside_a_baseline(design, likelihood.bounds, step)
    sides, fixed = likelihood.sides, design.linear_predictor(step.columns, step.coef)
    mode = likelihood.given(space, fixed, space.theta_of(step))
    # Under a penalty, only the unpenalised columns can run away.
    step = step._replace(columns=step.unshrunk)
    perfect = (np.abs(mode.terms.slope) < _PERFECT * likelihood.weights) & (sides != 0)
    varying = step.columns[design.spread[step.columns] > 0]
    if not perfect.any() or not len(varying):
        return []
    has_intercept = len(varying) < len(step.columns)
    x = design.x[varying].T + (
        0 if has_intercept else design.center[varying] / design.spread[varying]
    )
    x = np.column_stack([x, np.full(len(x), float(has_intercept))])
    held = np.asarray(np.linalg.qr(x[~perfect], mode="r"))
    held = held[np.abs(held).max(axis=1) > 1e-8]
    return _moving(varying, (sides[:, None] * x)[perfect], held, bool(perfect.all()))


def _beside_a_baseline(design: Design, bounds: Bounds, step: Step) -> list[int]:
    """The baseline moves too, and must stay in order."""
    varying = step.unshrunk
    x = design.x[varying].T
    if np.ptp(x @ (step.coef[: len(varying)] * design.spread[varying])) < _WIDE:
        return []
    if len(some := _telling_rows(x, bounds)) < len(x) / 2:
        # The programme takes minutes on long data. What separates all rows separates these too.
        found = _moving_with_baseline(np.arange(len(varying)), x[some], _among(bounds, some))
        if all(_separates(x[:, k], bounds) or _separates(-x[:, k], bounds) for k in found):
            return sorted(varying[found].tolist())
    return _moving_with_baseline(varying, x, bounds)


def _telling_rows(x: np.ndarray, bounds: Bounds) -> np.ndarray:
    """A sample and each column's extremes; or all rows, if a direction would move none of those."""
    parts = []
    for places in (bounds.lower, bounds.upper):
        own = np.flatnonzero(places >= 0)
        ranked = own[x[own].argsort(axis=0)]
        parts += [own[:: 1 + len(own) // _SAMPLE], ranked[:_EXTREMES], ranked[-_EXTREMES:]]
    some = np.unique(np.concatenate([part.ravel() for part in parts]))
    is_full = np.linalg.matrix_rank(x[some] - x[some].mean(axis=0)) == x.shape[1]
    return some if is_full else np.arange(len(x))


def _among(bounds: Bounds, rows: np.ndarray) -> Bounds:
    """With only the α that these rows meet."""
    met, places = np.unique([*bounds.lower[rows], *bounds.upper[rows], -1], return_inverse=True)
    return Bounds(places[: len(rows)] - 1, places[len(rows) : -1] - 1, len(met) - 1)


def _separates(eta: np.ndarray, bounds: Bounds) -> bool:
    least, has_lower = np.full(bounds.size + 1, -np.inf), bounds.lower >= 0
    np.maximum.at(least, bounds.upper, eta)  # rows without a bound go to the spare, last place
    return bool((eta >= np.maximum.accumulate(least)[bounds.lower] - _NOTHING)[has_lower].all())


def _moving_with_baseline(varying: np.ndarray, x: np.ndarray, bounds: Bounds) -> list[int]:
    from scipy import sparse

    picks, parts = sparse.csr_array(sparse.identity(bounds.size)), []
    for sign, places in ((1, bounds.lower), (-1, bounds.upper)):
        parts.append([sparse.csr_array(sign * x[places >= 0]), -sign * picks[places[places >= 0]]])
    rising = picks[np.arange(1, bounds.size)] - picks[np.arange(bounds.size - 1)]
    outward = sparse.csr_array(sparse.bmat([*parts, [None, rising]]))
    return _moving(varying, outward, np.empty((0, outward.shape[1])), True)


def _moving(columns: np.ndarray, outward: Any, held: np.ndarray, is_whole: bool) -> list[int]:
    """The matrices' first columns are these `columns`; the others move at no cost."""
    from scipy import sparse
    from scipy.optimize import linprog

    outward, found, count = sparse.csr_array(outward), list[int](), len(columns)
    while outward.shape[0]:
        both = sparse.hstack([outward, -outward])
        fit = linprog(
            np.tile(np.arange(outward.shape[1]) < count, 2).astype(float),
            A_ub=-sparse.vstack([both, sparse.csr_array(both.mean(axis=0).reshape(1, -1))]),
            b_ub=np.append(np.zeros(both.shape[0]), -1.0),
            A_eq=np.hstack([held, -held]),
            b_eq=np.zeros(len(held)),
        )
        if not fit.success:
            break
        direction = np.subtract(*fit.x.reshape(2, -1))
        found += columns[np.abs(direction[:count]) > _NOTHING * np.abs(direction).max()].tolist()
        outward = outward[np.flatnonzero(outward @ direction < _NOTHING)]
        # Rows that lie on the separating plane itself are no reason to name more columns.
        if is_whole and outward.shape[0] <= len(found):
            break
    return sorted(set(found))
