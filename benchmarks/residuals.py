"""How often best_subset() finds exactly the true columns, with normal and Student's residuals."""

from functools import partial

import numpy as np

from benchmarks import designs
from benchmarks.common import options, over_seeds, print_table, real_data

KINDS = ("normal", "t3", "outliers", "typo", "sites")
# Strengths at which the normal fit of clean data is usually exact.
STRENGTHS = {"chained": 2.5, "riboflavin": 6.0, "mice": 4.0, "yeast": 8.0}
FIRST_SEED = 1000  # the method was developed on lower ones


def is_exact(source: str, kind: str, seed: int) -> list[bool]:
    x, groups = designs.predictors(source)
    study = designs.planted(FIRST_SEED + seed, x, groups, STRENGTHS[source], kind)
    true = study.data[list(study.effects)].to_numpy().T
    found = []
    for residuals in ("normal", "student"):
        selected = study.model(residuals=residuals).best_subset(progress=False).selected
        # A duplicate of a true column counts as that column.
        alike = np.abs(true @ study.data[selected].to_numpy()) > (1 - 1e-9) * (len(x) - 1)
        found.append(len(selected) == len(true) and bool(alike.any(axis=1).all()))
    return found


def main() -> None:
    given, rows = options(__doc__, STRENGTHS, 50), []
    for source in given.only:
        if source == "chained" or real_data(f"{source}.csv.gz") is not None:
            shares = [
                np.mean(over_seeds(partial(is_exact, source, kind), given.draws, given.jobs), 0)
                for kind in KINDS
            ]
            rows.append([source, *(f"{normal:.0%} → {student:.0%}" for normal, student in shares)])
    print_table(f"Exact in {given.draws} draws", ["predictors", *KINDS], rows)


if __name__ == "__main__":
    main()
