"""Random slopes and fixed columns, chosen together.

The criterion is that of `best_subset`. A slope adds the log of its factor's number of groups, and
twice the log of the number of places that it could have taken: the model's columns, times the
factors. Moves among the slopes, which rank-one updates propose and full fits decide, alternate with
searches among the columns.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from penmixed.covariance.space import CovarianceSpace
from penmixed.covariance.theta import Theta
from penmixed.design.data import MAX_EFFECTS_PER_LEVEL, Design
from penmixed.design.levels import Strata
from penmixed.design.step import Step
from penmixed.errors import InputError
from penmixed.response.families import response_of, space_of
from penmixed.runtime.parallel import is_small, single_blas_thread
from penmixed.selection.criteria import Criteria
from penmixed.selection.fit import Fit, SlopeEvidence
from penmixed.selection.fitting import fit_design
from penmixed.selection.settings import Settings
from penmixed.solver.effects import Effects
from penmixed.solver.unpenalized import unpenalized_step
from penmixed.subsets.slope_gains import SlopeGains

_MAX_SEARCHES = 6
# A proposal gains more once the other variances follow. It is fitted if that might suffice.
_FOLLOWING, _CLOSE, _TRIED = 1.25, 3.0, 3
_ALIKE, _RIVALS = (
    0.3,
    20,
)  # the correlation, and the number, of the columns that a slope may move to
_MARK = "slope of column "  # until the search ends, and the slopes get their names
_ROUGH = 1e-3  # in standard errors; the llf is then right to half its square
_TIE = 1e-4
_WHOLLY = 1 - 1e-6  # of a column's variance between groups: a slope would mimic the intercept


class Slope(NamedTuple):
    factor: int
    column: int


def with_slopes(
    design: Design, slopes: list[Slope], name: Callable[[int], str] = f"{_MARK}{{}}".format
) -> Design:
    """Independent slopes on centred columns, which are then unpenalised."""
    factors, penalty_factor = list(design.factors), design.penalty_factor.copy()
    for k, factor in enumerate(factors):
        if own := [slope.column for slope in sorted(slopes) if slope.factor == k]:
            values = design.x[np.array(own)].T * design.spread[own]
            factors[k], penalty_factor[own] = (
                replace(
                    factor,
                    values=np.hstack([factor.values, values]),
                    names=factor.names + [name(j) for j in own],
                    terms=[*factor.terms, ("diagonal", len(own))],
                ),
                0.0,
            )
    small = design.polygenic
    if small is not None:
        small = small[penalty_factor[small] > 0] if penalty_factor[small].any() else None
    return replace(design, factors=factors, penalty_factor=penalty_factor, polygenic=small)


class _Model(NamedTuple):
    slopes: frozenset[Slope]
    columns: frozenset[int]  # the penalised ones in it, with those of the slopes

    def plus(self, slope: Slope) -> "_Model":
        return _Model(self.slopes | {slope}, self.columns | {slope.column})

    def minus(self, slope: Slope) -> list["_Model"]:
        """With the slope's column, and without it unless another slope needs it."""
        rest = self.slopes - {slope}
        without = self.columns - {slope.column} | {each.column for each in rest}
        return [_Model(rest, columns) for columns in dict.fromkeys([self.columns, without])]


def _effects(design: Design) -> list[tuple[int, int | str]]:
    """Labels for the random columns. The formula's own go by position, as names can repeat."""
    return [
        (k, name if name.startswith(_MARK) else i)
        for k, factor in enumerate(design.factors)
        for i, name in enumerate(factor.names)
    ]


class _Fitted(NamedTuple):
    design: Design
    space: CovarianceSpace
    step: Step


class SlopeSearch:
    def __init__(
        self, design: Design, settings: Settings, factors: list[int], allowed: np.ndarray
    ) -> None:
        """Only the `allowed` columns can gain a slope."""
        self._design, self._settings, self._criteria = design, settings, Criteria(design)
        columns = np.flatnonzero(allowed & design.is_penalized & (design.spread > 0))
        self._eligible = {
            k: columns[Strata(design, design.factors[k]).shares(columns)[0] < _WHOLLY]
            for k in factors
        }
        self._free = np.flatnonzero(design.penalty_factor == 0)
        self._llfs: dict[_Model, float] = {}
        self._deviations: dict[tuple[_Model, Slope], float] = {}
        self._recent: dict[_Model, _Fitted] = {}
        self._max_variance = math.inf  # set by the first fit, which has no further slopes
        self._settled: set[_Model] = set()
        self._rankings: dict[_Model, list[tuple[float, Slope]]] = {}

    def run(self) -> tuple[list[Slope], Fit]:
        """The fit is that of the design `with_slopes`."""
        found: dict[frozenset[Slope], tuple[_Model, Fit]] = {}
        slopes: frozenset[Slope] = frozenset()
        with single_blas_thread(is_small(self._design.x)):
            while slopes not in found and len(found) < _MAX_SEARCHES:
                fit = fit_design(with_slopes(self._design, list(slopes)), self._settings)
                columns = fit.steps[fit.chosen].columns
                model = _Model(
                    slopes, frozenset(columns[self._design.is_penalized[columns]].tolist())
                )
                found[slopes] = model, fit
                slopes = self._improved(model).slopes
            model, fit = min(found.values(), key=lambda pair: self._score(pair[0]))
            return sorted(model.slopes), replace(fit, slopes=self._evidence(model))

    def _price(self, model: _Model) -> float:
        name, k = str(self._settings.criterion), len(model.columns)
        price = self._criteria.value(name, 0.0, k, k)
        for slope in model.slopes:
            price += 2 if name == "aic" else math.log(self._design.factors[slope.factor].n_levels)
            price += 2 * math.log(k * len(self._eligible))
        return price

    def _fitted(self, model: _Model) -> _Fitted:
        if model not in self._recent:
            design = with_slopes(self._design, list(model.slopes))
            space, columns = space_of(design), np.append(self._free, sorted(model.columns))
            step = unpenalized_step(
                design,
                columns.astype(np.int64),
                space,
                start=self._start(design, space),
                tolerance=_ROUGH,
                max_variance=self._max_variance,
            )
            if not self._recent:
                self._max_variance = response_of(design).variance_limit(space.theta_of(step))
            # Each holds a copy of Z, so only the last few are kept.
            self._recent = dict([*self._recent.items()][-2 * _TRIED :])
            self._recent[model] = _Fitted(design, space, step)
            self._note_deviations(model, design, step)
        return self._recent[model]

    def _start(self, design: Design, space: CovarianceSpace) -> Theta | None:
        """The variances of the last good fit, with any further slope as variable as the noise."""
        near = next((f for f in reversed(self._recent.values()) if f.step.converged), None)
        if near is None or not design.is_ordinary:
            return None
        known = dict(zip(_effects(near.design), near.step.root, strict=True))
        spreads = np.concatenate([factor.values.std(axis=0) for factor in design.factors])
        root = np.zeros((len(spreads), len(known) + len(spreads)))
        for i, effect in enumerate(_effects(design)):
            if effect in known:
                root[i, : len(known)] = known[effect]
            else:
                root[i, len(known) + i] = 0.5 / spreads[i]
        return space.theta_of(near.step._replace(root=root, row_weights=None, certainty=None))

    def _note_deviations(self, model: _Model, design: Design, step: Step) -> None:
        deviations = np.sqrt(step.scale * np.square(step.root).sum(axis=1))
        ends = np.cumsum([len(factor.names) for factor in design.factors])
        for k, end in enumerate(ends.tolist()):
            own = sorted(slope for slope in model.slopes if slope.factor == k)
            for slope, deviation in zip(own, deviations[end - len(own) : end], strict=True):
                self._deviations[model, slope] = float(deviation)

    def _llf(self, model: _Model) -> float:
        """A fit that fails loses every comparison."""
        if model not in self._llfs:
            try:
                step = self._fitted(model).step
                self._llfs[model] = step.llf if step.converged else -math.inf
            except InputError:
                self._llfs[model] = -math.inf
        return self._llfs[model]

    def _score(self, model: _Model) -> float:
        return self._price(model) - 2 * self._llf(model)

    def _gains(self, model: _Model, factor: int, columns: np.ndarray) -> np.ndarray:
        design, space, step = self._fitted(model)
        return SlopeGains(design, step, Effects(design, space, step), factor).of(columns)

    def _ranking(self, model: _Model) -> list[tuple[float, Slope]]:
        """The leading further slopes, with the most by which each might lower the criterion."""
        if model not in self._rankings:
            ranked, price = [], self._price(model)
            for k, columns in self._eligible.items() if self._llf(model) > -math.inf else ():
                columns = columns[~np.isin(columns, [j for f, j in model.slopes if f == k])]
                gains = self._gains(model, k, columns)
                leading = np.argsort(-gains.round(6), kind="stable")[: 2 * _TRIED]
                for i in np.union1d(leading, np.flatnonzero(np.isin(columns, list(model.columns)))):
                    slope = Slope(k, int(columns[i]))
                    hope = _FOLLOWING * gains[i] + _CLOSE + price - self._price(model.plus(slope))
                    ranked.append((round(hope, 6), slope))
            self._rankings[model] = sorted(ranked, key=lambda pair: -pair[0])
        return self._rankings[model]

    def _has_room(self, model: _Model, factor: int) -> bool:
        count = sum(slope.factor == factor for slope in model.slopes)
        return len(self._design.factors[factor].names) + count < MAX_EFFECTS_PER_LEVEL

    def _additions(self, model: _Model) -> Iterator[_Model]:
        ranked = [pair for pair in self._ranking(model) if self._has_room(model, pair[1].factor)]
        for hope, slope in ranked[:_TRIED]:
            if hope > 0:
                yield model.plus(slope)

    def _exchanges(self, model: _Model) -> Iterator[_Model]:
        """Each slope dropped, or moved to a correlated column or to another factor."""
        for slope in sorted(model.slopes):
            kept, *bare = model.minus(slope)
            yield kept
            if self._llf(kept) == -math.inf:
                continue
            loss = 2 * (self._llf(model) - self._llf(kept))
            rival, gain = self._rival(kept, slope)
            if self._price(model) - self._price([kept, *bare][-1]) > loss:
                yield from bare
            if rival is not None and _FOLLOWING * gain + _CLOSE > loss:
                yield from (each.plus(rival) for each in (kept, *bare))

    def _rival(self, kept: _Model, slope: Slope) -> tuple[Slope | None, float]:
        x, rivals = self._design.x, dict[Slope, float]()
        closeness = np.abs(x.dot(x[np.array([slope.column])][0])) / (self._design.n_rows - 1)
        for k, columns in self._eligible.items():
            columns = columns[np.argsort(-closeness[columns].round(9), kind="stable")[:_RIVALS]]
            own = [Slope(k, j) for j in columns[closeness[columns] > _ALIKE].tolist()]
            own = [each for each in own if each != slope and each not in kept.slopes]
            if own and self._has_room(kept, k):
                gains = self._gains(kept, k, np.array([each.column for each in own]))
                rivals |= dict(zip(own, gains.round(6).tolist(), strict=True))
        return max(rivals.items(), key=lambda pair: pair[1], default=(None, 0.0))

    def _improved(self, model: _Model) -> _Model:
        """The first move that lowers the criterion is taken, until none does."""
        while model not in self._settled:
            least = self._score(model) - _TIE
            moves = (each for kind in (self._additions, self._exchanges) for each in kind(model))
            if (
                better := next((each for each in moves if self._score(each) < least), None)
            ) is None:
                self._settled.add(model)
            else:
                model = better
        return model

    def _evidence(self, model: _Model) -> SlopeEvidence:
        """For each slope, the model with it against the best one without it."""
        pairs = [(s, model, min(model.minus(s), key=self._score)) for s in sorted(model.slopes)]
        pairs += [(s, model.plus(s), model) for _, s in self._ranking(model)[:_TRIED]]
        rows: list[tuple[Any, ...]] = [
            (
                *slope,
                slope in model.slopes,
                self._deviations[with_it, slope],
                2 * (self._llf(with_it) - self._llf(without)),
                self._price(with_it) - self._price(without),
            )
            for slope, with_it, without in pairs
            if self._llf(with_it) > -math.inf
        ]
        return SlopeEvidence(*([row[k] for row in rows] for k in range(len(SlopeEvidence._fields))))
