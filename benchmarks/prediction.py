"""stack() beside its peers: held-out error, the honesty of `performance`, and speed."""

import time
import warnings
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import penmixed as pm
from benchmarks import prediction_studies as studies
from benchmarks.common import options, over_seeds, print_table

FIRST_SEED = 20  # the method was tuned on the splits of smaller seeds
FOLDS = 5
LINEAR = ["ridge", "lasso", "elastic net", "BLUP"]
REPEATS = {"wheat": 1, "mice": 1, "yeast": 1}  # the small studies are split twice


def _squares(name: str, whole: bool, methods: str, task: int) -> dict[str, float]:
    """Over the response's variance, as this fold's share of the mean."""
    seed = FIRST_SEED + task // FOLDS
    study = studies.study(name, seed)
    assert study is not None
    data = study.data
    train, test = list(studies.splits(data["g"], FOLDS, seed, whole=whole))[task % FOLDS]
    if methods == "trees":
        found = studies.tree_peers(data, train, test)
    elif methods == "single":
        fits = {"`fit()`": {}, "`polygenic=True`": {"polygenic": True}}
        found = {
            label: study.model(train, **own).fit(progress=False).predict(data.iloc[test])
            for label, own in fits.items()
        }
    else:
        found = {"`stack()`": study.model(train).stack(progress=False).predict(data.iloc[test])}
        found |= studies.linear_peers(data, train, test)
    y, total = data["y"].to_numpy()[test], len(data) * data["y"].var()
    return {label: float(np.square(own - y).sum() / total) for label, own in found.items()}


def errors(given: Any, *, whole: bool = True, methods: str = "linear") -> None:
    rows = {}
    for name in given.studies:
        if studies.study(name) is None or (name == "wheat" and not whole):
            continue
        repeats = REPEATS.get(name, 2) if whole else 1
        parts = over_seeds(partial(_squares, name, whole, methods), FOLDS * repeats, given.jobs)
        rows[name] = pd.DataFrame(parts).sum() / repeats
        print(name, rows[name].round(3).to_dict(), flush=True)
    table = pd.DataFrame(rows).T
    table.loc["geometric mean"] = np.exp(np.log(table).mean())
    if methods == "linear":
        table["stack over the best"] = table["`stack()`"] / table[LINEAR].min(axis=1)
    title = f"Error over variance, for {'new groups' if whole else 'new rows of known groups'}"
    print_table(title, ["data", *table], table.map("{:.3f}".format).itertuples())


def _simulated(kind: str, seed: int) -> list[float]:
    """Claimed and true errors, for new and for known groups; and the share claimed as explained."""
    rng, p, size = np.random.default_rng([FIRST_SEED + seed, 9]), 200, 5
    g = np.r_[np.arange(40).repeat(size), np.arange(40).repeat(25), 40 + np.arange(1000)]
    x = rng.normal(size=(len(g), p)) + 0.5 * rng.normal(size=(1040, p))[g]
    x[:, 1:] += 0.5 * x[:, :-1]
    beta = {
        "sparse": 0.5 * (np.arange(p) % 40 == 0),
        "dense": rng.normal(0, 0.08, p),
        "noise": np.zeros(p),
    }
    y = x @ beta[kind] + 0.7 * rng.normal(size=1040)[g] + rng.normal(size=len(g))
    data = pd.DataFrame(x).add_prefix("x").assign(y=y, g=g)
    stack = pm.lmm("y ~ . + (1 | g)", data[:200]).stack(progress=False)
    squares, claimed = (stack.predict(data) - y) ** 2, stack.performance.xs("stack", level="model")
    return [
        *claimed["error"],
        squares[1200:].mean(),
        squares[200:1200].mean(),
        *claimed["explained"],
    ]


def honesty(given: Any) -> None:
    rows = []
    for kind in ("sparse", "dense", "noise"):
        means = np.mean(over_seeds(partial(_simulated, kind), given.draws, given.jobs), axis=0)
        ratios, shares = means[:2] / means[2:4], means[4:]
        rows.append([kind, *(f"{r:.2f}" for r in ratios), *(f"{s:.1%}" for s in shares)])
    header = ["effects", "claimed over true error, new groups", "known groups"]
    print_table(f"performance, {given.draws} draws", [*header, "explained, new", "known"], rows)


def speed(given: Any) -> None:
    from sklearn.linear_model import ElasticNetCV

    rows = []
    for name in given.studies:
        if (study := studies.study(name)) is None:
            continue
        everything = np.arange(len(study.data))
        study.model(everything[:60]).stack(folds=3, progress=False)
        start = time.perf_counter()
        folds = study.model(everything).stack(progress=False)._stacked.trials[0].folds
        ours = time.perf_counter() - start
        same = [(everything[folds != k], everything[folds == k]) for k in np.unique(folds)]
        x, start = studies.standardized(study.data, everything), time.perf_counter()
        ElasticNetCV(l1_ratio=[0.1, 0.5, 1.0], cv=same).fit(x, study.data["y"])
        theirs = time.perf_counter() - start
        rows.append([name, f"{ours:.1f} s", f"{theirs:.1f} s", f"{ours / theirs:.2g}"])
        print(*rows[-1], flush=True)
    print_table("Time on one thread", ["data", "`stack()`", "ElasticNetCV", "ratio"], rows)


if __name__ == "__main__":
    parts = {
        "new": errors,
        "known": partial(errors, whole=False),
        "single": partial(errors, methods="single"),
        "trees": partial(errors, methods="trees"),
        "honesty": honesty,
        "speed": speed,
    }
    chosen = options(__doc__, parts, draws=30, studies=studies.STUDIES)
    with threadpool_limits(1), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for part in chosen.only:
            parts[part](chosen)
