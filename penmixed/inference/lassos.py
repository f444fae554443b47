"""Many lassos on the same columns, in step, so that one matrix product checks them all."""

import math
from collections.abc import Generator
from typing import Any, NamedTuple, Protocol

import numpy as np

from penmixed.columns.base import Columns
from penmixed.covariance.marginal import Covariance
from penmixed.inference.active_set import pivot_to_optimum
from penmixed.penalties.operators import Operator
from penmixed.runtime.jit import kernel
from penmixed.runtime.parallel import spans

ROUNDS = 2  # each sets the penalty from the size of the last residual
_ADMITTED = 10
_NEAR = 0.97  # a column that scores this share of the penalty is likely to enter
_TOLERANCE, _ROUGH = 1e-8, 1e-2  # relative to the residual's norm
_MANY = 4  # after so many violations more will follow, so the solution may be rough
_MAX_PIVOTED = 128  # with more members, coordinate descent is the quicker


class Frame(Protocol):
    """Coordinates for the columns, less what the free ones explain."""

    @property
    def slack(self) -> float:
        """A column is known to stay at zero if it scores below this share of the penalty."""

    def rows(self, which: np.ndarray) -> np.ndarray: ...

    def gram(self, block: np.ndarray) -> np.ndarray: ...

    def solve(self, values: np.ndarray) -> tuple[np.ndarray, float]:
        """H⁻¹z and zᵀH⁻¹z."""

    def scores(self, solved: np.ndarray, operator: Operator) -> np.ndarray:
        """For each row of `solved`, those of all columns, in single precision and of any sign."""


class ImplicitFrame(NamedTuple):
    """The data's own rows. In the data's origin, each column also holds `means` times `target`."""

    x: Columns
    covariance: Covariance
    basis: np.ndarray
    solved_basis: np.ndarray
    target: np.ndarray | None = None
    means: np.ndarray | None = None
    slack: float = 1 + 1e-7

    def projected(self, block: np.ndarray) -> np.ndarray:
        return block - block.dot(self.solved_basis.T).dot(self.basis)

    def rows(self, which: np.ndarray) -> np.ndarray:
        if self.means is None or self.target is None:
            return self.projected(self.x[which])
        return self.projected(self.x[which] + np.outer(self.means[which], self.target))

    def gram(self, block: np.ndarray) -> np.ndarray:
        return self.covariance.gram_of(block)

    def solve(self, values: np.ndarray) -> tuple[np.ndarray, float]:
        solution = self.covariance.solve(values)
        return solution.solved, solution.quadratic

    def scores(self, solved: np.ndarray, operator: Operator) -> np.ndarray:
        slopes = np.ascontiguousarray(self.x.dot(solved.T).T)
        if self.means is not None and self.target is not None:
            slopes += np.outer(solved @ self.target, self.means)
        return operator.scores(slopes).astype(np.float32)


class WhiteFrame:
    """All columns, projected and whitened once, so that the inner product is the plain one."""

    # The passes only nominate columns, so single precision will do. With 500 rows, its rounding
    # is at most 3e-5 of the residual's norm, and the penalty is over 0.03 of that.
    slack = 1 - 2e-3

    def __init__(self, frame: ImplicitFrame, weights: np.ndarray) -> None:
        p, n = frame.x.shape
        inverse = frame.gram(np.eye(n))
        # Scaled to a unit diagonal, so that rows of little weight keep their digits.
        sizes = np.sqrt(np.maximum(inverse.diagonal(), 1e-16 * frame.covariance.weights))
        values, vectors = np.linalg.eigh(inverse / np.outer(sizes, sizes))
        root = sizes[:, None] * vectors * np.sqrt(np.maximum(values, 0.0))
        self._white, self._screen = np.empty((p, n)), np.empty((p, n), np.float32)
        for span in spans(p, 1024):
            self._white[span] = frame.projected(frame.x[span]) @ root
            self._screen[span] = self._white[span] / weights[span, None]

    def rows(self, which: np.ndarray) -> np.ndarray:
        return self._white.take(which, axis=0)

    def gram(self, block: np.ndarray) -> np.ndarray:
        return block.dot(block.T)

    def solve(self, values: np.ndarray) -> tuple[np.ndarray, float]:
        return values, values.dot(values)

    def scores(self, solved: np.ndarray, operator: Operator) -> np.ndarray:
        return solved.astype(np.float32) @ self._screen.T


class Found(NamedTuple):
    column: int
    members: np.ndarray
    coef: np.ndarray
    mu: float


def lassos(
    frame: Frame, operator: Operator, level: float, tasks: list[tuple[int, np.ndarray]]
) -> list[Found]:
    """Each task is a column, which stays out, and its target in the frame's coordinates."""
    found: dict[int, Found] = {}
    count = len(operator.weights) + 1
    scratch = (
        np.empty(count, np.int64),
        np.empty((2, count)),
        np.empty((_MAX_PIVOTED + 4, _MAX_PIVOTED)),
    )
    running = [_lasso(frame, operator, level, j, target, *scratch) for j, target in tasks]
    solved = [next(lasso) for lasso in running]
    while running:
        scores, waiting, running, solved = frame.scores(np.array(solved), operator), running, [], []
        for lasso, own in zip(waiting, scores, strict=True):
            try:
                solved.append(lasso.send(own))
                running.append(lasso)
            except StopIteration as end:
                found[end.value.column] = end.value
    return [found[j] for j, _ in tasks]


def _lasso(
    frame: Frame,
    operator: Operator,
    level: float,
    j: int,
    target: np.ndarray,
    numbers: np.ndarray,
    work: np.ndarray,
    inverse: np.ndarray,
) -> Generator[np.ndarray, np.ndarray, Found]:
    """Yields H⁻¹z, and is sent the scores. Column j leads the members, at -1."""
    members, coef = np.array([j]), np.array([-1.0])
    solved, quadratic = frame.solve(target)
    scores = yield solved
    for _ in range(ROUNDS):
        mu, is_exact = level * math.sqrt(quadratic), False
        while True:
            size, violations = _revise(scores, members, coef, mu, frame.slack, numbers, work)
            if not violations and (is_exact or size == 1):
                break
            members, coef = numbers[:size].copy(), work[0, :size].copy()
            block = frame.rows(members)
            block[0] = target
            gram, norm = frame.gram(block), math.sqrt(quadratic)
            is_exact = size <= _MAX_PIVOTED and pivot_to_optimum(
                gram, coef, mu * operator.weights[members], _TOLERANCE * norm, inverse, numbers
            )
            if not is_exact:
                is_exact = violations < _MANY
                tolerance = (_TOLERANCE if is_exact else _ROUGH) * norm
                operator.minimize(gram, coef, members[1:], mu, tolerance)
            solved, quadratic = frame.solve(-coef.dot(block))
            del block, gram  # a whole batch of these would be waiting
            scores = yield solved
    return Found(j, members[1:], coef[1:], mu)


@kernel
def _revise(
    scores: np.ndarray,
    members: np.ndarray,
    coef: np.ndarray,
    mu: float,
    slack: float,
    chosen: np.ndarray,
    work: np.ndarray,
) -> tuple[int, int]:
    """The next members in `chosen`, with their coefficients in `work[0]`.

    Returns their number, and how many other columns violate KKT.
    """
    values, heights, size = work[0], work[1], 0
    for a in range(len(members)):
        if coef[a] != 0.0 or abs(scores[members[a]]) > _NEAR * mu:
            chosen[size], values[size] = members[a], coef[a]
            size += 1
    # The members' scores step aside while the others are searched.
    for a in range(size):
        heights[a], scores[chosen[a]] = scores[chosen[a]], 0.0
    low, room, violations = _NEAR * mu, _ADMITTED + size, _count_above(scores, slack * mu)
    high = mu
    if violations > room:
        low, high = slack * mu, 2 * mu
        while _count_above(scores, high) > room:
            low, high = high, 2 * high + 1e-30  # μ can be zero
    # Bisection for a score that about `room` of them exceed.
    above = _count_above(scores, low)
    for _ in range(12):
        if above <= 1.2 * room:
            break
        middle = 0.5 * (low + high)
        count = _count_above(scores, middle)
        if count >= room:
            low, above = middle, count
        else:
            high = middle
    kept = size
    for first in range(0, len(scores), 64):
        stretch = scores[first : first + 64]
        for k in range(len(stretch) if _count_above(stretch, low) else 0):
            chosen[size], values[size] = first + k, 0.0
            size += abs(stretch[k]) > np.float32(low)
    for a in range(kept):
        scores[chosen[a]] = heights[a]
    return size, violations


@kernel
def _count_above(scores: np.ndarray, limit: float) -> int:
    """All in 32 bits, so that vectors hold twice as many."""
    count: Any = np.int32(0)
    bound = np.float32(limit)
    for k in range(len(scores)):
        count = np.int32(count + (abs(scores[k]) > bound))
    return count
