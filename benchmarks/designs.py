"""Simulated studies of the kinds that people run. The tests draw from them too."""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import penmixed as pm
from benchmarks.common import real_data


class Study(NamedTuple):
    data: pd.DataFrame
    formula: str
    effects: dict[str, float]  # of the true penalised columns
    family: str | None = None

    def model(self, **options: Any) -> Any:
        if self.family is None:
            return pm.lmm(self.formula, self.data, **options)
        return pm.glmm(self.formula, self.data, family=self.family, **options)


def _study(
    columns: dict[str, np.ndarray],
    effects: dict[str, float],
    rest: np.ndarray,
    random: str = "(1 | g)",
    **others: np.ndarray,
) -> Study:
    """Each block of `columns` is numbered after its prefix; `rest` is y without their effects."""
    x = pd.concat([pd.DataFrame(v).add_prefix(prefix) for prefix, v in columns.items()], axis=1)
    y = rest + x[list(effects)].to_numpy() @ np.array(list(effects.values()))
    table = pd.concat([pd.DataFrame({"y": y} | others), x], axis=1)
    return Study(table, f"y ~ . + {random}", effects)


def _first(prefix: str, count: int, size: float) -> dict[str, float]:
    return {f"{prefix}{j}": size for j in range(count)}


def cohort(
    seed: int,
    *,
    groups: int = 100,
    size: int = 4,
    between: int = 1000,
    within: int = 0,
    ratio: float = 1.0,
    effect: float = 1.5,
    unequal: bool = False,
    wobble: float = 0.0,
    carriers: float | None = None,
) -> Study:
    """Columns b… are measured once per group, and three matter; two of the w… of each row do.

    `ratio` is the groups' variance over the noise's, `wobble` the spread of the b… within groups,
    and `carriers` makes all columns 0/1, with that share of ones.
    """
    rng = np.random.default_rng([seed, 1])
    sizes = np.full(groups, size)
    if unequal:
        sizes = np.ceil(size * rng.lognormal(-0.72, 1.2, groups)).astype(int)
    g = np.arange(groups).repeat(sizes)

    def draw(*shape: int) -> np.ndarray:
        return rng.normal(size=shape) if carriers is None else 1.0 * (rng.random(shape) < carriers)

    columns = {"b": draw(groups, between)[g], "w": draw(len(g), within)}
    if wobble:
        columns["b"] += rng.normal(0, wobble, (len(g), between))
    effects = _first("b", min(3, between), effect) | _first("w", min(2, within), effect / 1.5)
    noise = rng.normal(0, ratio**0.5, groups)[g] + rng.normal(size=len(g))
    return _study(columns, effects, noise, g=g)


def both_levels(seed: int) -> Study:
    return cohort(seed, groups=60, between=200, within=200)


def two_visits(seed: int, jitter: float = 0.0) -> Study:
    """A random slope on two visits; unless their times vary, σ² is not identified."""
    rng = np.random.default_rng([seed, 2])
    g, t = np.arange(120) // 2, np.arange(120) % 2 * rng.normal(1, jitter, 120)
    level, slope = rng.normal(0, [1, 0.5], (60, 2))[g].T
    rest = level + (1 + slope) * t + rng.normal(0, 0.5, 120)
    return _study({"w": rng.normal(size=(120, 50))}, {"w0": 2.0}, rest, "(t | g)", g=g, t=t)


def two_factors(seed: int, *, nested: bool) -> Study:
    """The columns are constant within the 60 levels of `h`, which nest or cross those of `g`."""
    rng = np.random.default_rng([seed, 3])
    g = np.arange(540) // 3
    h = g // 3 if nested else rng.permutation(540) // 9
    rest = rng.normal(size=180)[g] + rng.normal(size=60)[h] + rng.normal(size=540)
    columns = {"b": rng.normal(size=(60, 300))[h]}
    return _study(columns, _first("b", 3, 1.5), rest, "(1 | g) + (1 | h)", g=g, h=h)


def trajectories(seed: int, baseline: np.ndarray | None = None) -> Study:
    """Columns b… of the groups, and their products bt… with time; one and two of them matter."""
    rng = np.random.default_rng([seed, 4])
    baseline = rng.normal(size=(80, 150)) if baseline is None else baseline
    count = len(baseline)
    g, t = np.arange(count).repeat(4), np.tile([-1.5, -0.5, 0.5, 1.5], count)
    baseline = ((baseline - baseline.mean(0)) / baseline.std(0))[g]
    baseline = baseline[:, rng.permutation(baseline.shape[1])]
    level, slope = rng.normal(0, [1, 0.7], (count, 2))[g].T
    rest = level + slope * t + rng.normal(size=len(g))
    columns, effects = {"b": baseline, "bt": baseline * t[:, None]}, {"b2": 1.5}
    return _study(columns, effects | _first("bt", 2, 1.0), rest, "(t | g)", g=g, t=t)


def residuals(rng: np.random.Generator, g: np.ndarray, kind: str) -> np.ndarray:
    """The kind "outliers" moves 5% of the rows by 10 σ, and "typo" one row by 100 σ.

    With "sites", a quarter of the groups has five times the spread of the others.
    """
    noise = rng.standard_t(3, len(g)) if kind == "t3" else rng.normal(size=len(g))
    count, size = {"outliers": (len(g) // 20, 10), "typo": (1, 100)}.get(kind, (0, 0))
    noise[rng.permutation(len(g))[:count]] += size * rng.choice([-1, 1], count)
    return noise * np.where(g % 4, 0.6, 3) if kind == "sites" else noise


def planted(
    seed: int, x: pd.DataFrame, groups: pd.Series, strength: float = 6.0, kind: str = "normal"
) -> Study:
    """Five real columns get effects of ± strength · √(2 log p / n); 6 is strong, 2.5 weak."""
    rng = np.random.default_rng([seed, 5])
    values = x.to_numpy(float)[:, x.std().to_numpy() > 0]
    values, g = (values - values.mean(0)) / values.std(0, ddof=1), pd.factorize(groups)[0]
    size = strength * np.sqrt(2 * np.log(values.shape[1]) / len(g))
    true = rng.permutation(values.shape[1])[:5]
    effects = {f"v{j}": size * sign for j, sign in zip(true, rng.choice([-1, 1], 5), strict=True)}
    rest = rng.normal(size=len(g))[g] + residuals(rng, g, kind)
    return _study({"v": values}, effects, rest, g=g)


@cache
def real_predictors(source: str) -> tuple[pd.DataFrame, pd.Series]:
    if source == "genes":
        data = real_data("riboflavin.csv.gz")
        return data.drop(columns=["y", "group", "time"]), data["group"]
    data = real_data("mice.csv.gz")
    return data.drop(columns=["bmi", "cage"]).iloc[:, 3:2003], data["cage"]


@cache
def predictors(source: str) -> tuple[pd.DataFrame, pd.Series]:
    """Real ones, or 300 that correlate at 0.5 with their neighbours, in 40 groups of 6."""
    if source == "yeast":
        data = real_data("yeast.csv.gz")
        return data.drop(columns=["y", "id", "time"]), data["id"]
    if source == "mice":
        x, groups = real_predictors("mice")
        return x.iloc[:600, ::4], groups[:600]
    if source == "riboflavin":
        return real_predictors("genes")
    x, g = np.random.default_rng(1).normal(size=(240, 300)), np.arange(240) // 6
    for j in range(1, 300):
        x[:, j] = x[:, j - 1] / 2 + x[:, j] * 0.75**0.5
    return pd.DataFrame(x[6 * g] if source == "between" else x), pd.Series(g)


def binary(seed: int, groups: int = 40, p: int = 500) -> Study:
    """A logistic model with a random intercept, in groups of ten."""
    rng = np.random.default_rng([seed, 6])
    g, effects = np.arange(groups).repeat(10), {f"w{j}": (-1.0) ** j for j in range(5)}
    rest = rng.normal(size=groups)[g] + rng.logistic(size=len(g))
    study = _study({"w": rng.normal(size=(len(g), p))}, effects, rest, g=g)
    study.data["y"] = 1 * (study.data["y"] > 0)
    return study._replace(family="binomial")


def _latent(seed: int, groups: int, p: int, source: str | None) -> tuple[Any, Study]:
    """y is the linear predictor, of five effects of ±1 and a random intercept.

    The columns are independent, in groups of ten; or those of a `source`, with its groups.
    """
    rng = np.random.default_rng([seed, 7])
    if source is None:
        x, g = rng.normal(size=(10 * groups, p)), np.arange(groups).repeat(10)
    else:
        table, labels = predictors(source)
        table, g = table.loc[:, table.std() > 0], pd.factorize(labels)[0]
        x = ((table - table.mean()) / table.std()).to_numpy()
    true = range(5) if source is None else rng.permutation(x.shape[1])[:5]
    effects = {f"w{j}": (-1.0) ** k for k, j in enumerate(true)}
    return rng, _study({"w": x}, effects, rng.normal(size=g.max() + 1)[g], g=g)


def ordinal(seed: int, groups: int = 40, p: int = 500, source: str | None = None) -> Study:
    """Five levels, by proportional odds."""
    rng, study = _latent(seed, groups, p, source)
    study.data["y"] = np.digitize(
        study.data["y"] + rng.logistic(size=len(study.data)), [-2, 0, 1, 3.5]
    )
    return study._replace(family="ordinal")


def survival(seed: int, groups: int = 40, p: int = 500, source: str | None = None) -> Study:
    """Weibull times in whole days, about half censored. Effects are ±0.6, the variance 0.36."""
    rng, study = _latent(seed, groups, p, source)
    due = 300 * rng.weibull(1.5, len(study.data)) * np.exp(-0.4 * study.data["y"])
    end = rng.uniform(30, 500, len(due))
    data = study.data.copy().assign(y=np.ceil(np.minimum(due, end)), event=1 * (due <= end))
    effects = {name: 0.6 * value for name, value in study.effects.items()}
    return Study(data, study.formula.replace("y ~", "Surv(y, event) ~"), effects, "cox")
