"""How often a fit warns of outliers, and what check() finds, in right and in wrong models."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

import penmixed as pm
from benchmarks import designs
from benchmarks.common import RANDOM_TERMS, options, over_seeds, print_table, real_data
from benchmarks.designs import Study

SOURCES = {
    "chained": None,
    "between": None,
    "riboflavin": "riboflavin.csv.gz",
    "mice": "mice.csv.gz",
    "yeast": "yeast.csv.gz",
}


def contaminated(seed: int, source: str = "chained", kind: str = "normal") -> Study:
    return designs.planted(seed, *designs.predictors(source), 2.5, kind)


def flawed(
    seed: int, flaw: str = "none", family: str | None = None, groups: int = 30, size: int = 10
) -> Study:
    """Of 21 columns only w0 has an effect. Any flaw that involves a column involves x, or w0."""
    rng = np.random.default_rng([seed, 8])
    g, n = np.arange(groups).repeat(size), groups * size
    data = pd.DataFrame(rng.normal(size=(n, 20))).add_prefix("w")
    x, e = rng.normal(size=n), rng.normal(size=n)
    eta = data["w0"].to_numpy() + rng.normal(size=groups)[g]
    match flaw:
        case "slope":
            eta += x * rng.normal(0, 0.5 if family is None else 1.5, groups)[g]
        case "spread":
            e *= np.abs(x)
        case "arm":
            x = 1.0 * (rng.random(n) < 0.2)
            e *= np.where(x, 3, 1)
        case "sites":
            e *= np.where(g % 4, 0.6, 3)
        case "tails":
            e = rng.standard_t(3, n)
        case "fan":
            e *= np.exp(eta / 3)
        case "series":
            for i in np.flatnonzero(np.arange(n) % size):
                e[i] = 0.5 * e[i - 1] + 0.75**0.5 * e[i]
        case "curve":
            eta += 0.4 * data["w0"].to_numpy() ** 2
        case "one group":
            x *= np.where(g, 1, 4)
            eta += x * (g == 0)
    y = eta + e
    if family == "binomial":
        y = rng.binomial(1, expit(eta))
    elif family is not None:
        is_wide = family == "negbinomial" or flaw == "dispersion"
        y = rng.poisson(np.exp(1 + eta / 2) * (rng.gamma(3, 1 / 3, n) if is_wide else 1))
        y *= rng.random(n) > 0.25 * (flaw == "zeros")
    return Study(
        data.assign(y=y, g=g, x=x, **({"t": np.arange(n) % size} if flaw == "series" else {})),
        "y ~ . + (1 | g)",
        {"w0": 1.0},
        family,
    )


def _of_the_paper(name: str, seed: int) -> Study:
    return Study(pm.datasets.simulate(name, seed=seed), f"y ~ . + {RANDOM_TERMS[name]}", {})


RIGHT: dict[str, Callable[[int], Study]] = {
    "30 groups of 10": flawed,
    "150 groups of 2": partial(flawed, groups=150, size=2),
    "8 groups of 5": partial(flawed, groups=8, size=5),
    "H1, with a slope": partial(_of_the_paper, "H1"),
    "crossed factors": partial(designs.two_factors, nested=False),
    "unequal groups": partial(designs.cohort, between=50, within=50, unequal=True),
    "AR1": partial(flawed, flaw="series"),
    "polygenic": flawed,
    "binary": partial(flawed, family="binomial"),
    "binary, groups of 3": partial(flawed, family="binomial", groups=100, size=3),
    "Poisson": partial(flawed, family="poisson"),
    "Poisson, groups of 2": partial(flawed, family="poisson", groups=150, size=2),
    "negative binomial": partial(flawed, family="negbinomial"),
}
OPTIONS: dict[str, Any] = {"AR1": {"correlation": pm.AR1("t")}, "polygenic": {"polygenic": True}}
# The flaw and the family, with the checks that should find it and the column they should name.
WRONG = {
    ("slope", None): (["random slope"], "'x'"),
    ("spread", None): (["variance by column"], "'x'"),
    ("arm", None): (["variance by column"], "'x'"),
    ("sites", None): (["variance by group"], ""),
    ("fan", None): (["variance by fitted value"], ""),
    ("tails", None): (["heavy tails", "outliers"], ""),
    ("series", None): (["autocorrelation"], ""),
    ("curve", None): (["curvature"], "'w0'"),
    ("one group", None): (["influential group"], "'x'"),
    ("slope", "binomial"): (["random slope"], "'x'"),
    ("dispersion", "poisson"): (["overdispersion"], ""),
    ("zeros", "poisson"): (["excess zeros"], ""),
}


def _fitted(study: Study, method: str) -> Any:
    model = study.model(**OPTIONS.get(method, {}))
    if method == "best_subset":
        return model.best_subset(progress=False)
    return model.fit(lam=0 if method == "lam=0" else None, progress=False)


def warns(source: str, kind: str, method: str, seed: int) -> bool:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        _fitted(contaminated(seed, source, kind), method)
    return any(str(each.message).startswith("Outliers") for each in caught)


def findings(draw: Callable[[int], Study], method: str, seed: int) -> pd.Series:
    return _fitted(draw(seed), method).check()["finding"]


def _outliers(run: Callable[..., list[Any]], sources: list[str]) -> None:
    cases = [(k, m) for m in ("fit", "best_subset") for k in ("normal", "outliers", "typo")]
    rows = [[s, *(f"{np.mean(run(warns, s, *case)):.0%}" for case in cases)] for s in sources]
    print_table("Fits that warn of outliers", ["predictors", *map(", ".join, cases)], rows)


def _right(run: Callable[..., list[Any]], sources: list[str]) -> None:
    rows = []
    for name, draw in (RIGHT | {s: partial(contaminated, source=s) for s in sources}).items():
        found = pd.DataFrame(run(findings, draw, name if name in OPTIONS else "fit")) != ""
        commonest = f"{found.mean().idxmax()}, {found.mean().max():.0%}"
        rows.append([name, f"{found.any(axis=1).mean():.0%}", commonest])
    print_table("Findings in right models", ["design", "any", "the most common"], rows)


def _wrong(run: Callable[..., list[Any]], sources: list[str]) -> None:
    rows, methods = [], ("fit", "lam=0")
    for (flaw, family), (checks, word) in WRONG.items():
        rows.append([flaw, family or "normal"])
        for method in methods:
            tables = run(findings, partial(flawed, flaw=flaw, family=family), method)
            named = [any(text and word in text for text in each[checks]) for each in tables]
            rows[-1].append(f"{np.mean(named):.0%}")
    print_table("Draws in which check() names the flaw", ["flaw", "family", *methods], rows)


def _shifted(draw: Callable[[int], Any], seed: int) -> Any:
    """The checks' constants were chosen on lower seeds."""
    return draw(10_000 + seed)


if __name__ == "__main__":
    parts = {"outliers": _outliers, "right": _right, "wrong": _wrong}
    given = options(__doc__, parts, draws=100)
    present = [name for name, file in SOURCES.items() if not file or real_data(file) is not None]
    for part in given.only:
        parts[part](
            lambda *call: over_seeds(partial(_shifted, partial(*call)), given.draws, given.jobs),
            present,
        )
