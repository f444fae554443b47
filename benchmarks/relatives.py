"""Binary responses of siblings: the level of tests, and Laplace's variance, with `relmat`."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

import penmixed as pm
from benchmarks.common import options, over_seeds, print_table

# Siblings per family, the intercept, and the variance of the polygenic effects on the logit scale.
SETTINGS = [(2, 0.0, 3.3), (10, 0.0, 0.0), (10, 0.0, 3.3), (10, -3.0, 3.3)]
SETTINGS += [(2, -2.5, 0.0), (2, -3.0, 3.3)]
EFFECTS = [0.6, -0.5, 0.4, 0.4, -0.3]


def genotypes(rng: np.random.Generator, n: int, size: int, p: int) -> np.ndarray:
    """Unlinked markers, of which each sibling gets one allele from each parent."""
    parents = rng.random((n // size, 1, 2, 2, p)) < rng.uniform(0.1, 0.5, p)
    first = rng.random((n // size, size, 2, p)) < 0.5
    return np.where(first, parents[:, :, :, 0], parents[:, :, :, 1]).sum(axis=2).reshape(n, p)


def pedigree(family: np.ndarray) -> pd.DataFrame:
    return pd.DataFrame(np.equal.outer(family, family) / 2 + np.eye(len(family)) / 2)


def siblings(
    n: int, size: int, p: int, intercept: float, variance: float, seed: int
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The data, and their pedigree."""
    rng, family = np.random.default_rng(seed), np.arange(n) // size
    x = genotypes(rng, n, size, p)
    polygenic = (rng.normal(size=n)[family] + rng.normal(size=n)) * (variance / 2) ** 0.5
    eta = intercept + (x - x.mean(axis=0))[:, : len(EFFECTS)] @ EFFECTS + polygenic
    data = pd.DataFrame(x).add_prefix("x").assign(id=range(n), y=rng.binomial(1, expit(eta)))
    return data, pedigree(family)


def draw(setting: tuple[int, float, float], seed: int) -> list[float]:
    size, intercept, variance = setting
    data, matrix = siblings(1000, size, 100, intercept, variance, seed)
    true, nulls = np.split(data.columns[:100].to_numpy(), [len(EFFECTS)])
    found = []
    for random, relmat in ("- id", None), ("+ (1 | id)", {"id": matrix}):

        def model(columns: Iterable[str], random: str = random, relmat: Any = relmat) -> Any:
            formula = f"y ~ {' + '.join(columns)} {random}"
            return pm.glmm(formula, data, family="binomial", relmat=relmat)

        wald = [model([*true, *some]).fit(lam=0).pvalues[some] for some in np.split(nulls, 5)]
        table = model(["."]).fit(progress=False).debias(list(nulls), progress=False)
        found += [np.mean(np.less(wald, 0.05)), (table["pvalue"] < 0.05).mean()]
    res = model(true).fit(lam=0)
    estimate, ratio = res.varcorr()["id"].iloc[0, 0], res.params[true] @ EFFECTS
    return [data["y"].mean(), *found, estimate, estimate > 3.28, ratio / np.square(EFFECTS).sum()]


def main() -> None:
    given, rows = options(__doc__, ["level"], draws=8), []
    for setting in SETTINGS:
        draws = over_seeds(lambda seed, s=setting: draw(s, seed), given.draws, given.jobs)
        cases, *levels, estimate, at_bound, ratio = np.mean(draws, axis=0)
        tests = [f"{levels[k]:.1%} → {levels[k + 2]:.1%}" for k in (0, 1)]
        variances = [setting[2], f"{estimate:.2f}", f"{at_bound:.0%}"]
        rows.append([setting[0], f"{cases:.0%}", *variances, f"{ratio:.2f}", *tests])
    header = ["siblings", "cases", "variance", "estimate", "at bound", "effect", "Wald", "debias"]
    print_table("1,000 individuals; tests at 5%, without → with relmat", header, rows)


if __name__ == "__main__":
    main()
