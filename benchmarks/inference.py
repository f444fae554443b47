"""Error rates of debias() and multisplit() at the nominal 5%, also where they should fail."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

import penmixed as pm
from benchmarks import designs
from benchmarks.common import RANDOM_TERMS, options, over_seeds, print_table, real_data

Draw = tuple[str, pd.DataFrame, dict[str, float]]
NULL_COLUMNS_PER_DRAW = 20
SPLITS = 10
INTERCEPT_ONLY = "y ~ . + (1 | group)"


def paper(design: str, seed: int, **changes: int) -> Draw:
    data = pm.datasets.simulate(design, seed=seed, **changes)
    return f"y ~ . + {RANDOM_TERMS[design]}", data, data.attrs["beta"]


def group_level(n_groups: int, group_size: int, seed: int) -> Draw:
    """x2, which matters, and 150 columns that do not, are constant within groups."""
    data = pm.datasets.simulate(n_groups=n_groups, group_size=group_size, p=300, seed=seed)
    constant = data.groupby("group")[["x2", *data.columns[-150:]]].transform("first")
    data["y"] += 2 * (constant["x2"] - data["x2"])
    data[constant.columns] = constant
    return INTERCEPT_ONLY, data, data.attrs["beta"]


def real_genes(strength: float, seed: int) -> Draw:
    study = designs.planted(seed, *designs.real_predictors("genes"), strength)
    return study.formula, study.data, study.effects


def measured_once(seed: int) -> Draw:
    study = designs.cohort(seed)
    return study.formula, study.data, study.effects


def scenarios() -> dict[str, Callable[[int], Draw]]:
    found: dict[str, Callable[[int], Draw]] = {d: partial(paper, d) for d in ("H1", "H4")}
    if real_data("riboflavin.csv.gz") is not None:
        found |= {
            f"genes, {word}": partial(real_genes, s) for word, s in [("strong", 6), ("weak", 2.5)]
        }
    found["H1 in 5 groups"] = partial(paper, "H1", n_groups=5, group_size=30)
    found["measured once, 100 groups"] = measured_once
    found["some measured once, 8 groups"] = partial(group_level, 8, 18)
    return found


def debias_once(scenario: Callable[[int], Draw], seed: int) -> list[float]:
    formula, data, beta = scenario(1000 + seed)
    is_binary = data["y"].nunique() == 2
    model = pm.glmm(formula, data, family="binomial") if is_binary else pm.lmm(formula, data)
    res = model.best_subset(progress=False)  # every sparse fit leads to this start
    nulls = res.params.index.difference([*beta, "Intercept"])
    sample = np.random.default_rng([seed, 1]).choice(nulls, NULL_COLUMNS_PER_DRAW, replace=False)
    table, truth = res.debias([*beta, *sample], progress=False), pd.Series(beta)
    covered = truth.between(table["lower"][truth.index], table["upper"][truth.index])
    wrong, found = (table["pvalue"][sample] < 0.05).mean(), table["pvalue"][truth.index] < 0.05
    return [wrong, covered.mean(), found.mean(), "Correlated" in str(table.attrs["notes"])]


def binary(seed: int) -> Draw:
    study = designs.binary(seed)
    return study.formula, study.data, study.effects


def treated(n_groups: int, p: int, seed: int) -> list[bool]:
    """Neither `arm`, given to whole groups of unequal size, nor x4 has an effect."""
    sizes = np.resize([4, 8, 12], n_groups)
    data = pm.datasets.simulate(n_groups=n_groups, group_size=sizes, p=p, beta=[1, 2], seed=seed)
    model = pm.lmm(INTERCEPT_ONLY, data.assign(arm=data["group"] % 2), unpenalized=["arm", "x4"])
    res = model.best_subset(progress=False, max_selected=3)
    tests = res.refit().pvalues[["arm", "x4"]], res.debias(["arm", "x4"], progress=False)["pvalue"]
    return list(np.concatenate(tests) < 0.05)


def few_groups(draws: int, jobs: int) -> None:
    rows = []
    for n_groups, p in [(6, 6), (6, 100), (12, 100)]:
        rates = np.mean(over_seeds(partial(treated, n_groups, p), draws, jobs), axis=0)
        rows.append([n_groups, p, *(f"{rate:.3f}" for rate in rates)])
    header = [f"{call}, {level}" for call in ("refit", "debias") for level in ("between", "within")]
    print_table(f"Type I error, in {draws} draws", ["groups", "columns", *header], rows)


def split_once(scenario: Callable[[int], Draw], seed: int) -> list[float]:
    # Other draws than the first ones, on which the smallest quantile was chosen.
    formula, data, beta = scenario(1000 + seed)
    table = pm.lmm(formula, data).multisplit(n_splits=SPLITS, seed=seed, progress=False)
    rejected, true = table["pvalue_adj"] < 0.05, table.index.isin(list(beta))
    return [rejected[~true].any(), rejected[true].mean()]


def tabulate_study(name: str, draws: int, jobs: int) -> None:
    once, header = STUDIES[name]
    rows = []
    for label, scenario in (
        scenarios() | {"binary": binary} if name == "debias" else scenarios()
    ).items():
        means = np.mean(over_seeds(partial(once, scenario), draws, jobs), axis=0)
        rows.append([label, *("" if np.isnan(value) else f"{value:.3f}" for value in means)])
    print_table(f"{name}, in {draws} draws", ["design", *header], rows)


STUDIES = {
    "debias": (debias_once, ["type I error", "coverage of true effects", "power", "warns"]),
    "multisplit": (split_once, ["family-wise error", "power"]),
}

if __name__ == "__main__":
    given = options(__doc__, [*STUDIES, "groups"], draws=100)
    for study in given.only:
        if study == "groups":
            few_groups(given.draws, given.jobs)
        else:
            tabulate_study(study, given.draws, given.jobs)
