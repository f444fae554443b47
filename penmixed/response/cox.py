"""Proportional hazards, with Breslow's method for ties.

The baseline hazard H₀ jumps by exp(αₖ) at the k-th event time. Given it, a row is Poisson with the
mean exp(η)·H₀(time), so rows stay separate. Without random effects, llf is the partial likelihood.

Newton's method moves α along a few smooth directions, which carry its ties to β and the random
effects. Breslow's formula supplies the rest. Both take cumulative sums, and are linear in the rows.
"""

import math
from functools import cached_property
from typing import Self

import numpy as np

from penmixed.design.data import Design
from penmixed.design.step import Step
from penmixed.errors import InputError
from penmixed.response.baseline import Ascent, Baselined, Bounds, Curvature
from penmixed.response.laplace import Mode, Shift, Terms
from penmixed.response.likelihood import LEAST_WEIGHT
from penmixed.response.reading import Observed, Raw
from penmixed.response.risk_sets import running_sums, sums_from_the_end

_DIRECTIONS = 10
_LEAST_SHARE = 0.1  # of a risk set's size that the log-determinant may leave of it
# Between the first and the last tenth of the event times, a log hazard that rises by more than this
# comes from columns that put the events in order.
_RUN_AWAY = 60.0


def _from_the_end(values: np.ndarray) -> np.ndarray:
    return values[::-1].cumsum()[::-1]


class Cox(Baselined):
    """y is the time. The mean is the hazard, relative to that of a row whose η is zero."""

    ratio = "Hazard ratio"

    @classmethod
    def read(cls, raw: Raw) -> Observed:
        if raw.levels is not None or raw.values.shape[1] != 2:
            raise InputError(
                f'family="cox" needs the response Surv(time, event), not {raw.label!r}. From '
                "arrays, `endog` has these two columns."
            )
        times, events = raw.values.T
        raw.refuse(times, times < 0, "a time cannot be negative.")
        need = "an event is 0/1, boolean, or 1/2 for censored and dead. Write status == 2, say."
        raw.refuse(events, (events != 0) & (events != 1), need)
        if not events.any():
            raise InputError(
                f"The response {raw.label!r} has no events: all {len(times):,} rows are censored."
            )
        return Observed(times.copy(), raw.weights, events=events.astype(bool))

    def _constant(self, design: Design) -> float:
        assert design.events is not None
        if not design.events.any():
            raise InputError(
                f"A part of the data, of {len(self.y):,} rows, has no events. With so few events, "
                'do not resample: choose by criterion="bic".'
            )
        self.times = np.unique(self.y[design.events])
        last = self.times.searchsorted(self.y, "right") - 1
        # A row censored before the first event is in no risk set.
        self._last, self._exposed = np.maximum(last, 0), self.weights * (last >= 0)
        self._by_time = last.argsort(kind="stable")[np.count_nonzero(last < 0) :]
        self._starts = last[self._by_time].searchsorted(np.arange(len(self.times)))
        self._events = self.weights * design.events
        self._deaths = np.bincount(self._last, self._events)
        self.n_directions = min(len(self.times), _DIRECTIONS)
        self.exact_share = float(design.events.mean())
        at_risk = _from_the_end(np.bincount(self._last, self._exposed))
        self.null_gap = float(self._deaths @ np.log(at_risk / self._deaths))
        self._basis = self._smooth_basis()
        return float(self._deaths @ (1 - np.log(self._deaths)))

    def _smooth_basis(self) -> np.ndarray:
        """Times × directions: broken lines in the times' rank, orthonormal over the events."""
        count, size = len(self.times), self.n_directions
        # Risk sets change fastest at both ends, so the knots are closer there.
        spacing = (1 - np.cos(np.linspace(0, math.pi, size))) / 2
        knots = np.arange(size) + (count - size) * spacing
        hats = np.array([np.interp(np.arange(count), knots, peak) for peak in np.eye(size)])
        root = np.sqrt(self._deaths)[:, None]
        return np.linalg.qr(hats.T * root)[0] / root

    def _set(self, baseline: np.ndarray) -> None:
        self.baseline, self.log_hazard = baseline, np.logaddexp.accumulate(baseline)
        self._log_exposure = self.log_hazard.take(self._last)
        self._at_event, self._shares = baseline.take(self._last), np.exp(baseline - self.log_hazard)

    def _breslow(self, eta: np.ndarray, excess: np.ndarray | None = None) -> Self:
        """The log-determinant counts each row in its risk sets with a relative `excess`."""
        # Each risk set is summed relative to its largest hazard.
        tops = np.maximum.reduceat(eta.take(self._by_time), self._starts)
        tops = np.maximum.accumulate(tops[::-1])[::-1]
        risks = self._exposed * np.exp(np.minimum(eta - tops.take(self._last), 0.0))
        sizes = sums_from_the_end(np.bincount(self._last, risks), tops)
        if excess is not None:
            more = sums_from_the_end(np.bincount(self._last, risks * excess), tops)
            sizes = np.maximum(sizes + more, _LEAST_SHARE * sizes)
        return self.at(np.log(self._deaths / sizes) - tops)

    def begun(self, fixed: np.ndarray) -> tuple[Self, np.ndarray]:
        return self._breslow(fixed), fixed

    def following(self, near: Mode, eta: np.ndarray, shift: Shift | None) -> Self:
        """The random effects in `eta` have followed the shift, so this formula finds it again."""
        return self._breslow(eta, near.shifted.solved / near.terms.weights)

    def terms(self, eta: np.ndarray, extras: np.ndarray) -> Terms:
        mean = self._exposed * np.exp(np.minimum(eta + self._log_exposure, 100))
        value, weights = (
            self._events * (eta + self._at_event) - mean,
            np.maximum(mean, LEAST_WEIGHT),
        )
        return Terms(value, self._events - mean, weights, weights)

    def _expected(self, by_row: np.ndarray) -> np.ndarray:
        """Shares each row's value among the times at which it was at risk, by their jumps."""
        return self._shares * sums_from_the_end(np.bincount(self._last, by_row), -self.log_hazard)

    def ascent(self, mode: Mode, by: np.ndarray | float = 1.0) -> Ascent:
        slopes = np.bincount(self._last, by * self._events)
        slopes -= self._expected(by * (self._events - mode.score))
        gradient = slopes.dot(self._basis)
        rest = slopes / self._deaths - self._basis.dot(gradient)
        return Ascent(gradient, math.sqrt((rest * rest).dot(self._deaths)))

    def curvature(self, mode: Mode, by: np.ndarray | float = 1.0) -> Curvature:
        basis = self._basis
        means = running_sums(basis.T * self._shares, self.log_hazard)
        counts = by * mode.terms.weights
        ridge = (basis.T * self._expected(counts)).dot(basis)
        ridge -= (means * np.bincount(self._last, counts)).dot(means.T)
        return Curvature(means.take(self._last, axis=1), ridge)

    def overrated(self, mode: Mode, shifts: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """What the jumps take beside the directions. Their own information is diagonal."""
        w = mode.terms.weights
        solved = np.array([mode.covariance.solve(x).solved for x in (*shifts, *columns)])
        solved[: len(shifts)] -= w * shifts
        root = np.sqrt(self._expected(w))
        shared = np.array([self._expected(x) for x in solved]) / root
        smooth = np.linalg.qr(self._basis * root[:, None])[0]
        shared -= shared.dot(smooth).dot(smooth.T)
        return shared.dot(shared.T)

    @property
    def trend(self) -> np.ndarray:
        ranks = (self._deaths.cumsum() - self._deaths / 2) / self._deaths.sum()
        return ((ranks - 0.5) * self._deaths).dot(self._basis)

    @property
    def bounds(self) -> Bounds:
        """An event must have the largest η of its risk set."""
        upper = np.where(self._exposed > 0, len(self.times) - 1 - self._last, -1)
        return Bounds(np.where(self._events > 0, upper, -1), upper, len(self.times))

    @cached_property
    def typical_weight(self) -> float:
        return float(self._events.mean())

    @property
    def has_run_away(self) -> bool:
        tenth = len(self.times) // 10
        return bool(self.log_hazard[-1 - tenth] - self.log_hazard[tenth] > _RUN_AWAY)

    def nearly_separates(self, null: float, llf: float) -> bool:
        """Close times stay out of order long after the hazards have run away."""
        return self.best_llf - llf < 0.5 * (self.best_llf - null)

    def saturated(self) -> np.ndarray:
        return -self._events

    def mean(self, eta: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            return np.exp(eta)

    def survival(self, eta: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Rows × times."""
        logs = np.append(-np.inf, self.log_hazard)[self.times.searchsorted(times, "right")]
        return np.exp(-np.exp(np.minimum(eta[:, None] + logs, 100)))

    def residual(self, eta: np.ndarray) -> np.ndarray:
        """The martingale residual: the event, less the number that the row's time expects."""
        return self.terms(eta, np.empty(0)).slope / self.weights

    def variance(self, eta: np.ndarray, extras: np.ndarray) -> np.ndarray:
        return self.terms(eta, extras).weights / self.weights**2

    def cdf(self, eta: np.ndarray, extras: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A censored time lies anywhere beyond its own."""
        upto, is_event = self.terms(eta, extras).weights / self.weights, self._events > 0
        before = upto * -np.expm1(self._at_event - self._log_exposure)
        return -np.expm1(-np.where(is_event, before, upto)), np.where(is_event, -np.expm1(-upto), 1)

    def draw(self, eta: np.ndarray, extras: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """The times and the events. A censored row keeps its follow-up."""
        position = self.log_hazard.searchsorted(np.log(rng.exponential(size=len(eta))) - eta)
        due, end = np.append(self.times, np.inf)[position], self._follow_up(rng)
        return np.stack([np.minimum(due, end), due <= end])

    def _follow_up(self, rng: np.random.Generator) -> np.ndarray:
        """After an event, it is drawn from the Kaplan–Meier estimate for the censoring."""
        ends, place = np.unique(self.y, return_inverse=True)
        lost = np.bincount(place, self.weights - self._events)
        left = _from_the_end(np.bincount(place, self.weights)) - np.bincount(place, self._events)
        hazard = -np.log1p(-np.minimum(lost / np.maximum(left, 1e-300), 1 - 1e-15)).cumsum()
        passed = np.append(0.0, hazard)[place] + rng.exponential(size=len(place))
        drawn = ends[np.minimum(hazard.searchsorted(passed), len(ends) - 1)]
        return np.where(self._events > 0, drawn, self.y)

    def noise(self, eta: np.ndarray, random: float, step: Step) -> float:
        return math.pi**2 / 6

    def fit_notes(self, step: Step, n_agq: int) -> list[str]:
        sparse = [f.name for f in self.design.factors if self.design.n_observations < f.n_levels]
        if not sparse or np.square(step.root).sum() < 1:
            return []
        return [
            f"With under one event per group of {sparse[0]!r}, a variance this large is "
            "overstated (Laplace's approximation). The coefficients suffer less."
        ]

    def facts(self, step: Step) -> dict[str, str]:
        count = np.count_nonzero(self._events)
        return {
            "Family": "cox, with Breslow's method for ties",
            "Events": f"{count:,}, at {len(self.times):,} distinct times",
        }
