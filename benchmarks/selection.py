"""How often each setting, and the screening of random effects, finds exactly the truth."""

from functools import partial
from typing import Any

import numpy as np

import penmixed as pm
from benchmarks.common import RANDOM_TERMS, options, over_seeds, print_table

DESIGNS = ["H1", "H2", "H3", "H4"]
SETTINGS: list[dict[str, Any]] = [
    {},
    {"criterion": "ebic"},
    {"criterion": "ebic", "adaptive": True},
    {"criterion": "ebic", "penalty": "scad"},
    {"criterion": "ebic", "penalty": "mcp"},
]


def recovers(design: str, seed: int) -> list[bool]:
    data = pm.datasets.simulate(design, seed=seed)
    model = pm.lmm(f"y ~ . + {RANDOM_TERMS[design]}", data)
    supports = [model.fit(progress=False, **setting).fixef(nonzero=True) for setting in SETTINGS]
    return [set(support.index) == set(data.attrs["beta"]) for support in supports]


def recovery(draws: int, jobs: int) -> None:
    shares = [np.mean(over_seeds(partial(recovers, d), draws, jobs), axis=0) for d in DESIGNS]
    rows = [
        [f"`fit({', '.join(f'{key}={value!r}' for key, value in setting.items())})`"]
        + [f"{share[k]:.0%}" for share in shares]
        for k, setting in enumerate(SETTINGS)
    ]
    print_table(f"Exactly the true columns, in {draws} draws", ["setting", *DESIGNS], rows)


def screen(prune: bool, seed: int) -> list[float]:
    data = pm.datasets.simulate(p=300, cov_re=[0, 0.56, 0.56], seed=seed)
    kept = pm.screen_random_effects("y ~ .", data, groups="group", prune=prune, progress=False)
    return [kept.selected == ["x2", "x3"], {"x2", "x3"} <= set(kept.selected), len(kept.selected)]


def screening(draws: int, jobs: int) -> None:
    rows = []
    for prune in (True, False):
        exact, both, size = np.mean(over_seeds(partial(screen, prune), draws, jobs), axis=0)
        rows.append([f"`prune={prune}`", f"{exact:.0%}", f"{both:.0%}", f"{size:.2f}"])
    header = ["setting", "exactly the two", "both among those kept", "mean number kept"]
    print_table(f"Two true random slopes, in {draws} draws", header, rows)


if __name__ == "__main__":
    parts = {"recovery": recovery, "screening": screening}
    given = options(__doc__, parts, draws=200)
    for name in given.only:
        parts[name](given.draws, given.jobs)
