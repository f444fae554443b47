"""Compiled Gibbs moves among subsets."""

import numpy as np

from penmixed.runtime.jit import kernel

# The chance that a move starts by taking a member out.
REMOVAL = 0.7


@kernel
def gibbs_moves(
    rows: np.ndarray,
    row_of: np.ndarray,
    columns: np.ndarray,
    total: float,
    df: int,
    growth: np.ndarray,
    members: np.ndarray,
    size: int,
    uniforms: np.ndarray,
    work: np.ndarray,
    tally: np.ndarray,
) -> int:
    """Perhaps take a member out, then draw one column or none to put in. Returns the new size.

    `rows[row_of[j]]` is member j's row of the Gram matrix. The rows of `columns` hold the squares
    with their ridge, the products with the response, and the prior weights; a member of weight
    zero stays. `growth[k]` is the prior odds of one more column at size k. `tally` gains the
    conditional probabilities, and `work` has four rows more than `members` is long.
    """
    count, last = len(tally), len(work) - 1
    squares, products, base, odds = work[last], work[last - 1], work[last - 2], work[last - 3]
    for move in range(len(uniforms)):
        pinned = False
        if size > 0 and uniforms[move, 0] < REMOVAL:
            k = min(int(uniforms[move, 0] / REMOVAL * size), size - 1)
            pinned = columns[2, members[k]] == 0.0
            if not pinned:
                size -= 1
                members[k] = members[size]
        for a in range(size):
            tally[members[a]] += 1.0
        if pinned:
            continue

        rss = total
        for j in range(count):
            squares[j], products[j] = columns[0, j], columns[1, j]
        for a in range(size):
            own, loading, row = members[a], work[a], rows[row_of[members[a]]]
            for j in range(count):
                loading[j] = row[j]
            for b in range(a):
                earlier, share = work[b], work[b, own]
                for j in range(count):
                    loading[j] -= share * earlier[j]
            scale = 1.0 / np.sqrt(squares[own])
            explained = products[own] * scale
            rss -= explained * explained
            for j in range(count):
                loading[j] *= scale
                squares[j] -= loading[j] * loading[j]
                products[j] -= loading[j] * explained

        for j in range(count):
            square = max(squares[j], 1e-100)
            odds[j] = columns[2, j] / np.sqrt(square)
            base[j] = max(1.0 - products[j] * products[j] / (square * rss), 1e-15)
        for a in range(size):
            odds[members[a]] = 0.0
        least = 1.0
        for j in range(count):
            if odds[j] > 0.0 and base[j] < least:
                least = base[j]
        # The likelihood ratio base^(-df/2), over its largest, by repeated squaring.
        floor, power = 1e-120 ** (1.0 / df), df
        for j in range(count):
            base[j] = min(max(np.sqrt(least / base[j]), floor), 1.0)
        while power > 0:
            if power & 1:
                for j in range(count):
                    odds[j] *= base[j]
            power >>= 1
            for j in range(count):
                base[j] *= base[j]

        # A model leads to itself unless a member is taken out, and to each smaller one alike.
        prior = growth[size] * REMOVAL / (size + 1) / (1.0 - REMOVAL if size > 0 else 1.0)
        whole = 0.0
        for j in range(count):
            whole += odds[j]
        if prior * whole > 0.0:
            whole += least ** (0.5 * df) / prior
            left = uniforms[move, 1] * whole
            for j in range(count):
                tally[j] += odds[j] / whole
            for j in range(count):
                left -= odds[j]
                if left < 0.0:
                    members[size] = j
                    size += 1
                    break
    return size
