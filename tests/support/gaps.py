"""A small study with gaps in predictors of every kind."""

import numpy as np
import pandas as pd


def study(share=0.12):
    rng, n = np.random.default_rng(0), 150
    groups, shared = np.arange(n) // 6, rng.normal(size=n)
    a, b, c = shared + 0.5 * rng.normal(size=(3, n))
    predictors = {
        "a": a,
        "b": b,
        "c": np.exp(c),
        "site": rng.choice(["A", "B", "C"], n, p=[0.25, 0.5, 0.25]),
        "flag": rng.random(n) < 0.7,
        "dose": rng.choice([1, 2, 4], n, p=[0.2, 0.3, 0.5]),
    }
    y = 2 * a + rng.normal(size=25)[groups] + rng.normal(size=n)
    data = pd.DataFrame(predictors, index=np.arange(n)[::-1] * 2)
    if share:
        data = data.astype({"flag": object}).mask(rng.random(data.shape) < share)
    return data.assign(y=y, g=[f"s{k}" for k in groups])
