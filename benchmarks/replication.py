"""Reruns the paper's simulation studies. Cells read "ours (published)", in bold if they differ."""

from functools import partial

import numpy as np

import penmixed as pm
from benchmarks import published
from benchmarks.common import RANDOM_TERMS, options, over_seeds, print_table

METHODS = ["lmmLasso", "lmmadLasso", "Lasso", "adLasso"]
TRUE = ["Intercept", "x2", "x3", "x4", "x5"]


def both_stages(model: pm.PenalizedLMM, criterion: str = "bic") -> list[pm.PenalizedLMMResults]:
    second = model.fit(adaptive=True, criterion=criterion, progress=False)
    assert second.first_stage is not None
    return [second.first_stage, second]


def estimate(design: str, seed: int) -> list[list[float]]:
    """For each method: true positives, then the columns of `published.ESTIMATION`."""
    data = pm.datasets.simulate(design, seed=seed)
    mixed = both_stages(pm.lmm(f"y ~ . + {RANDOM_TERMS[design]}", data))
    plain = both_stages(pm.lmm("y ~ . - group", data, unpenalized=mixed[0].cov_re.index))
    return [
        [
            np.count_nonzero(res.params[TRUE]),
            np.count_nonzero(res.params),
            res.scale,
            *res.params[TRUE],
            *np.diag(res.cov_re),
        ]
        for res in mixed + plain
    ]


def compare(design: str, method: str, draws: np.ndarray) -> list[tuple[float, float, bool]]:
    """Our mean, the published one and whether they agree, for each column of `estimate`."""
    cells = [(draws[:, 0].mean(), 5.0, bool((draws[:, 0] == 5).all()))]
    for k, cell in enumerate(published.ESTIMATION[design, method].split(), 1):
        (mean, sd), ours = map(float, cell.split("/")), draws[:, k]
        allowed = 3 * np.sqrt(ours.var(ddof=1) / len(ours) + sd**2 / 100)
        if k == 1 or (k == 2 and method.startswith("lmm")):
            allowed = 1 if k == 1 else 0.03
        cells.append((ours.mean(), mean, bool(abs(ours.mean() - mean) <= allowed)))
    return cells


def cell(ours: float, theirs: float, agree: bool) -> str:
    return f"{ours:.2f} ({theirs:.2f})" if agree else f"**{ours:.2f} ({theirs:.2f})**"


def estimation(draws: int, jobs: int) -> None:
    rows, variances = [], []
    for design in RANDOM_TERMS:
        outcomes = over_seeds(partial(estimate, design), draws, jobs)
        for k, method in enumerate(METHODS):
            compared = compare(design, method, np.array([outcome[k] for outcome in outcomes]))
            cells = [cell(*each) for each in compared]
            rows.append([design, method, *cells[:8]])
            if cells[8:]:
                variances.append([design, method, ", ".join(cells[8:])])
    header = ["design", "method", "true found", "size", "σ²", "β₁", "β₂", "β₃", "β₄", "β₅"]
    print_table("Fixed effects", header, rows)
    print_table("Variances of the random effects", [*header[:2], "θ², or Ψ's diagonal"], variances)


def predict(design: str, variance: float, seed: int) -> list[float]:
    """Six rows of each group to fit, and fifty more to predict."""
    data = pm.datasets.simulate(design, cov_re=variance, group_size=56, seed=seed)
    train, test = data[data.index % 56 < 6], data[data.index % 56 >= 6]
    mixed = pm.lmm("y ~ . + diag(1 + x2 + x3 | group, hom=True)", train)
    plain = pm.lmm("y ~ . - group", train, unpenalized=["x2", "x3"])
    fits = both_stages(mixed) + both_stages(plain) + both_stages(plain, "cv")
    return [float(((test["y"] - res.predict(test)) ** 2).mean()) for res in fits]


def prediction(draws: int, jobs: int) -> None:
    rows = []
    for (design, variance), theirs in published.PREDICTION.items():
        ours = np.mean(over_seeds(partial(predict, design, variance), draws, jobs), axis=0)
        cells = [cell(a, b, abs(a / b - 1) <= 0.2) for a, b in zip(ours, theirs, strict=True)]
        rows.append([design, variance, *cells])
    print_table("Prediction error", ["design", "θ²", *published.PREDICTORS], rows)


if __name__ == "__main__":
    parts = {"estimation": estimation, "prediction": prediction}
    given = options(__doc__, parts, draws=100)
    for name in given.only:
        parts[name](given.draws, given.jobs)
