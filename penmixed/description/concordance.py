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
    order = np.lexsort([events, -times])
    scores, times, events, weights = scores[order], times[order], events[order], weights[order]
    scaled = (scores - scores.mean()) / (np.ptp(scores) or 1.0)
    ranks = np.unique(scaled.round(_DIGITS), return_inverse=True)[1]
    is_first = np.append(True, (times[1:] != times[:-1]) | (events[1:] != events[:-1]))
    outlived_by = np.maximum.accumulate(np.arange(len(times)) * is_first)[events]
    pairs = np.append(0.0, weights.cumsum())[outlived_by] @ weights[events]
    lower = _weight_below(ranks, weights, outlived_by, ranks[events]) @ weights[events]
    return float(lower / pairs) if pairs else math.nan


def _weight_below(
    ranks: np.ndarray, weights: np.ndarray, counts: np.ndarray, own: np.ndarray
) -> np.ndarray:
    """Among the first `counts` rows, the weight of the ranks below `own`, and half of the ties.

    Each binary digit of a count stands for a block of rows, which is searched once it is sorted.
    """
    total, span = np.zeros(len(counts)), int(ranks.max()) + 1
    for digit in range(len(ranks).bit_length()):
        keys = (np.arange(len(ranks)) >> digit) * span + ranks
        order = keys.argsort(kind="stable")
        keys, sums = keys[order], np.append(0.0, weights[order].cumsum())
        has_block = (counts >> digit) % 2 == 1
        block = (counts[has_block] >> digit) - 1
        wanted = block * span + own[has_block]
        ends = sums[keys.searchsorted(wanted)] + sums[keys.searchsorted(wanted, "right")]
        total[has_block] += ends / 2 - sums[block << digit]
    return total
