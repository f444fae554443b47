"""Compiled Gibbs moves among subsets, and the density of one subset."""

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
    explained: np.ndarray,
    tally: np.ndarray,
    draws: np.ndarray,
) -> None:
    """Perhaps take a member out, then draw one column or none to put in.

    `rows[row_of[j]]` is member j's row of the Gram matrix. The rows of `columns` hold the squares
    with their ridge, the products with the response, and the prior weights; a member of weight
    zero stays. `growth[k]` is the prior odds of one more column at size k. `tally` gains the
    conditional probabilities, and `work` has four rows more than `members` and `explained` are
    long. At even intervals, a row of `draws` takes the size and then the members.
    """
    count, last, interval = len(tally), len(work) - 1, len(uniforms) // len(draws)
    squares, products, base, odds = work[last], work[last - 1], work[last - 2], work[last - 3]
    for j in range(count):
        squares[j], products[j] = columns[0, j], columns[1, j]
    # The first rows of `work` are a Cholesky factor of so many members, continued to all columns.
    factored, rss = 0, total
    is_current, inside, whole = False, 0.0, 0.0
    for move in range(len(uniforms)):
        pinned = False
        if size > 0 and uniforms[move, 0] < REMOVAL:
            k = min(int(uniforms[move, 0] / REMOVAL * size), size - 1)
            pinned = columns[2, members[k]] == 0.0
            if not pinned:
                size -= 1
                for a in range(k, size):
                    members[a] = members[a + 1]
                if k < factored:
                    factored, is_current = factored - 1, False
                    rss += _leave(work, explained, members, k, factored)
        for a in range(size):
            tally[members[a]] += 1.0
        if not pinned:
            while factored < size:
                own = members[factored]
                explained[factored] = _enter(work, rows[row_of[own]], own, factored)
                rss -= explained[factored] ** 2
                factored, is_current = factored + 1, False
            if not is_current:
                inside, least = _odds(
                    squares, products, columns[2], rss, df, members, size, base, odds
                )
                # A model leads to itself unless a member leaves, and to each smaller one alike.
                prior = growth[size] * REMOVAL / (size + 1) / (1.0 - REMOVAL if size > 0 else 1.0)
                whole = inside + least ** (0.5 * df) / prior if prior * inside > 0.0 else 0.0
                is_current = True
            if whole > 0.0:
                left, share = uniforms[move, 1] * whole, 1.0 / whole
                for j in range(count):
                    tally[j] += odds[j] * share
                if left < inside:
                    members[size] = _passing(odds, left)
                    size += members[size] < count
        if (move + 1) % interval == 0:
            draws[move // interval, 0] = size
            for a in range(size):
                draws[move // interval, a + 1] = members[a]


@kernel
def _passing(odds: np.ndarray, left: float) -> int:
    """Where the running sum passes `left`; the length if it never does."""
    for first in range(0, len(odds), 32):
        stretch, total = odds[first : first + 32], 0.0
        for k in range(len(stretch)):
            total += stretch[k]
        if total <= left:
            left -= total
            continue
        for k in range(len(stretch)):
            left -= stretch[k]
            if left < 0.0:
                return first + k
    return len(odds)


@kernel
def _enter(work: np.ndarray, row: np.ndarray, own: int, place: int) -> float:
    """Add column `own` to the factor. Returns the response's loading on its row."""
    squares, products, loading = work[len(work) - 1], work[len(work) - 2], work[place]
    for j in range(len(loading)):
        loading[j] = row[j]
    for b in range(0, place, 2):  # two at a time, for half the stores
        one, other = work[b], work[min(b + 1, place - 1)]
        first, second = one[own], other[own] * (b + 1 < place)
        for j in range(len(loading)):
            loading[j] -= first * one[j] + second * other[j]
    loading[own], scale = squares[own], 1.0 / np.sqrt(squares[own])  # with the ridge
    explained = products[own] * scale
    for j in range(len(loading)):
        loading[j] *= scale
        squares[j] -= loading[j] * loading[j]
        products[j] -= loading[j] * explained
    return explained


@kernel
def _leave(
    work: np.ndarray, explained: np.ndarray, members: np.ndarray, place: int, end: int
) -> float:
    """Rotate the factor's row at `place` to `end`, and give back what it explains."""
    squares, products = work[len(work) - 1], work[len(work) - 2]
    for a in range(place, end):
        upper, lower = work[a], work[a + 1]
        cos, sin = upper[members[a]], lower[members[a]]
        length = np.sqrt(cos * cos + sin * sin)
        cos, sin = cos / length, sin / length
        for j in range(len(upper)):
            upper[j], lower[j] = cos * upper[j] + sin * lower[j], cos * lower[j] - sin * upper[j]
        first, second = explained[a], explained[a + 1]
        explained[a], explained[a + 1] = cos * first + sin * second, cos * second - sin * first
    loading, lost = work[end], explained[end]
    for j in range(len(loading)):
        squares[j] += loading[j] * loading[j]
        products[j] += loading[j] * lost
    return lost * lost


@kernel
def _odds(
    squares: np.ndarray,
    products: np.ndarray,
    weights: np.ndarray,
    rss: float,
    df: int,
    members: np.ndarray,
    size: int,
    base: np.ndarray,
    odds: np.ndarray,
) -> tuple[float, float]:
    """Fill `odds` for each column's entry. Returns their sum, and the least share of `rss` left."""
    count, reciprocal = len(odds), 1.0 / rss
    for j in range(count):
        square = max(squares[j], 1e-100)
        left = max(square - products[j] * products[j] * reciprocal, 1e-15 * square)
        root = np.sqrt(square)
        inverse = 1.0 / (root * left)  # one division serves both
        odds[j] = weights[j] * (left * inverse)
        base[j] = square * (root * inverse) if weights[j] > 0.0 else 1.0
    for a in range(size):
        odds[members[a]], base[members[a]] = 0.0, 1.0
    # Positive doubles sort as their bits do, and only a maximum of integers vectorises.
    bits, top = base.view(np.int64), 0
    for j in range(count):
        top = max(top, bits[j])
    least = 1.0 / np.int64(top).view(np.float64)
    # The likelihood ratio base^(df/2), over its largest, by repeated squaring.
    floor, power = 1e-120 ** (2.0 / df), df >> 1
    for j in range(count):
        base[j] = max(least * base[j], floor)
    if df & 1:
        for j in range(count):
            odds[j] *= np.sqrt(base[j])
    while power > 0:
        for j in range(count):
            first = base[j]
            second = first * first
            third = second * second
            factor = (first if power & 1 else 1.0) * (second if power & 2 else 1.0)
            odds[j] *= factor * (third if power & 4 else 1.0)
            base[j] = third * third
        power >>= 3
    inside = 0.0
    for j in range(count):
        inside += odds[j]
    return inside, least


@kernel
def log_likelihood(
    gram: np.ndarray,
    subset: np.ndarray,
    columns: np.ndarray,
    total: float,
    df: int,
    work: np.ndarray,
) -> float:
    """Of these columns, with `gram` among them. `work` has a row and a column more than that."""
    size, log = len(subset), 0.0
    for a in range(size + 1):
        pivot = columns[0, subset[a]] if a < size else total
        for b in range(a):
            entry = gram[a, b] if a < size else columns[1, subset[b]]
            for k in range(b):
                entry -= work[a, k] * work[b, k]
            work[a, b] = entry / work[b, b]
            pivot -= work[a, b] * work[a, b]
        if not pivot > 0.0:
            return -np.inf
        work[a, a] = np.sqrt(pivot)
        log += np.log(columns[2, subset[a]] / work[a, a]) if a < size else -0.5 * df * np.log(pivot)
    return log
