"""Sets of columns that stand in for each other, from draws of the posterior."""

from collections import Counter
from typing import NamedTuple

import numpy as np

# A set is of use only if it is small, and if its members are alike.
MAX_SIZE = 50
MIN_CORRELATION = 0.5
_LEAST_SEED = 0.03


class CredibleSet(NamedTuple):
    columns: list[int]
    coverage: float  # the probability that at least one of them is in the model


def credible_sets(draws: list[tuple[int, ...]], x: np.ndarray, level: float) -> list[CredibleSet]:
    """Disjoint. Each grows from the likeliest column left, by what best fills its absences."""
    from scipy.sparse import csc_array

    counts = Counter(tuple(sorted(draw)) for draw in draws)
    weights = np.array(list(counts.values())) / len(draws)
    columns, members = np.unique([j for model in counts for j in model], return_inverse=True)
    models = np.repeat(np.arange(len(counts)), [len(model) for model in counts])
    holds = csc_array((np.ones(len(models)), (models, members)), (len(counts), len(columns)))
    shares, columns = weights @ holds, columns.astype(np.int64)
    free, found, drawn = np.ones(len(columns), dtype=bool), [], x[:, columns]
    for seed in np.argsort(-shares, kind="stable")[: np.count_nonzero(shares >= _LEAST_SEED)]:
        if not free[seed]:
            continue
        alike = np.abs(drawn[:, seed] @ drawn) >= MIN_CORRELATION * (len(x) - 1)
        others = np.flatnonzero(free & alike)
        chosen, open_, holders = [seed], weights.copy(), holds[:, others].T
        while True:
            open_[holds.indices[holds.indptr[chosen[-1]] : holds.indptr[chosen[-1] + 1]]] = 0.0
            filled = holders @ open_
            # A stand-in appears mostly where the others do not; another effect appears anywhere.
            filled[filled < 0.5 * shares[others]] = 0.0
            if 1 - open_.sum() >= level or not filled.any() or len(chosen) == MAX_SIZE:
                break
            chosen.append(others[filled.argmax()])
        if (coverage := 1 - float(open_.sum())) >= level:
            free[chosen] = False
            found.append(CredibleSet(columns[chosen].tolist(), coverage))
    return found
