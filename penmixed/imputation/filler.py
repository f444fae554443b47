"""What is learned for filling gaps, and its use on new rows."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from penmixed.imputation.censoring import low_columns
from penmixed.imputation.finishing import Finish, learn_finish
from penmixed.imputation.groups import Constants, Effects, find_constants, learn_effects
from penmixed.imputation.neighbours import Neighbours
from penmixed.imputation.regression import Regression, learn_regression
from penmixed.imputation.rows import Memory, digests, remember, row_keys, unit_ranks
from penmixed.imputation.scales import Scales, learn_scales
from penmixed.imputation.sums import BLOCK, blocks

SAMPLE = 5000  # rows that suffice to learn the regression
LARGE = 2**21  # cells from which working copies are in single precision


class Cells(NamedTuple):
    """One entry for each filled cell, in the order of rows."""

    columns: np.ndarray
    rows: np.ndarray
    errors: np.ndarray  # its standard error, in the data's units
    alone: np.ndarray  # the value it would get as the only row of a new group


@dataclass
class Filler:
    """Fills the gaps of new rows."""

    scales: Scales
    regression: Regression
    finishes: list[Finish]  # for rows in new groups only, and for the others
    order: list[int]  # the factors, from the coarsest; the next two lists follow it
    effects: list[Effects]
    constants: list[Constants]
    memory: Memory

    def fill(
        self, x: np.ndarray, groups: Sequence[np.ndarray], wanted: np.ndarray | None = None
    ) -> Cells:
        """Fill new rows in place: all columns, or those `wanted`. A code of -1 is a new group."""
        rows, columns = np.nonzero(np.isnan(x).T)
        fills = np.empty((3, len(rows)))
        for block in blocks(x.shape[1], len(x), 4 * BLOCK):
            at = slice(*np.searchsorted(rows, [block.start, block.stop]))
            if at.stop > at.start:
                mean, variance = self.regression.predict(self.scales.forward(x[:, block]))
                place = columns[at], rows[at] - block.start
                fills[0, at], fills[1, at] = mean[place], variance[place]
        self._finish(columns, rows, groups, fills)
        for factor, constants in zip(self.order, self.constants, strict=True):
            constants.apply(columns, groups[factor][rows], fills[0], fills[1])
        self.memory.recall(digests(x, groups), rows, fills)
        if wanted is not None:
            keep = np.isin(columns, np.arange(len(x))[wanted])
            columns, rows, fills = columns[keep], rows[keep], fills[:, keep]
        x[columns, rows] = fills[0]
        return Cells(columns, rows, fills[1], fills[2])

    def _finish(
        self, columns: np.ndarray, rows: np.ndarray, groups: Sequence[np.ndarray], fills: np.ndarray
    ) -> None:
        """Turn the regression's means and variances into values, errors and values alone."""
        for block in blocks(len(rows), 4):
            at, (mean, variance) = columns[block], fills[:2, block]
            alone, known = (
                self.finishes[0].apply(self.scales, at, mean, variance),
                np.zeros(len(at), bool),
            )
            for factor, effects in zip(self.order, self.effects, strict=True):
                codes = groups[factor][rows[block]]
                mean, variance = effects.apply(at, codes, mean, variance)
                known |= codes >= 0
            helped = self.finishes[-1].apply(self.scales, at, mean, variance)
            fills[:2, block], fills[2, block] = np.where(known, helped, alone), alone[0]

    def state(self) -> dict[str, Any]:
        """Builtins and arrays, for `from_state`."""
        return {name: _plain(part) for name, part in vars(self).items()}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Filler":
        """The filler that gave this `state`."""
        rounds = [Neighbours(**part) for part in state["regression"]["rounds"]]
        return cls(
            Scales(**state["scales"]),
            Regression(**state["regression"] | {"rounds": rounds}),
            [Finish(**part) for part in state["finishes"]],
            list(state["order"]),
            [Effects(**part) for part in state["effects"]],
            [Constants(**part) for part in state["constants"]],
            Memory(**state["memory"]),
        )


def _plain(part: Any) -> Any:
    if hasattr(part, "_asdict"):
        return {name: _plain(field) for name, field in part._asdict().items()}
    return [_plain(item) for item in part] if isinstance(part, list) else part


def _regress(
    x: np.ndarray, scales: Scales, units: np.ndarray
) -> tuple[Regression, np.ndarray, np.ndarray]:
    """The regression, from a sample of units if there are many, and all cells' distributions."""
    keys = row_keys(x, scales)
    ranks = unit_ranks(keys, units)
    # Few units, or few distinct ones, cannot be sampled fairly by their contents.
    share = max(SAMPLE / len(keys), 200 / (ranks.max() + 1)) if 2 * ranks.max() > units.max() else 1
    inside = ranks < share * (ranks.max() + 1)
    sampled = np.unique(units[inside], return_inverse=True)[1]
    regression, *own = learn_regression(
        scales.forward(x[:, inside]), keys[inside], sampled, ranks[inside]
    )
    mean, variance = (np.empty(x.shape, np.float32 if x.size > LARGE else float) for _ in own)
    mean[:, inside], variance[:, inside] = own
    rest = np.flatnonzero(~inside)
    for block in blocks(len(rest), len(x), 2 * BLOCK):
        at = rest[block]
        mean[:, at], variance[:, at] = regression.predict(scales.forward(x[:, at]))
    return regression, mean, variance


def learn(x: np.ndarray, groups: Sequence[np.ndarray], limits: np.ndarray) -> tuple[Filler, Cells]:
    """Fill `x`, columns by rows, in place. `limits` has each column's detection limit, or NaN."""
    scales = learn_scales(x, limits)
    levels = [len(np.unique(codes)) for codes in groups]
    order = sorted(range(len(groups)), key=levels.__getitem__)
    # Rows of one group resemble each other, so they are held out together.
    units = next((groups[k] for k in order if levels[k] >= 10), np.arange(x.shape[1]))
    regression, mean, variance = _regress(x, scales, np.unique(units, return_inverse=True)[1])
    finishes = [learn_finish(x, scales, limits, mean, variance)]
    gaps = np.isnan(x).T
    guesses, doubts = mean.T[gaps], variance.T[gaps]
    effects = [
        learn_effects(lambda at: scales.take(at).forward(x[at]), mean, variance, groups[factor])
        for factor in order
    ]
    if effects:
        finishes.append(learn_finish(x, scales, limits, mean, variance))
    del mean, variance
    rows, columns = np.nonzero(gaps)
    fills = np.array([guesses, doubts, guesses], dtype=float)
    constants = [find_constants(x, groups[factor]) for factor in order]
    memory = remember(digests(x, groups), rows, fills)
    filler = Filler(scales, regression, finishes, order, effects, constants, memory)
    filler._finish(columns, rows, groups, fills)
    # Values that one factor knows come before the guesses for another's empty groups.
    for guessing in False, True:
        for factor, found in zip(order, constants, strict=True):
            cells = columns, groups[factor][rows], fills[0], fills[1]
            if guessing:
                found.complete(*cells)
            found.apply(*cells)
    x[columns, rows] = fills[0]
    return filler, Cells(columns, rows, fills[1].copy(), fills[2].copy())


def looks_censored(x: np.ndarray, cells: Cells) -> np.ndarray:
    """The columns that go missing in rows where their correlates are low. `x` is filled."""
    return low_columns(x, cells.columns, cells.rows, cells.alone)
