"""Data and comparisons that several test modules use."""

import os
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import penmixed as pm

REFERENCE = Path(__file__).parent.parent / "reference"
FORMULA = "y ~ . + (1 + x2 | group)"


def small(seed=0, **options):
    """120 rows in 20 groups, with x2 ... x12."""
    return pm.datasets.simulate(seed=seed, **{"n_groups": 20, "p": 12, "q": 2} | options)


def crossed(seed=0, p=60):
    """Adds a factor `item`, crossed with `group`, and `sub`, which splits each group in two."""
    rng = np.random.default_rng(seed)
    data = small(seed, n_groups=16, group_size=10, p=p)
    item, sub = rng.integers(8, size=160), np.arange(160) % 2
    extra = rng.normal(size=8)[item] + 0.6 * rng.normal(size=(17, 2))[data["group"], sub]
    return data.assign(y=data["y"] + extra, item=item, sub=sub)


def visits():
    """20 groups `g` at the times 1 to 6, with two numbers and a factor."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"g": np.arange(120) // 6, "t": np.arange(120) % 6 + 1})
    data = data.assign(
        x=rng.normal(size=120), z=rng.normal(size=120), arm=rng.choice([*"abc"], 120)
    )
    noise = rng.normal(size=20)[data["g"]] + rng.normal(size=120)
    return data.assign(y=2 * data["x"] + data["t"] / 2 + (data["arm"] == "b") + noise)


def counts():
    """The binary and count responses that the references in R were fitted to."""
    return pd.read_csv(REFERENCE / "glmm" / "data.csv")


@cache
def real_data(file):
    folder = os.environ.get("PENMIXED_DATA")
    if not folder or not Path(folder, file).is_file():
        pytest.skip(f"PENMIXED_DATA does not hold {file}")
    return pd.read_csv(Path(folder, file))


def assert_same_fit(actual, expected, tolerance=1e-6):
    """By position, so that names may differ."""
    close = {"rtol": tolerance, "atol": tolerance}
    np.testing.assert_allclose(actual.fixef(), expected.fixef(), **close)
    np.testing.assert_allclose(actual.cov_re, expected.cov_re, **close)
    np.testing.assert_allclose(
        [actual.scale, actual.llf, actual.lam],
        [expected.scale, expected.llf, expected.lam],
        **close,
    )
