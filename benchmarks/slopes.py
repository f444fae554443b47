"""How often best_subset(slopes=...) is exact, on fresh seeds, and what it costs."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import penmixed as pm
from benchmarks.checks import flawed
from benchmarks.common import options, over_seeds, print_table, real_data
from benchmarks.designs import Study
from benchmarks.timing import call, race

FIRST_SEED = 1000


def chained(groups: int = 30, size: int = 10, p: int = 300) -> tuple[np.ndarray, np.ndarray]:
    x = np.random.default_rng(2).normal(size=(groups * size, p))
    for j in range(1, p):
        x[:, j] = x[:, j - 1] / 2 + x[:, j] * 0.75**0.5
    return x, np.arange(groups).repeat(size)


def mice(stride: int) -> tuple[np.ndarray, np.ndarray]:
    """500 SNPs, less their duplicates, in the cages of five mice or more."""
    data = real_data("mice.csv.gz")
    data = data[data["cage"].map(data["cage"].value_counts()) >= 5]
    x = data.drop(columns=["bmi", "cage"]).iloc[:, 3 : 3 + 500 * stride : stride]
    return np.unique(x.to_numpy(float), axis=1), pd.factorize(data["cage"])[0]


def sloped(
    seed: int, x: np.ndarray, g: np.ndarray, count: int = 2, mean: float = 1.0, binary: bool = False
) -> tuple[Study, set[str]]:
    """At least five columns have an effect of ±1. Those of `count` vary, around ±`mean`."""
    rng, x = np.random.default_rng([seed, 11]), (x - x.mean(0)) / x.std(0)
    true = rng.choice(x.shape[1], max(count, 5), replace=False)
    effects = np.tile(rng.choice([-1.0, 1.0], len(true)), (g.max() + 1, 1))
    effects[:, :count] = rng.normal(mean * effects[:, :count], 1.0 if binary else 0.75)
    y = np.einsum("ij,ij->i", x[:, true], effects[g]) + rng.normal(size=g.max() + 1)[g]
    y = 1 * (y > rng.logistic(size=len(g))) if binary else rng.normal(y, 0.7)
    data, names = pd.DataFrame(x).add_prefix("v").assign(y=y, g=g), [f"v{j}" for j in true]
    study = Study(
        data, "y ~ . + (1 | g)", dict.fromkeys(names, 1.0), "binomial" if binary else None
    )
    return study, set(names[:count])


def is_exact(draw: Callable[[int], tuple[Study, set[str]]], seed: int) -> list[bool]:
    study, slopes = draw(FIRST_SEED + seed)
    res = study.model().best_subset(slopes="g", progress=False)
    return [
        right := set(res.slopes["g"]) == slopes,
        right and set(res.selected) == set(study.effects),
    ]


def paper(name: str, seed: int) -> tuple[Study, set[str]]:
    data = pm.datasets.simulate(name, seed=seed).rename(columns={"group": "g"})
    effects = dict.fromkeys(["x2", "x3", "x4", "x5"], 1.0)
    return Study(data, "y ~ . + (1 | g)", effects), {"x2"} if name == "H1" else {"x2", "x3"}


def recovery(draws: int, jobs: int) -> Iterator[list[str]]:
    sources = {"chained": chained()}
    if real_data("mice.csv.gz") is not None:
        sources |= {"every 20th SNP": mice(20), "every 4th SNP": mice(4)}
    kinds = {"around ±1": {}, "around zero": {"mean": 0.0}, "no slope": {"count": 0}}
    cases: dict[str, Any] = {
        f"{name}, {x.shape[0]} × {x.shape[1]}, {kind}": partial(sloped, x=x, g=g, **own)
        for name, (x, g) in sources.items()
        for kind, own in kinds.items()
    }
    cases |= {name: partial(paper, name) for name in ("H1", "H3")}
    x, g = chained(50, 20, 200)
    cases["binary, 1,000 × 200"] = partial(sloped, x=x, g=g, binary=True)
    for name, draw in cases.items():
        count = draws // 2 if name.startswith("binary") else draws
        shares = np.mean(over_seeds(partial(is_exact, draw), count, jobs), axis=0)
        yield [name, str(count), *(f"{share:.0%}" for share in shares)]


def _rejects(seed: int) -> bool:
    res = flawed(FIRST_SEED + seed, "slope").model().best_subset(slopes="g", progress=False)
    return bool(res.debias("x", progress=False)["pvalue"].item() < 0.05)


def level(draws: int, jobs: int) -> Iterator[list[str]]:
    rate = np.mean(over_seeds(_rejects, 10 * draws, jobs))
    yield ["type I error of debias", str(10 * draws), f"{rate:.3f}", ""]


def speed(draws: int, jobs: int) -> Iterator[list[str]]:
    warnings.simplefilter("ignore", pm.PenmixedWarning)
    threadpool_limits(1)
    for p in (300, 400, 4000):
        search = partial(sloped(0, *chained(p=p))[0].model().best_subset, progress=False)
        ours, plain = race([call(partial(search, slopes="g")), call(search)], 3)
        yield [f"300 × {p}, against best_subset()", "", f"{ours:.2f} s", f"{ours / plain:.1f}"]
    study = sloped(0, *chained(100, 50, 25), count=10)[0]
    search = call(lambda: study.model().best_subset(slopes="g", progress=False))
    screening = partial(pm.screen_random_effects, "y ~ .", study.data, groups="g", progress=False)
    ours, theirs = race([search, call(screening, warm=False)], 1)
    yield ["5,000 × 25, ten slopes, against screening", "", f"{ours:.2f} s", f"{ours / theirs:.2f}"]


def main() -> None:
    parts = {"recovery": recovery, "level": level, "speed": speed}
    given = options(__doc__, parts, 40)
    for name in given.only:
        last = ["time", "ratio"] if name == "speed" else ["exact slopes", "and columns"]
        print_table(name, ["design", "draws", *last], parts[name](given.draws, given.jobs))


if __name__ == "__main__":
    main()
