"""Error rates of debias() and multisplit() at the nominal 5%, also where they should fail."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

import penmixed as pm
from benchmarks.common import RANDOM_TERMS, options, over_seeds, print_table, real_data

Draw = tuple[str, pd.DataFrame, dict[str, float]]
NULL_COLUMNS_PER_DRAW = 30
SPLITS = 20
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


def real_genes(size: float, seed: int) -> Draw:
    """Three random genes of the standardised real X matter, with σ² = 0.25 and θ² = 0.56."""
    data, rng = real_data("riboflavin.csv.gz"), np.random.default_rng(seed)
    assert data is not None
    x = data.iloc[:, 3:].to_numpy()
    genes = pd.DataFrame((x - x.mean(axis=0)) / x.std(axis=0, ddof=1), columns=data.columns[3:])
    true, groups = rng.choice(genes.columns, 3, replace=False), pd.factorize(data["group"])[0]
    y = size * genes[true].sum(axis=1) + rng.normal(0, 0.75, 28)[groups] + rng.normal(0, 0.5, 71)
    return INTERCEPT_ONLY, genes.assign(y=y, group=groups), dict.fromkeys(true, size)


def scenarios() -> dict[str, Callable[[int], Draw]]:
    found: dict[str, Callable[[int], Draw]] = {
        d: partial(paper, d) for d in ("H1", "H2", "H3", "H4")
    }
    if real_data("riboflavin.csv.gz") is not None:
        found |= {f"riboflavin X, effects of {b}": partial(real_genes, b) for b in (0.5, 2)}
    for count, size in [(10, 15), (5, 30)]:
        found[f"H1 in {count} groups"] = partial(paper, "H1", n_groups=count, group_size=size)
    for count, size in [(25, 6), (8, 18)]:
        found[f"group-level columns, {count} groups"] = partial(group_level, count, size)
    return found


def debias_once(scenario: Callable[[int], Draw], seed: int) -> list[float]:
    formula, data, beta = scenario(seed)
    res = pm.lmm(formula, data).fit(progress=False)
    nulls = res.params.index.difference([*beta, "Intercept"])
    sample = np.random.default_rng([seed, 1]).choice(nulls, NULL_COLUMNS_PER_DRAW, replace=False)
    table, truth = res.debias([*beta, *sample], progress=False), pd.Series(beta)
    covered = truth.between(table["lower"][truth.index], table["upper"][truth.index])
    wrong, found = (table["pvalue"][sample] < 0.05).mean(), table["pvalue"][truth.index] < 0.05
    overall = np.average([1 - wrong, covered.mean()], weights=[len(nulls), len(beta)])
    return [wrong, overall, covered.mean(), covered.get("x2", np.nan), found.mean()]


def split_once(scenario: Callable[[int], Draw], seed: int) -> list[float]:
    # Other draws than the first ones, on which the smallest quantile was chosen.
    formula, data, beta = scenario(1000 + seed)
    table = pm.lmm(formula, data).multisplit(n_splits=SPLITS, seed=seed, progress=False)
    rejected, true = table["pvalue_adj"] < 0.05, table.index.isin(list(beta))
    return [rejected[~true].any(), rejected[true].mean()]


def tabulate_study(name: str, draws: int, jobs: int) -> None:
    once, header = STUDIES[name]
    rows = []
    for label, scenario in scenarios().items():
        means = np.mean(over_seeds(partial(once, scenario), draws, jobs), axis=0)
        rows.append([label, *("" if np.isnan(value) else f"{value:.3f}" for value in means)])
    print_table(f"{name}, in {draws} draws", ["design", *header], rows)


STUDIES = {
    "debias": (debias_once, ["type I error", "coverage", "of true effects", "of x2", "power"]),
    "multisplit": (split_once, ["family-wise error", "power"]),
}

if __name__ == "__main__":
    given = options(__doc__, STUDIES, draws=100)
    for study in given.only:
        tabulate_study(study, given.draws, given.jobs)
