"""The few columns that say more about a column than a ridge lets them."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from penmixed.imputation.sums import blocks, dots, group_sums, ratio

MOST = 6
SEARCHED = 4500  # the columns among which one looks for its neighbours


class Neighbours(NamedTuple):
    """One round of forward selection. A neighbour adds what the earlier terms do not predict."""

    targets: np.ndarray
    sources: np.ndarray
    overlaps: np.ndarray  # the source's slopes on the earlier terms: terms by targets
    slopes: np.ndarray
    gains: np.ndarray  # the variance explained, where the source is observed
    present: np.ndarray  # how often it is


def _panels(z: np.ndarray, columns: np.ndarray, ties: np.ndarray) -> Iterator[np.ndarray]:
    """Halve the columns by their likeness to a pivot, so that the search takes linear time."""
    if len(columns) <= SEARCHED:
        yield columns
        return
    part = z[columns]
    direction = part[np.argmax(ties[columns])]
    for _ in range(3):
        direction = (part @ direction) @ part
        direction /= np.linalg.norm(direction) + 1e-300
    columns = columns[np.lexsort((ties[columns], abs(part @ direction).round(8)))]
    for half in np.array_split(columns, 2):
        yield from _panels(z, half, ties)


def _closest(
    errors: np.ndarray, scaled: np.ndarray, panels: list[np.ndarray], barred: np.ndarray
) -> np.ndarray:
    """For each row of `errors`, the most correlated column. barred[0] is the column itself."""
    best, place = np.zeros(len(errors), np.intp), np.zeros(len(scaled), np.intp)
    for panel in panels:
        place[panel] = np.arange(len(panel))
        members, sources = np.flatnonzero(np.isin(barred[0], panel)), scaled[panel].T
        for block in blocks(len(members), len(panel), 2**18):
            at = members[block]
            scores = errors[at].astype(np.float32) @ sources
            np.abs(scores, out=scores)
            scores[np.arange(len(at)), place[barred[:, at]]] = -1
            best[at] = panel[scores.argmax(1)]
    return best


def _term(source: np.ndarray, overlaps: np.ndarray, terms: list[np.ndarray]) -> np.ndarray:
    return source - sum(slope[:, None] * term for slope, term in zip(overlaps, terms, strict=True))


def _design_effect(a: np.ndarray, b: np.ndarray, units: np.ndarray) -> np.ndarray:
    """How many rows are worth one for a correlation, if both columns repeat within units."""
    sizes = np.bincount(units)
    others = max(float(sizes @ sizes) / len(units) - 1, 1e-6)
    sums = (group_sums(v, units, len(sizes)) for v in (a, b))
    first, second = (
        np.clip(ratio(dots(s, s), dots(v, v)) - 1, 0, others)
        for s, v in zip(sums, (a, b), strict=True)
    )
    return 1 + first * second / others


def select(
    z: np.ndarray, seen: np.ndarray, dense: np.ndarray, errors: np.ndarray, units: np.ndarray
) -> list[Neighbours]:
    """Add neighbours while one explains more of `errors` than the best of p noise columns would."""
    p = len(z)
    # Ties between discrete columns are broken by their contents, not their order.
    ties = np.cos((z * z) @ np.cos(1e2 * (z * z).mean(0)) + seen.sum(1))
    scaled = (z * ratio(1 + 1e-3 * ties, np.sqrt(dots(z, z)))[:, None]).astype(np.float32)
    panels = list(_panels(z, np.arange(p), ties))
    barred, terms, rounds = np.arange(p)[None], [dense], []
    for _ in range(min(MOST, p - 1)):
        targets, sources = barred[0], _closest(errors, scaled, panels, barred)
        both = seen[targets] & seen[sources]
        source, count = z[sources] * both, both.sum(1)
        overlaps = np.array([ratio(dots(source, t), dots(t * both, t)) for t in terms])
        term = _term(source, overlaps, terms) * both
        size, cross = dots(term, term), dots(term, errors)
        slopes = ratio(cross, size)
        left = errors - slopes[:, None] * term
        freedom = np.maximum(count - len(terms) - 2, 1)
        # The sandwich discounts what rests on a few rows.
        noise = np.maximum(dots(term**2, left**2), size * dots(left * both, left) / freedom)
        effective = freedom / _design_effect(term, left, units)
        evidence = effective * np.log1p(cross**2 / (noise + 1e-9) / freedom)
        keep = (evidence > 2 * np.log(p) + 4) & (count >= 8 + len(terms)) & (size > 1e-8)
        keep &= (sources != barred).all(0)
        if not keep.any():
            break
        gains, present = ratio(slopes * cross, count), count / seen[targets].sum(1)
        found = targets, sources, overlaps, slopes, gains, present
        rounds.append(Neighbours(*(field[..., keep] for field in found)))
        barred, errors = np.vstack([barred, sources])[:, keep], left[keep]
        terms = [t[keep] for t in [*terms, term]]
    return rounds


def add(
    rounds: list[Neighbours],
    z: np.ndarray,
    seen: np.ndarray,
    dense: np.ndarray,
    mean: np.ndarray,
    variance: np.ndarray,
) -> None:
    """Move `mean` by the observed neighbours, and `variance` from its average, in place."""
    terms, earlier = [dense], np.arange(len(z))
    for targets, sources, overlaps, slopes, gains, present in rounds:
        terms = [term[np.searchsorted(earlier, targets)] for term in terms]
        terms.append(_term(z[sources], overlaps, terms) * seen[sources])
        mean[targets] += slopes[:, None] * terms[-1]
        variance[targets] += gains[:, None] * (present[:, None] - seen[sources])
        earlier = targets
