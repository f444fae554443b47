"""How well each call finds the true columns, and screening the true random effects."""

from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

import penmixed as pm
from benchmarks import designs
from benchmarks.common import options, over_seeds, print_table, real_data
from benchmarks.designs import Study
from benchmarks.studies import FIRST_SEED, ebic, paper

CALLS: list[tuple[str, dict[str, Any]]] = [
    ("fit", {}),
    ("fit", {"criterion": "cv"}),
    ("fit", {"penalty": "scad", "criterion": "ebic"}),
    ("best_subset", {}),
]


def planted(source: str, strength: float, seed: int) -> Study:
    return designs.planted(seed, *designs.real_predictors(source), strength)


def real_designs(*sources: str) -> dict[str, Callable[[int], Study]]:
    if real_data("riboflavin.csv.gz") is None:
        return {}
    return {
        f"{source}, {word}": partial(planted, source, strength)
        for source in sources
        for word, strength in [("strong", 6), ("weak", 2.5)]
    }


def _support(res: pm.PenalizedLMMResults) -> set[str]:
    return set(res.fixef(nonzero=True).index) - {"Intercept"}


def compare_calls(design: Callable[[int], Study], seed: int) -> list[list[float]]:
    data, formula, effects, _ = design(FIRST_SEED + seed)
    model, rows = pm.lmm(formula, data), []
    mean = data[list(effects)] @ pd.Series(effects)
    for method, settings in CALLS:
        res = getattr(model, method)(progress=False, **settings)
        found, error = _support(res), (res.predict(random=False) - mean).var()
        hits = len(found & set(effects))
        rows.append([found == set(effects), hits / len(effects), len(found) - hits, error])
    return rows


def advice(draws: int, jobs: int) -> None:
    rows = []
    chosen = {"H1": partial(paper, "H1"), "both levels": designs.both_levels}
    for label, design in (chosen | real_designs("genes")).items():
        means = np.mean(over_seeds(partial(compare_calls, design), draws, jobs), axis=0)
        for (method, settings), (exact, power, false, error) in zip(CALLS, means, strict=True):
            call = f"`{method}({', '.join(f'{k}={v!r}' for k, v in settings.items())})`"
            rows.append(
                [label, call, f"{exact:.0%}", f"{power:.0%}", f"{false:.1f}", f"{error:.2f}"]
            )
    header = ["design", "call", "exact", "true found", "false", "error"]
    print_table(f"In {draws} draws", header, rows)


def subsets_once(design: Callable[[int], Study], seed: int) -> list[bool]:
    study = design(FIRST_SEED + seed)
    true = {name for name, size in study.effects.items() if size}
    model = study.model()
    found = _support(model.best_subset(progress=False))
    beaten = not found >= true and ebic(study, true) < ebic(study, found) - 1e-3
    strict = _support(model.best_subset(criterion="mbic", progress=False))
    return [found == true, strict == true, beaten]


def subsets(draws: int, jobs: int) -> None:
    chosen: dict[str, Callable[[int], Study]] = {
        d: partial(paper, d) for d in ("H1", "H2", "H3", "H4")
    }
    chosen |= {"measured once": designs.cohort, "both levels": designs.both_levels}
    chosen["binary"] = designs.binary
    if real_designs("genes"):
        chosen |= {
            f"genes, {word}": partial(planted, "genes", s)
            for word, s in [("strong", 6), ("no signal", 0)]
        }
    rows = []
    for label, design in chosen.items():
        shares = np.mean(over_seeds(partial(subsets_once, design), draws, jobs), axis=0)
        rows.append([label, *(f"{share:.0%}" for share in shares)])
    header = ["design", "exact by EBIC", "exact by mBIC", "the true set is better"]
    print_table(f"best_subset(), in {draws} draws", header, rows)


def inclusion_once(design: Callable[[int], Study], seed: int) -> dict[str, Any]:
    data, formula, effects, _ = design(2 * FIRST_SEED + seed)  # the lower ones led to the power
    found = pm.lmm(formula, data).inclusion(n_draws=2000, progress=False)
    is_true = found.probabilities.index.isin(list(effects))
    return {
        "columns": pd.DataFrame({"probability": found.probabilities, "true": is_true}),
        "sets": [(len(names), bool(set(names) & set(effects))) for names in found.sets],
        "power": np.isin(list(effects), [name for names in found.sets for name in names]).mean(),
        "converged": found.converged,
    }


def inclusion(draws: int, jobs: int) -> None:
    rows, calibration, edges = [], [], [0.02, 0.1, 0.3, 0.6, 0.9, 1]
    for label, design in real_designs("genes", "SNPs").items():
        count = draws * (4 if label == "genes, weak" else 1)  # there, few draws give a set
        runs = pd.DataFrame(over_seeds(partial(inclusion_once, design), count, jobs))
        columns, (sizes, holds) = pd.concat(list(runs["columns"])), np.array(runs["sets"].sum()).T
        sure = columns[columns["probability"] >= 0.9]["true"]
        shares = [f"{v.sum()} of {len(v)}" for v in (sure, holds)]
        shares += [f"{runs[name].mean():.0%}" for name in ("power", "converged")]
        rows.append([label, *shares, f"{np.median(sizes):.0f}", sizes.max()])
        bins = columns.groupby(pd.cut(columns["probability"], edges), observed=False)["true"]
        calibration.append([label, *(f"{v.sum()} of {len(v)}" for _, v in bins)])
    header = ["true, of columns from 0.9 up", "sets with a true column", "true columns in a set"]
    header = ["design", *header, "converged", "median set", "largest set"]
    print_table(f"inclusion(), in {draws} draws", header, rows)
    header = ["design", *(f"{a} to {b}" for a, b in pairwise(edges))]
    print_table("True columns, by probability", header, calibration)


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
    parts = {part.__name__: part for part in (advice, subsets, inclusion, screening)}
    given = options(__doc__, parts, draws=200)
    for name in given.only:
        parts[name](given.draws, given.jobs)
