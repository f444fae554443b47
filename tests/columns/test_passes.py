"""The passes over packed genotypes and sparse matrices, against the same numbers decoded."""

import numpy as np
import pandas as pd
import pytest
from bed_reader import open_bed
from scipy import sparse
from threadpoolctl import threadpool_limits

import penmixed as pm
from penmixed.columns import sparse_store, stored, stores
from penmixed.columns.plink import PlinkStore
from penmixed.columns.sparse_store import SparseStore
from penmixed.columns.stored import StoredColumns, moments_of
from penmixed.path import pool
from tests.support import assert_same_fit

WIDTH = 40


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(stores, "BLOCK_CELLS", 1)
    monkeypatch.setattr(sparse_store, "_BLOCK_ENTRIES", 1500)
    monkeypatch.setattr(stored, "_MANY_ENTRIES", 0)


def random_bytes(folder, n):
    """A quarter of the calls are missing, and the padding is not zero."""
    packed = np.random.default_rng(n).integers(256, size=(WIDTH, (n + 3) // 4), dtype=np.uint8)
    packed[3], packed[4], packed[5] = 0b01010101, 0, 255
    (folder / "a.bed").write_bytes(b"\x6c\x1b\x01" + packed.tobytes())
    (folder / "a.fam").write_text("".join(f"{i} {i} 0 0 0 0\n" for i in range(n)))
    (folder / "a.bim").write_text("".join(f"1 v{j} 0 {j} A G\n" for j in range(WIDTH)))
    return PlinkStore(folder / "a.bed"), open_bed(folder / "a.bed").read(dtype="float64")


def standardized(values):
    spread = values.std(axis=0, ddof=1)
    return ((values - values.mean(axis=0)) / np.where(spread > 1e-12, spread, np.inf)).T


def assert_passes_agree(store, values):
    """On repeated rows, on a fold of them, and with shifts."""
    rng = np.random.default_rng(1)
    rows = rng.integers(len(values), size=len(values) + 7)
    filled = np.ma.masked_invalid(values[rows])
    filled = np.where(filled.mask, filled.mean(axis=0).filled(0), filled.data)
    probes = list(rng.normal(size=(2, len(rows))))
    moments, numbers = moments_of(store, rows, probes), np.delete(np.arange(WIDTH), 7)
    assert moments.n_missing == np.isnan(values[rows]).sum()
    np.testing.assert_allclose(moments.probed, probes @ (filled - filled.mean(axis=0)), atol=1e-11)
    head, fold = standardized(rng.normal(size=(len(rows), 1))), np.arange(0, len(rows), 2)
    whole = StoredColumns(head, store, rows, numbers, moments, numbers)
    x, shifts = np.vstack([head, standardized(filled)[numbers]]), rng.normal(size=WIDTH)
    for columns, expected in (
        (whole, x),
        (whole.shifted(shifts), x + shifts[:, None]),
        (whole.sliced(fold), x[:, fold]),
        (whole.taken(fold, np.zeros(WIDTH), np.ones(WIDTH)), standardized(x[:, fold].T)),
    ):
        for count in (1, 3, 9):
            vectors = rng.normal(size=(expected.shape[1], count))
            np.testing.assert_allclose(columns.dot(vectors), expected @ vectors, atol=1e-11)
        some, vector = np.array([0, 2, 30, 39]), vectors[:, 0].copy()
        np.testing.assert_allclose(columns[some[::-1]], expected[some[::-1]], atol=1e-12)
        np.testing.assert_allclose(
            columns.dot_of(some, vector), expected[some] @ vector, atol=1e-11
        )
        if (norms := columns.norms()) is not None:
            assert (norms * (1 + 1e-12) >= np.linalg.norm(expected, axis=1)).all()


@pytest.mark.parametrize("n", [5, 63, 64, 65, 258])
def test_packed_bytes_give_what_bed_reader_decodes(tmp_path, n):
    assert_passes_agree(*random_bytes(tmp_path, n))


@pytest.mark.parametrize("count", [20, 150])
def test_some_samples_of_a_file_on_two_threads(tmp_path, count):
    store, values = random_bytes(tmp_path, 203)
    store.keep(samples := np.sort(np.random.default_rng(0).permutation(203)[:count]))
    with threadpool_limits(2):
        assert_passes_agree(store, values[samples])


def test_a_file_that_is_truncated_later_is_refused(tmp_path):
    store, _ = random_bytes(tmp_path, 20)
    store.path.write_bytes(store.path.read_bytes()[:-1])
    with pytest.raises(pm.InputError, match="truncated"):
        moments_of(store, np.arange(20), [])


@pytest.mark.parametrize("gap", [1.0, np.nan, -127])
def test_sparse_passes(gap):
    values = np.random.default_rng(0).choice([0, 1, 2, gap], (200, WIDTH), p=[0.6, 0.2, 0.1, 0.1])
    values[:, 3] = 0
    store = SparseStore(sparse.coo_array(values))
    store.missing_code = -127 if gap == -127 else None
    assert_passes_agree(store, np.where(values == -127, np.nan, values))


@pytest.mark.parametrize("basis", [2, 10])
@pytest.mark.parametrize("formula", ["y ~ z + (1 | g)", "y ~ 0 + z + (1 | g)"])
def test_screening_saves_passes_and_keeps_the_path(monkeypatch, formula, basis):
    rng = np.random.default_rng(0)
    x = rng.poisson(0.2, (300, 120)).astype(float)
    x[:, 50] = x[:, 0]
    data = pd.DataFrame({"g": np.arange(300) // 5, "z": rng.normal(size=300)})
    data["y"] = x[:, :3] @ [6, -4, 2] + rng.normal(size=60)[data["g"]] + rng.normal(size=300)
    model, passes = pm.lmm(formula, data, candidates=sparse.csc_array(x)), []
    dot = StoredColumns.dot
    monkeypatch.setattr(pool, "_BASIS", basis)
    monkeypatch.setattr(StoredColumns, "dot", lambda *given: passes.append(1) or dot(*given))
    screened, count = model.fit(), len(passes)
    monkeypatch.setattr(StoredColumns, "norms", lambda self: None)
    assert_same_fit(screened, model.fit())
    assert count < len(passes) - count
