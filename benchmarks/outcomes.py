"""How well ordinal and Cox models select, test, and estimate their variance."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import penmixed as pm
from benchmarks import designs
from benchmarks.common import options, over_seeds, print_table, real_data

FIRST_SEED = 2000
STUDIES = {"ordinal": designs.ordinal, "cox": designs.survival}
SOURCES = {"independent": None, "mouse SNPs": "mice", "measured once": "between"}


def _selected(family: str, source: str | None, seed: int) -> list[float]:
    study = STUDIES[family](FIRST_SEED + seed, source=source)
    res, true = study.model().best_subset(progress=False), pd.Series(study.effects)
    others = pd.Index(res.model.exog_names).difference(true.index)
    noise = np.random.default_rng(seed).choice(others, 30, replace=False).tolist()
    table = res.debias([*true.index, *noise], progress=False)
    covers = (table["lower"][true.index] < true) & (true < table["upper"][true.index])
    rejects = table["pvalue"][noise].dropna() < 0.05
    is_flagged = (res.check()["finding"] != "").any()
    return [set(res.selected) == set(true.index), rejects.mean(), covers.mean(), is_flagged]


def selection(draws: int, jobs: int) -> None:
    rows = []
    for family in STUDIES:
        for name, source in SOURCES.items():
            if source == "mice" and real_data("mice.csv.gz") is None:
                continue
            means = np.mean(over_seeds(partial(_selected, family, source), draws, jobs), axis=0)
            rows.append([family, name, f"{means[0]:.0%}", *(f"{m:.3f}" for m in means[1:])])
    header = ["family", "columns", "exact", "type I error", "coverage", "check() finds"]
    print_table(f"best_subset() and debias(), {draws} draws", header, rows)


def _frailty(groups: int, size: int, variance: float, share: float, seed: int) -> list[Any]:
    rng = np.random.default_rng([FIRST_SEED + seed, 8])
    g, x = np.arange(groups).repeat(size), rng.normal(size=groups * size)
    due = rng.exponential(size=len(g)) * np.exp(-x / 2 - rng.normal(0, variance**0.5, groups)[g])
    end = np.quantile(due, share)
    data = pd.DataFrame({"time": np.minimum(due, end), "event": due <= end, "x": x, "g": g})
    res = pm.glmm("Surv(time, event) ~ x + (1 | g)", data, family="cox").fit(0)
    low, high = res.conf_int().loc["x"]
    return [res.cov_re.iloc[0, 0], res.params["x"], low < 0.5 < high]


def variance(draws: int, jobs: int) -> None:
    rows = []
    for case in [(40, 10, 0.36, 0.5), (200, 2, 0.5, 0.7), (100, 10, 2, 0.5), (500, 10, 4, 0.07)]:
        means = np.mean(over_seeds(partial(_frailty, *case), 2 * draws, jobs), axis=0)
        groups, size, true, share = case
        rows.append([f"{groups} of {size}", f"{share:.0%}", true, *(f"{m:.2f}" for m in means)])
    header = ["groups", "events", "variance", "its mean estimate", "β = 0.5", "coverage"]
    print_table(f"Cox models at lam=0, {2 * draws} draws", header, rows)


if __name__ == "__main__":
    parts = {"selection": selection, "variance": variance}
    chosen = options(__doc__, parts, draws=100)
    for part in chosen.only:
        parts[part](chosen.draws, chosen.jobs)
