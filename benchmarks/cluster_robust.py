"""Type I error at the nominal 5% when the formula's variance is wrong, by `cov_type`."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit

from benchmarks.common import options, over_seeds, print_table, real_data
from benchmarks.designs import Study, planted, real_predictors

FORMULA, SIZE = "y ~ . + (1 | g)", 10
KINDS = ["slope", "spread", "arm"]
COV_TYPES = ["nonrobust", "cluster"]


def _noise(rng: np.random.Generator, kind: str, x: np.ndarray, g: np.ndarray) -> np.ndarray:
    """Beside a random intercept: an omitted slope, a spread that follows |x|, or a noisy arm."""
    level, slope = rng.normal(0, [1, 0.5], (g.max() + 1, 2))[g].T
    spread = {"spread": np.abs(x), "arm": 1 + 2 * x}.get(kind, 1)
    return level + (kind == "slope") * slope * x + spread * rng.normal(size=len(g))


def _table(rng: np.random.Generator, kind: str, groups: int, p: int) -> pd.DataFrame:
    n = groups * SIZE
    x = 1.0 * (rng.random(n) < 0.2) if kind == "arm" else rng.normal(size=n)
    return pd.DataFrame(rng.normal(size=(n, p))).add_prefix("w").assign(x=x, g=np.arange(n) // SIZE)


def gaussian(kind: str, groups: int, p: int, seed: int) -> Study:
    """Here and below, x has no effect."""
    rng = np.random.default_rng([seed, 7])
    data = _table(rng, kind, groups, p)
    data["y"] = data["w0"] + _noise(rng, kind, data["x"].to_numpy(), data["g"].to_numpy())
    return Study(data, FORMULA, {"w0": 1.0})


def group_level(groups: int, seed: int) -> Study:
    """x treats three groups in ten, and doubles their spread; half of the others are by group."""
    rng = np.random.default_rng([seed, 8])
    data = _table(rng, "", groups, 400)
    g = data["g"].to_numpy()
    data.iloc[:, 200:400] = data.iloc[::SIZE, 200:400].to_numpy()[g]
    data["x"] = 1.0 * (g % 10 < 3)
    data["y"] = data["w0"] + (1 + data["x"]) * _noise(rng, "", data["x"].to_numpy(), g)
    return Study(data, FORMULA, {"w0": 1.0})


def genes(kind: str, seed: int) -> Study:
    """Of 500 riboflavin genes, five have a planted effect, and x is another."""
    rng, (x, groups) = np.random.default_rng([seed, 9]), real_predictors("genes")
    study = planted(seed, x.sample(500, axis=1, random_state=rng), groups)
    null = rng.choice(study.data.columns.difference(["y", "g", *study.effects]))
    data = study.data.rename(columns={null: "x"})
    signal = data[list(study.effects)] @ pd.Series(study.effects)
    data["y"] = signal + _noise(rng, kind, data["x"].to_numpy(), data["g"].to_numpy())
    return study._replace(data=data)


def generalized(family: str, kind: str, groups: int, p: int, seed: int) -> Study:
    """An omitted "slope", "overdispersion", or a right model with x given to "whole groups"."""
    rng = np.random.default_rng([seed, 10])
    data = _table(rng, kind, groups, p)
    if kind == "whole groups":
        data["x"] = data["g"] % 2
    sizes = [0.5, 0.3] if family == "poisson" else [1, 1]
    level, slope = rng.normal(0, sizes, (groups, 2))[data["g"]].T
    eta = sizes[0] * data["w0"] + level + (kind == "slope") * slope * data["x"]
    if family == "poisson":
        extra = rng.gamma(2, 0.5, len(data)) if kind == "overdispersion" else 1
        data["y"] = rng.poisson(np.exp(1 + eta) * extra)
    else:
        data["y"] = rng.binomial(1, expit(eta))
    return Study(data, FORMULA, {"w0": sizes[0]}, family)


def rejections(part: str, draw: Callable[[int], Study], seed: int) -> list[bool]:
    study = draw(seed)
    if part == "selected":
        res = study.model(unpenalized=["x"]).best_subset(progress=False, max_selected=3)
    elif part in ("narrow", "glmm"):  # with few columns, debias gives the test of this fit too
        res = study.model().fit(lam=0)
    else:
        res = study.model().best_subset(progress=False, max_selected=8)
        tables = [res.debias("x", cov_type=kind, progress=False) for kind in COV_TYPES]
        return [table["pvalue"]["x"] < 0.05 for table in tables]
    return [res.refit(cov_type=kind).pvalues["x"] < 0.05 for kind in COV_TYPES]


def scenarios(part: str) -> dict[tuple[str, int], Callable[[int], Study]]:
    if part in ("selected", "narrow", "wide"):
        p = 400 if part == "wide" else 20
        return {(k, m): partial(gaussian, k, m, p) for k in KINDS for m in (30, 10)}
    if part == "groups":
        return {("noisy arm of whole groups", m): partial(group_level, m) for m in (30, 10)}
    if part == "genes":
        available = real_data("riboflavin.csv.gz") is not None
        return {(k, 28): partial(genes, k) for k in KINDS[:2] if available}
    cases = [("poisson", "slope"), ("poisson", "overdispersion")]
    cases += [("binomial", "slope"), ("binomial", "whole groups")]
    return {(f"{f}, {k}", m): partial(generalized, f, k, m, 3) for f, k in cases for m in (30, 10)}


if __name__ == "__main__":
    given = options(__doc__, ["selected", "narrow", "wide", "groups", "genes", "glmm"], draws=1000)
    for part in given.only:
        rows = []
        for label, draw in scenarios(part).items():
            rates = np.mean(
                over_seeds(partial(rejections, part, draw), given.draws, given.jobs), axis=0
            )
            rows.append([*label, *(f"{rate:.3f}" for rate in rates)])
        print_table(f"{part}, in {given.draws} draws", ["design", "groups", *COV_TYPES], rows)
