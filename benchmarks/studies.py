"""The default fit on designs that the paper holds fixed: what it finds, and what it says."""

import warnings
from collections.abc import Callable
from functools import partial

import numpy as np

import penmixed as pm
from benchmarks import designs
from benchmarks.common import RANDOM_TERMS, options, over_seeds, print_table, real_data
from benchmarks.designs import Study, cohort

# The thresholds of the warnings were chosen on lower seeds.
FIRST_SEED = 1000


def paper(design: str, seed: int) -> Study:
    data = pm.datasets.simulate(design, seed=seed)
    effects = {name: size for name, size in data.attrs["beta"].items() if name != "Intercept"}
    return Study(data, f"y ~ . + {RANDOM_TERMS[design]}", effects)


def yeast(seed: int) -> Study:
    data = real_data("yeast.csv.gz")
    return designs.trajectories(seed, data.drop(columns=["y", "time"]).groupby("id").first().values)


def grid() -> dict[str, Callable[[int], Study]]:
    mixed = partial(cohort, between=200, within=200)
    found: dict[str, Callable[[int], Study]] = {
        "100 groups of 4; 1,000 columns measured once": cohort,
        "60 groups of 4; 200 columns at each level": designs.both_levels,
        "two visits, random slope": designs.two_visits,
        "two visits at times that vary by 5%": partial(designs.two_visits, jitter=0.05),
    }
    for ratio in (0.01, 0.1, 10, 100):
        effect = 1.5 * max(ratio, 1) ** 0.5
        found[f"variance ratio {ratio}"] = partial(cohort, ratio=ratio, effect=effect)
    for groups, size in [(5, 40), (20, 10), (100, 4), (500, 3)]:
        found[f"{groups} unequal groups, both levels"] = partial(
            mixed, groups=groups, size=size, unequal=True
        )
    found["100 unequal groups"] = partial(cohort, unequal=True)
    for wobble in (0.03, 0.1, 0.3, 0.5):
        found[f"spread within groups {wobble}"] = partial(cohort, wobble=wobble)
    found["columns of the outer factor"] = partial(designs.two_factors, nested=True)
    found["columns of one crossed factor"] = partial(designs.two_factors, nested=False)
    found["columns times time"] = designs.trajectories
    if real_data("yeast.csv.gz") is not None:
        found["yeast's binding scores times time"] = yeast
    found["0/1 columns with 5% ones, both levels"] = partial(mixed, carriers=0.05, effect=6)
    return found | {name: partial(paper, name) for name in ("H1", "H2", "H3", "H4")}


def ebic(study: Study, columns: set[str]) -> float:
    """Of the unpenalised fit of these columns, up to a constant."""
    from scipy.special import gammaln

    excluded = set(study.model().exog_names) - columns - {"Intercept", "t"}
    factors = dict.fromkeys(excluded, np.inf)
    k, p = len(columns), len(columns) + len(excluded)
    bic = study.model(penalty_factor=factors).fit(lam=0).bic
    return bic - 2 * (gammaln(k + 1) + gammaln(p - k + 1))


def once(design: Callable[[int], Study], seed: int) -> list[float]:
    study = design(FIRST_SEED + seed)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        res = pm.lmm(study.formula, study.data).fit(progress=False)
    said = " ".join(str(warning.message) for warning in caught)
    chosen = set(res.fixef(nonzero=True).index) - {"Intercept", "t"}
    missed = set(study.effects) - chosen
    named = all(repr(name) in said for name in missed)
    silent = bool(missed) and not said and ebic(study, chosen | missed) < ebic(study, chosen) - 25
    largest_step = res.path["n_selected"].diff().abs().max()
    return [not missed, named, "missed" in said, silent, len(res.selected), largest_step]


def recovery(draws: int, jobs: int) -> None:
    rows = []
    for label, design in grid().items():
        outcomes = np.array(over_seeds(partial(once, design), draws, jobs))
        *shares, size, step = np.nanmean(outcomes, axis=0)
        rows.append([label, *(f"{share:.0%}" for share in shares), f"{size:.1f}", f"{step:.0f}"])
    header = ["all found", "found or named", "warns of a miss", "silent miss"]
    print_table(f"In {draws} draws", ["design", *header, "selected", "largest step"], rows)


if __name__ == "__main__":
    given = options(__doc__, ["recovery"], draws=100)
    recovery(given.draws, given.jobs)
