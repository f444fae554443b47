import numpy as np
import pandas as pd
import pooch
import pytest

import penmixed as pm
from tests.support import real_data

SHAPES = {"H1": (150, 300), "H2": (180, 500), "H3": (180, 1000), "H4": (150, 300), "L1": (150, 10)}
SHAPES |= {"L2": (180, 15), "P1": (150, 10), "P2": (150, 100), "P3": (150, 500)}


@pytest.mark.parametrize("name", SHAPES)
def test_the_papers_designs(name):
    n, p = SHAPES[name]
    data = pm.datasets.simulate(name, seed=1)
    assert data.columns.tolist() == ["y", "group", *(f"x{k}" for k in range(2, p + 1))]
    assert data["group"].value_counts().tolist() == [6] * (n // 6)
    assert data.equals(pm.datasets.simulate(name, seed=1))
    assert not data.equals(pm.datasets.simulate(name, seed=2))


def test_a_large_draw_has_the_stated_distribution():
    data = pm.datasets.simulate("L2", n_groups=5000, seed=0)
    np.testing.assert_allclose(data.iloc[:, 2:6].cov().iloc[0], 0.2 ** np.arange(4), atol=0.03)
    res = pm.lmm("y ~ . + (1 + x2 + x3 | group)", data).fit(lam=0)
    np.testing.assert_allclose(res.params, [1, 2, 4, 3, 3] + [0] * 10, atol=0.1)
    np.testing.assert_allclose(res.cov_re, [[5, 2, 0.5], [2, 2, 1], [0.5, 1, 1]], atol=0.3)
    assert res.scale == pytest.approx(0.25, abs=0.01)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"name": "H9"}, "H9"),
        ({"cov_re": [[1, 2], [2, 1]]}, "semi-definite"),
        ({"p": 2, "beta": [1, 2, 3]}, "too small"),
        ({"n_groups": 3, "group_size": [1, 2]}, "each group"),
        ({"scale": -1}, "scale"),
    ],
)
def test_impossible_designs(options, message):
    with pytest.raises(ValueError, match=message):
        pm.datasets.simulate(**options)


def test_riboflavin_is_read_from_the_named_folder(monkeypatch, recwarn):
    expected = real_data("riboflavin.csv.gz")
    monkeypatch.setattr(pooch, "retrieve", lambda *_, **__: pytest.fail("went online"))
    pd.testing.assert_frame_equal(pm.datasets.fetch_riboflavin(), expected, atol=1e-12)
    assert not recwarn


def test_offline_the_error_says_what_to_fetch(monkeypatch, tmp_path):
    def offline(url, known_hash, **_):
        assert known_hash.startswith("sha256:ff5c2257")
        raise ConnectionError

    monkeypatch.setenv("PENMIXED_DATA", str(tmp_path))
    monkeypatch.setattr(pooch, "retrieve", offline)
    with pytest.raises(OSError, match="https://.*riboflavin.RData.*PENMIXED_DATA"):
        pm.datasets.fetch_riboflavin()


def test_a_corrupt_copy_is_refused(monkeypatch, tmp_path):
    (tmp_path / "riboflavin.RData").write_bytes(b"half a download")
    monkeypatch.setenv("PENMIXED_DATA", str(tmp_path))
    with pytest.raises(OSError, match="hash"):
        pm.datasets.fetch_riboflavin()
