"""How well scores rank the rows: Harrell's concordance, of which the AUC is a special case."""

import math

import numpy as np

_DIGITS = 10  # scores that agree this far are tied: sums of the same terms differ by rounding


def concordance(
    scores: np.ndarray, times: np.ndarray, events: np.ndarray, weights: np.ndarray
) -> float:
    """Of the pairs in which one row is known to fail first, the share where it scores higher.

    Tied scores count half. A row censored at an event's time has outlived it, as in R.
    """
    right, pairs = ordered_pairs(scores, times, events, weights)
    return float(right.sum() / pairs.sum()) if pairs.any() else math.nan


def ordered_pairs(
    scores: np.ndarray, times: np.ndarray, events: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """By row, the weight of its pairs that the scores get right, and of all its pairs."""
    order, count = np.lexsort([events, -times]), len(times)
    scores, times, events, weights = scores[order], times[order], events[order], weights[order]
    scaled = (scores - scores.mean()) / max(np.ptp(scores), 1.0)
    ranks = np.unique(scaled.round(_DIGITS), return_inverse=True)[1]
    blocks = np.append(0, (times[1:] != times[:-1]) | (events[1:] != events[:-1])).cumsum()
    failing, found = weights * events, np.zeros((2, count))
    # As the one that fails first; and then, with all orders reversed, as the one that outlives.
    for turn, own, others in ((1, failing, weights), (-1, weights, failing)):
        keys, turned, others = turn * blocks[::turn], count + turn * ranks[::turn], others[::turn]
        before = keys.searchsorted(keys)
        sums = _weight_below(turned, others, before), np.append(0.0, others.cumsum())[before]
        found[:, order] += own * np.array(sums)[:, ::turn]
    return found[0], found[1]


def _weight_below(ranks: np.ndarray, weights: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """By row: among the first `counts` rows, the weight of lower ranks, and half that of ties.

    Each binary digit of a count stands for a block of rows, which is searched once it is sorted.
    """
    total, span = np.zeros(len(counts)), int(ranks.max()) + 1
    for digit in range(len(ranks).bit_length()):
        keys = (np.arange(len(ranks)) >> digit) * span + ranks
        order = keys.argsort(kind="stable")
        keys, sums = keys[order], np.append(0.0, weights[order].cumsum())
        has_block = (counts >> digit) % 2 == 1
        block = (counts[has_block] >> digit) - 1
        wanted = block * span + ranks[has_block]
        ends = sums[keys.searchsorted(wanted)] + sums[keys.searchsorted(wanted, "right")]
        total[has_block] += ends / 2 - sums[block << digit]
    return total
