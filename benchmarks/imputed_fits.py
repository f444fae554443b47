"""Selection, tests and prediction with missing="impute", on fresh seeds."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import penmixed as pm
from benchmarks import designs
from benchmarks.common import options, over_seeds, print_table, real_data

FIRST_SEED = 1000


def hidden(data: pd.DataFrame, seed: int, share: float, how: str = "at random") -> pd.DataFrame:
    """The table with gaps in all but `y` and `g`."""
    x, rng = data.drop(columns=["y", "g"]), np.random.default_rng([seed, 9])
    chances = rng.random(x.shape)
    if how == "by another column":  # only where the column before is above its median
        chances = np.where(np.roll(x > x.median(), 1, axis=1), chances / 2, 1.0)
    elif how == "under a limit":
        chances = x.rank(pct=True).to_numpy()
    return pd.concat([data[["y", "g"]], x.mask(chances < share)], axis=1)


def is_exact(share: float, how: str, seed: int) -> list[bool]:
    study = designs.planted(FIRST_SEED + seed, *designs.real_predictors("genes"))
    data = hidden(study.data, seed, share, how)
    missing = pm.Impute(below_limit=True) if how == "under a limit" else "impute"
    models = (
        pm.lmm(study.formula, data.fillna(data.mean())),
        study._replace(data=data).model(missing=missing),
    )
    return [set(m.best_subset(progress=False).selected) == set(study.effects) for m in models]


def selection(draws: int, jobs: int) -> Iterator[list[str]]:
    if real_data("riboflavin.csv.gz") is None:
        return
    for how, share in [
        ("at random", 0.0),
        ("at random", 0.05),
        ("at random", 0.2),
        ("by another column", 0.05),
        ("under a limit", 0.05),
    ]:
        means, ours = np.mean(over_seeds(partial(is_exact, share, how), draws, jobs), axis=0)
        yield [f"exact, {share:.0%} missing {how}", f"{ours:.0%}", f"{means:.0%}"]


def correlated(seed: int, p: int, groups: int) -> pd.DataFrame:
    """w0, w2 and w4 have an effect of one. w1 has none, and correlates at 0.7 with w0."""
    rng, g = np.random.default_rng([seed, 10]), np.arange(6 * groups) // 6
    x = rng.normal(size=(len(g), p))
    x[:, 1] = 0.7 * x[:, 0] + 0.51**0.5 * x[:, 1]
    y = x[:, [0, 2, 4]].sum(axis=1) + rng.normal(size=groups)[g] + rng.normal(size=len(g))
    return pd.DataFrame(x).add_prefix("w").assign(y=y, g=g)


def tested(p: int, seed: int) -> list[float]:
    whole = correlated(FIRST_SEED + seed, p, 60)
    data = hidden(whole, seed, 0.2).assign(w1=whole["w1"])
    is_new = (data["g"] >= 50) | (data.index % 6 == 0)
    found = []
    for table in (data, data.fillna(data[~is_new].mean())):
        res = pm.lmm("y ~ . + (1 | g)", table[~is_new], missing="impute").best_subset(
            progress=False
        )
        tests = res.debias([f"w{j}" for j in range(10)], progress=False)
        rejects, true = tests["pvalue"] < 0.05, tests.iloc[[0, 2, 4]]
        found += [
            rejects["w1"],
            rejects.iloc[5:].mean(),
            ((true["lower"] < 1) & (true["upper"] > 1)).mean(),
        ]
        if seed % 10:  # the folds of an interval cost ten fits
            found.append(np.nan)
            continue
        bounds = res.predict_interval(table[is_new], folds=5, progress=False)
        found.append(data["y"][is_new].between(bounds["lower"], bounds["upper"]).mean())
    return found


def inference(draws: int, jobs: int) -> Iterator[list[str]]:
    labels = [
        "type I error, correlated",
        "type I error, others",
        "coverage of effects",
        "coverage of new rows",
    ]
    for p in (20, 300):
        rates = np.nanmean(over_seeds(partial(tested, p), 5 * draws, jobs), axis=0)
        for label, ours, means in zip(labels, rates[:4], rates[4:], strict=True):
            yield [f"{label}, {p} columns", f"{ours:.3f}", f"{means:.3f}"]


def main() -> None:
    parts: dict[str, Any] = {"selection": selection, "inference": inference}
    given = options(__doc__, parts, 40)
    for name in given.only:
        rows = parts[name](given.draws, given.jobs)
        print_table(name, ["", 'missing="impute"', "column means"], rows)


if __name__ == "__main__":
    main()
