"""Held-out error for new groups, over the variance: ours beside ridge, lasso and BLUP."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

import penmixed as pm
from benchmarks.common import options, over_seeds, print_table, real_data

RATIOS = np.geomspace(1e-3, 1e3, 49)  # of the coefficients' total variance to the noise's
METHODS = ["`polygenic=True`", "`fit()`", "lasso by CV", "ridge by CV", "BLUP"]


class Task(NamedTuple):
    data: pd.DataFrame  # y, g, then the predictors
    random: str
    held_out: list[np.ndarray]


def _by_group(data: pd.DataFrame, folds: int, repeats: int = 1) -> list[np.ndarray]:
    codes, rng = pd.factorize(data["g"])[0], np.random.default_rng(0)
    drawn = [rng.permutation(codes.max() + 1)[codes] % folds for _ in range(repeats)]
    return [fold == k for fold in drawn for k in range(folds)]


def tasks() -> Iterator[tuple[str, Task]]:
    if (data := real_data("riboflavin.csv.gz")) is not None:
        data = data.rename(columns={"group": "g"})
        yield "riboflavin", Task(data, " + (1 | g)", _by_group(data, 7, 3))
    if (data := real_data("wheat.csv.gz")) is not None:
        markers = data.filter(regex="^(?!yield|fold|line)")
        table = pd.concat([data["yield1"].rename("y"), data["line"].rename("g"), markers], axis=1)
        yield (
            "wheat",
            Task(table, " - g", [(data["fold"] == k).to_numpy() for k in set(data["fold"])]),
        )
    if (data := real_data("mice.csv.gz")) is not None:
        data = data.rename(columns={"bmi": "y", "cage": "g"})
        yield "mice", Task(data, " + (1 | g)", _by_group(data, 4))
    data = pm.datasets.simulate("H1", seed=0, n_groups=500).rename(columns={"group": "g"})
    yield (
        "H1",
        Task(data, " + (1 + x2 | g)", [(data["g"].to_numpy() - 1) // 25 != k for k in range(6)]),
    )


def _ridges(
    kernel: np.ndarray, y: np.ndarray, train: np.ndarray, test: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each ratio: the predictions, and the restricted log-likelihood."""
    inner, cross = kernel[np.ix_(train, train)], kernel[np.ix_(test, train)]
    means = inner.mean(axis=0)
    values, vectors = np.linalg.eigh(inner - means - means[:, None] + means.mean())
    turned, spread = vectors.T @ (y[train] - y[train].mean()), 1 + np.outer(RATIOS, values)
    llf = -np.log(spread).sum(axis=1) - (len(train) - 1) * np.log((turned**2 / spread).sum(axis=1))
    return y[train].mean() + (RATIOS[:, None] * turned / spread) @ vectors.T @ (
        cross - means
    ).T, llf / 2


def errors(task: Task, fold: int) -> list[float]:
    data, held = task.data, task.held_out[fold]
    train, test, y = np.flatnonzero(~held), np.flatnonzero(held), data["y"].to_numpy()
    known, formula = data.iloc[train], f"y ~ .{task.random}"
    fits = [
        pm.lmm(formula, known, polygenic=choice).fit(progress=False) for choice in (True, False)
    ]
    fits.append(
        pm.lmm(formula, known).fit(
            criterion=pm.CV(5), max_selected=150 if len(train) > 1000 else None, progress=False
        )
    )
    predictions = [res.predict(data.iloc[test], random=False).to_numpy() for res in fits]

    x = data.drop(columns=["y", "g"]).to_numpy(float)
    x = (x - x[train].mean(axis=0)) / np.maximum(x[train].std(axis=0), 1e-9)
    kernel, losses = x @ x.T / x.shape[1], 0
    for inner in _by_group(known, 5):
        guesses = _ridges(kernel, y, train[~inner], train[inner])[0]
        losses += ((guesses - y[train[inner]]) ** 2).sum(axis=1)
    guesses, llf = _ridges(kernel, y, train, test)
    predictions += [guesses[np.argmin(losses)], guesses[llf.argmax()]]
    return [((each - y[test]) ** 2).sum() for each in predictions]


if __name__ == "__main__":
    given, rows = options(__doc__, ["riboflavin", "wheat", "mice", "H1"], draws=0), []
    for name, task in tasks():
        if name in given.only:
            total = np.sum(
                over_seeds(partial(errors, task), len(task.held_out), given.jobs), axis=0
            )
            shares = total / np.sum(task.held_out) / task.data["y"].var()
            rows.append([name, *(f"{share:.3f}" for share in shares)])
    print_table("Held-out error over variance", ["data", *METHODS], rows)
