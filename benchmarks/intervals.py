"""Coverage of predict_interval() at the nominal 95%, on held-out groups and held-out rows."""

from functools import partial

import numpy as np
import pandas as pd

import penmixed as pm
from benchmarks.common import options, over_seeds, print_table, real_data

# The file, the response and the group, the random effects, and how many splits.
REAL = {
    "riboflavin": ("riboflavin.csv.gz", "y", "group", "1", 20),
    "yeast": ("yeast.csv.gz", "y", "id", "1 + time", 4),
    "mice": ("mice.csv.gz", "bmi", "cage", "1", 2),
}


def _tally(
    res: pm.PenalizedLMMResults, new: pd.DataFrame, y: pd.Series, is_new: np.ndarray
) -> np.ndarray:
    table = res.predict_interval(new, progress=False)
    values = [
        np.ones(len(y)),
        y.between(table["lower"], table["upper"]),
        table["upper"] - table["lower"],
    ]
    return np.array([~is_new, is_new], dtype=float) @ np.transpose(values)


def real(name: str, seed: int) -> np.ndarray:
    file, response, group, effects, _ = REAL[name]
    data, rng = real_data(file), np.random.default_rng(seed)
    codes = pd.factorize(data[group])[0]
    held = (rng.random(codes.max() + 1) < 0.12)[codes] | (rng.random(len(data)) < 0.12)
    res = pm.lmm(f"{response} ~ . + ({effects} | {group})", data[~held]).fit(progress=False)
    return _tally(res, data[held], data[response][held], ~np.isin(codes[held], codes[~held]))


def h1(seed: int) -> np.ndarray:
    """The last column is the width that the true parameters give."""
    data = pm.datasets.simulate("H1", n_groups=50, group_size=12, seed=1000 + seed)
    known = (data["group"] <= 25) & (data.index % 12 < 6)
    new, train = data[~known], data[known]
    res = pm.lmm("y ~ . + (1 + x2 | group)", train).fit(progress=False)
    widths = np.empty(len(new))
    for group, rows in new.groupby("group").indices.items():
        seen, z = (np.vander(t["x2"], 2) for t in (train[train["group"] == group], new.iloc[rows]))
        left = np.linalg.inv(np.eye(2) / 0.56 + seen.T @ seen / 0.25)
        widths[rows] = 2 * 1.96 * np.sqrt(0.25 + ((z @ left) * z).sum(axis=1))
    is_new = (new["group"] > 25).to_numpy()
    return np.column_stack(
        [_tally(res, new, new["y"], is_new), np.array([~is_new, is_new]) @ widths]
    )


if __name__ == "__main__":
    given, rows = options(__doc__, [*REAL, "H1"], draws=30), []
    for name in given.only:
        if name == "H1":
            known, new = np.sum(over_seeds(h1, given.draws, given.jobs), axis=0)
        elif real_data(REAL[name][0]) is not None:
            known, new = np.sum(over_seeds(partial(real, name), REAL[name][-1], given.jobs), axis=0)
        else:
            continue
        widths = [f"{each[2] / each[3]:.2f}" if name == "H1" else "" for each in (known, new)]
        rows.append(
            [
                name,
                *(f"{each[1] / each[0]:.3f} of {each[0]:,.0f}" for each in (known, new)),
                *widths,
            ]
        )
    header = ["data", "known groups", "new groups", "width, known", "width, new"]
    print_table("Coverage, and width over the true model's", header, rows)
