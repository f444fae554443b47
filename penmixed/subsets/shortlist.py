"""The few columns worth an exact look, where such a look at all of them costs too much."""

import numpy as np

from penmixed.columns.array import ArrayColumns
from penmixed.covariance.theta import Theta
from penmixed.path.pool import largest
from penmixed.penalties.kinds import Lasso, PenaltyScales
from penmixed.solver.problem import Problem
from penmixed.subsets.fitter import SubsetFitter

_PROBES, _NEIGHBOURS, _MAX_ALIKE = 8, 30, 30


def shortlist(
    problem: Problem, chosen: np.ndarray, theta: Theta, count: int, *, alike: bool = False
) -> np.ndarray:
    """The unpenalised and `chosen` columns, and those that best follow the residual of their fit.

    H⁻¹ damps the slopes of some columns, so they are ranked both as they are, and against their
    slopes for a few vectors of noise. With `alike`, each chosen column brings its closest ones.
    """
    last = SubsetFitter(problem).solve(chosen, theta, 0.5).last
    solved = last.solved
    covariance = last.mode.covariance if last.mode else problem.space.covariance(last.theta)
    noise = np.random.default_rng(0).standard_normal((_PROBES, len(solved)))
    vectors = np.array([solved, *(covariance.solve(each).solved for each in noise)])
    rivals = problem.columns[chosen[: _MAX_ALIKE * alike]]
    slopes = problem.columns.dot(np.vstack([vectors, rivals]).T)
    closeness, slopes = np.abs(slopes[:, len(vectors) :].T), np.square(slopes[:, : len(vectors)])
    plain = slopes[:, 0] * np.isfinite(problem.operator.weights)
    rankings = plain, plain / np.maximum(slopes[:, 1:].sum(axis=1), 1e-300)
    leading = [largest(ranking, count) for ranking in rankings]
    leading += [largest(each, _NEIGHBOURS) for each in closeness]
    return np.unique(np.concatenate([problem.free_columns, chosen, *leading]))


def narrowed(problem: Problem, kept: np.ndarray) -> Problem:
    """The unshrunk problem of the `kept` columns, which are sorted, and numbered afresh."""
    weights, ones = problem.operator.weights[kept], np.ones(len(kept))
    added = problem.fill_variances
    return problem._replace(
        fill_variances=added and (lambda free, columns, coef: added(free, kept[columns], coef)),
        columns=ArrayColumns(problem.columns[kept]),
        operator=Lasso().bind(PenaltyScales(weights, ones, kept, 1.0, 1.0)),
        free_columns=np.searchsorted(kept, problem.free_columns),
        strata=[strata.narrowed(kept) for strata in problem.strata],
        n_candidates=int(np.isfinite(problem.operator.weights).sum()),
    )
