"""The error and the cost of filling gaps: python -m benchmarks.gaps"""

import time
import tracemalloc
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.common import hardware, options, print_table, real_data
from penmixed.imputation.filler import learn

# The first predictor, and the grouping factor.
TABLES = {"covid": (8, "subject"), "infants": (7, "subject"), "riboflavin": (3, "group")}
FIRST_SEED = 100  # the method was tuned on lower ones


def table(name: str) -> tuple[np.ndarray, np.ndarray] | None:
    """Columns by rows, and the groups' codes."""
    data, (first, group) = real_data(f"{name}.csv.gz"), TABLES[name]
    if data is None:
        return None
    return data.iloc[:, first:].to_numpy(float).T.copy(), pd.factorize(data[group])[0]


def ours(x: np.ndarray, codes: np.ndarray) -> np.ndarray:
    learn(x, [codes], np.full(len(x), np.nan))
    return x


def peer(name: str, x: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """With its defaults, on standardised columns."""
    from sklearn import impute
    from sklearn.experimental import enable_iterative_imputer  # noqa: F401

    mean, sd = np.nanmean(x, axis=1), np.nanstd(x, axis=1)
    sd[sd == 0] = 1
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return (getattr(impute, name)().fit_transform((x.T - mean) / sd) * sd + mean).T


def score(method: Callable, x: np.ndarray, codes: np.ndarray, draws: int) -> tuple[float, float]:
    """The RMSE of 5% hidden cells, in their columns' standard deviations, and the median time."""
    sd, squares, times = np.nanstd(x, axis=1)[:, None], [], []
    for seed in range(FIRST_SEED, FIRST_SEED + draws):
        hidden = (np.random.default_rng(seed).random(x.shape) < 0.05) & ~np.isnan(x) & (sd > 0)
        start = time.process_time()
        filled = method(np.where(hidden, np.nan, x), codes)
        times.append(time.process_time() - start)
        squares.append(np.mean(((filled - x) / np.where(sd > 0, sd, 1))[hidden] ** 2))
    return float(np.sqrt(np.mean(squares))), float(np.median(times))


def accuracy(draws: int) -> Iterator[list[Any]]:
    names = "SimpleImputer", "KNNImputer", "IterativeImputer"
    methods: list[Callable] = [ours, *(partial(peer, name) for name in names)]
    for name in TABLES:
        if (found := table(name)) is None:
            continue
        x, codes = found
        forms = {name: x}
        if name != "riboflavin":
            least = np.nanmin(np.where(x > 0, x, np.inf), axis=1)[:, None]
            forms[f"{name}, logged"] = np.log(np.maximum(x, least / 2))
        for label, values in forms.items():
            # IterativeImputer would take hours on thousands of columns.
            scores = [score(m, values, codes, draws) for m in methods[: 3 if len(x) > 999 else 4]]
            yield [label, *(f"{error:.3f} ({seconds:.2f} s)" for error, seconds in scores)]


def scaling(draws: int) -> Iterator[list[Any]]:
    shapes = (10_000, 100), (100_000, 100), (100, 2000), (100, 20_000), (1000, 200), (1000, 2000)
    for n, p in shapes:
        rng = np.random.default_rng(FIRST_SEED)
        x = rng.standard_normal((p, 5)) @ rng.standard_normal((5, n)) + rng.standard_normal((p, n))
        codes = np.arange(n) // 10
        seconds = score(ours, x, codes, draws)[1]
        x[rng.random(x.shape) < 0.05] = np.nan
        tracemalloc.start()
        ours(x, codes)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        yield [f"{n:,} × {p:,}", f"{seconds:.2f}", f"{peak / x.nbytes:.2f}"]


def main() -> None:
    chosen = options(__doc__, ["accuracy", "scaling"], draws=5)
    print(hardware())
    if "accuracy" in chosen.only:
        header = ["data", "penmixed", "the mean", "KNNImputer", "IterativeImputer"]
        print_table("Standardised RMSE of hidden cells", header, accuracy(chosen.draws))
    if "scaling" in chosen.only:
        header = ["rows × columns", "seconds", "peak memory over that of X"]
        print_table("Cost with 5% missing", header, scaling(chosen.draws))


if __name__ == "__main__":
    main()
