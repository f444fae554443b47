"""The variance that filled cells add to their rows: Σ βₖ² vᵢₖ, as in generalised least squares.

It is held while β and θ are solved for, and then renewed. So β never moves in order to fit it.
"""

import math

import numpy as np

from penmixed.covariance.rows import RowSpace
from penmixed.covariance.theta import Theta
from penmixed.solver.acceleration import Anderson
from penmixed.solver.problem import Iterate, Problem
from penmixed.solver.working_set import WorkingSet

# σ² counts as at least this share of the mean added variance. It would otherwise fall to zero
# once the few rows without a gap in the selected columns can be fitted exactly.
_LEAST_NOISE = 0.2
# As for Student's weights, the error of the log weights overstates that of β.
_SLACK = 10.0
_SOLVED = 1e-4  # in standard errors; rounding can keep θ from anything closer
# At first the weights are renewed whenever they are further off than this share of θ's error. That
# is quickest, but can cycle. After so many renewals they wait for θ, and later take short steps.
_EAGERNESS, _EAGER_RENEWALS, _ACCELERATED_RENEWALS = 0.3, 12, 40


class Filling:
    """A θ without a `certainty` takes the last one."""

    def __init__(self, problem: Problem, working: WorkingSet) -> None:
        assert isinstance(problem.space, RowSpace) and problem.fill_variances
        self._space, self._variances = problem.space, problem.fill_variances
        self._working, self._certainty = working, np.ones(problem.space.n_rows)
        self._anderson, self._renewals = Anderson(), 0

    def start(self) -> None:
        self._anderson.interrupt()
        self._renewals = 0

    def attached(self, theta: Theta) -> Theta:
        if theta.certainty is not None:
            self._certainty = theta.certainty
        return theta._replace(certainty=self._certainty)

    def renewed(self, iterate: Iterate, error: float, tolerance: float) -> Theta | None:
        """None if the weights can stay for now. θ's `error` is in standard errors."""
        if self._renewals >= _EAGER_RENEWALS and error > max(tolerance, _SOLVED):
            return None
        working, theta = self._working, iterate.theta
        free, coef = working.coef[: working.start - 1], working.coef[working.start :]
        added = self._variances(free, working.columns, coef)
        added = added * self._space.precisions(theta._replace(certainty=None))
        logs = np.log(self._certainty)
        change = -np.log1p(added / max(iterate.scale, _LEAST_NOISE * added.mean())) - logs
        if not math.sqrt(change.dot(change)) > _SLACK * max(_EAGERNESS * error, tolerance):
            return None
        self._renewals += 1
        if self._renewals == _EAGER_RENEWALS + 1:
            self._anderson.forget()
        logs = (
            self._anderson.next(logs, change)
            if self._renewals < _ACCELERATED_RENEWALS
            else logs + change / 2
        )
        return theta._replace(certainty=np.exp(np.minimum(logs, 0.0)))
