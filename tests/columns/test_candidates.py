"""Every kind of store gives the fit of the same numbers in a DataFrame."""

import pickle

import dask.array
import numpy as np
import pandas as pd
import pytest
from bed_reader import to_bed
from scipy import sparse

import penmixed as pm
from penmixed.assembly import candidates
from penmixed.columns import stores
from penmixed.path import pool
from tests.support import assert_same_fit

RNG = np.random.default_rng(0)
G = RNG.binomial(2, RNG.uniform(0.1, 0.5, 400), (150, 400)).astype(np.int8)
G[:, 9], G[:, 11], G[:, 13] = G[:, 5], 0, np.arange(150) // 5 % 3
NAMES = [f"c{j}" for j in range(400)]
DATA = pd.DataFrame(
    {"g": np.arange(150) // 5, "age": RNG.normal(size=150), "iid": 100 + np.arange(150)}
)
DATA["y"] = (
    DATA["age"]
    + G[:, [5, 200, 399]] @ [1.5, -1.5, 2]
    + RNG.normal(size=30)[DATA["g"]]
    + RNG.normal(size=150)
)
GAPS = np.where(RNG.random(G.shape) < 0.02, np.nan, G)
FORMULA = "y ~ age + (1 | g)"


@pytest.fixture(autouse=True)
def small_blocks_and_pools(monkeypatch):
    monkeypatch.setattr(stores, "BLOCK_CELLS", 150 * 64)
    monkeypatch.setattr(pool, "_GROWTH", 1)


def in_a_frame(values, data=DATA, make=pm.lmm, **options):
    frame = pd.DataFrame(values, columns=NAMES, dtype=float)
    table = data.drop(columns="iid").join(frame.fillna(frame[data["y"].notna()].mean()))
    return make("y ~ . + (1 | g)", table, **options), table


def write_plink(folder, values=GAPS, order=slice(None), name="study", **properties):
    properties = {"iid": DATA["iid"].astype(str).to_numpy()[order], "sid": NAMES} | properties
    alleles = {"allele_1": ["A"] * 400, "allele_2": ["G"] * 400}
    to_bed(folder / f"{name}.bed", values[order].astype(np.float32), alleles | properties)
    return pm.Plink(folder / f"{name}.bed", id="iid")


def mapped(folder):
    np.save(folder / "g.npy", G)
    return np.load(folder / "g.npy", mmap_mode="r")


STORES = {
    "int8": (G, lambda _: G),
    "memory map": (G, mapped),
    "float32": (GAPS, lambda _: np.asfortranarray(GAPS, np.float32)),
    "masked": (GAPS, lambda _: np.ma.array(G, mask=np.isnan(GAPS))),
    "huge means": (G + 1e8, lambda _: G + 1e8),
    "sparse": (GAPS, lambda _: sparse.csr_array(GAPS)),
    "shuffled frame": (
        GAPS,
        lambda _: pd.DataFrame(GAPS, columns=NAMES).sample(frac=1, random_state=0),
    ),
    "dask": (GAPS, lambda _: dask.array.from_array(GAPS, chunks=(50, 90))),
    "plink": (
        GAPS,
        lambda folder: write_plink(folder, order=np.random.default_rng(1).permutation(150)),
    ),
}


@pytest.mark.parametrize("kind", STORES)
def test_the_same_fit(kind, tmp_path):
    values, store = STORES[kind][0], STORES[kind][1](tmp_path)
    data = DATA.assign(y=DATA["y"].mask(DATA.index % 40 == 0))
    model, table = in_a_frame(values, data)
    expected, res = model.fit(n_steps=40), pm.lmm(FORMULA, data, candidates=store).fit(n_steps=40)
    assert_same_fit(res, expected)
    np.testing.assert_allclose(res.path.astype(float), expected.path.astype(float), rtol=1e-6)
    assert (
        res.summary().tables[0].loc["Columns"].equals(expected.summary().tables[0].loc["Columns"])
    )
    assert (
        f"{np.isnan(values[data['y'].notna()]).sum():,} missing"
        in res.summary().tables[0].loc["Candidates"].item()
    ) == (values is GAPS)
    stored = pickle.loads(pickle.dumps(res))
    assert str(stored.summary()) == str(res.summary())
    np.testing.assert_allclose(
        stored.predict(data, candidates=store), expected.predict(table), atol=1e-5
    )
    np.testing.assert_allclose(stored.refit().bse, expected.refit().bse, rtol=1e-5)


@pytest.mark.filterwarnings("ignore:.*still falling")
@pytest.mark.parametrize(
    "call",
    [
        lambda model: model.fit(criterion=pm.CV(3), n_steps=20),
        lambda model: model.fit(adaptive=True, n_steps=20),
        lambda model: model.fit(penalty="mcp", criterion="ebic", n_steps=20),
        lambda model: model.best_subset(max_selected=4),
    ],
    ids=["cv", "adaptive", "mcp", "subset"],
)
@pytest.mark.parametrize("family", [None, "binomial"])
@pytest.mark.slow
def test_every_way_to_choose(call, family, monkeypatch, request):
    if "mcp" in request.node.name:
        # Under a concave penalty, a tiny pool can lead to another local solution.
        monkeypatch.setattr(pool, "_GROWTH", 200)
    data, options = (
        (DATA.assign(y=1 * (DATA["y"] > 1)), {"family": family}) if family else (DATA, {})
    )
    make = pm.glmm if family else pm.lmm
    res, expected = (
        call(make(FORMULA, data, candidates=GAPS, **options)),
        call(in_a_frame(GAPS, data, make, **options)[0]),
    )
    assert_same_fit(res, expected, 1e-4)
    np.testing.assert_allclose(res.path.get("cv", 0), expected.path.get("cv", 0), rtol=1e-5)


@pytest.mark.filterwarnings("ignore:Correlated columns fit")
def test_polygenic_kinship_and_inference(tmp_path):
    plink = write_plink(tmp_path)
    model, table = in_a_frame(GAPS, polygenic=True)
    expected, res = (
        model.fit(n_steps=20),
        pm.lmm(FORMULA, DATA, candidates=plink, polygenic=True).fit(n_steps=20),
    )
    stored = pickle.loads(pickle.dumps(res))
    np.testing.assert_allclose(stored.polygenic, expected.polygenic, atol=1e-6)
    np.testing.assert_allclose(
        stored.predict(DATA, candidates=plink), expected.fittedvalues, atol=1e-5
    )
    np.testing.assert_allclose(res.debias("c200"), expected.debias("c200"), rtol=1e-4)
    x = table[NAMES].drop(columns="c11")
    x = ((x - x.mean()) / x.std()).to_numpy()
    for markers in (plink, sparse.csc_array(GAPS), dask.array.from_array(GAPS, chunks=100)):
        np.testing.assert_allclose(pm.kinship(markers), x @ x.T / 399, atol=1e-10)
    assert pm.kinship(plink).index[0] == "100"


def test_a_pickle_does_not_embed_the_matrix():
    wide = np.random.default_rng(0).normal(size=(150, 5000))
    stored = pickle.dumps(pm.lmm(FORMULA, DATA, candidates=wide).fit(n_steps=20))
    assert len(stored) < wide.nbytes / 10
    with pytest.raises(pm.InputError, match="pickle does not hold"):
        pickle.loads(stored).model.fit()


@pytest.mark.parametrize("ones", [0, 3, None])
def test_the_array_constructor(ones, monkeypatch):
    exog = G.astype(float) if ones is None else np.insert(G, ones, 1, axis=1).astype(float)
    expected = pm.PenalizedLMM(DATA["y"] - 1, exog, DATA["g"]).fit(n_steps=20)
    monkeypatch.setattr(candidates, "LEAST_STORED_CELLS", 0)
    res = pm.PenalizedLMM(DATA["y"] - 1, sparse.csc_array(exog), DATA["g"]).fit(n_steps=20)
    assert res._design.x.array is None
    np.testing.assert_allclose(res.params[expected.params.index], expected.params, atol=1e-6)
    np.testing.assert_allclose(
        res.predict(sparse.csr_array(exog), groups=DATA["g"]), res.fittedvalues
    )


def test_plink_ids_and_alleles(tmp_path):
    plink = write_plink(tmp_path, iid=[f'"{k}"' for k in DATA["iid"]])
    res = pm.lmm("y ~ . + (1 | g)", DATA.assign(iid=DATA["iid"].astype(str)), candidates=plink).fit(
        n_steps=20
    )
    assert res.summary().tables[2].loc["c200", "allele"] == "A"
    swapped = {"allele_1": ["G"] * 400, "allele_2": ["A"] * 400, "sid": NAMES[::-1]}
    other, rows = write_plink(tmp_path, 2 - GAPS[:, ::-1], name="other", **swapped), [7, 7, 3]
    np.testing.assert_allclose(
        res.predict(DATA.iloc[rows], candidates=other), res.fittedvalues[rows]
    )
    with pytest.raises(pm.InputError, match="alleles T/G, but had A/G"):
        res.predict(DATA, candidates=write_plink(tmp_path, name="odd", allele_1=["T"] * 400))
    with pytest.raises(pm.InputError, match="candidates="):
        res.predict(DATA)


def test_refusals(tmp_path):
    short = write_plink(tmp_path, name="short")
    (tmp_path / "short.bed").write_bytes((tmp_path / "short.bed").read_bytes()[:-9])
    for store, message in [
        (G[1:], "149 rows, but the data have 150"),
        (np.where(G == 2, np.inf, G), "infinite"),
        (pd.DataFrame({"age": G[:, 0]}), "repeat the column names 'age'"),
        (short, "truncated"),
        (pm.Plink(tmp_path / "none.bed"), "lacks"),
        (write_plink(tmp_path, name="few", order=slice(1, None)), "lacks the IDs 100"),
        (write_plink(tmp_path, name="twice", iid=["7"] * 150), "duplicate sample IDs '7'"),
    ]:
        with pytest.raises(pm.InputError, match=message):
            pm.lmm(FORMULA, DATA, candidates=store)


def test_on_a_cluster():
    from distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": None, "processes": False}
    with LocalCluster(n_workers=1, protocol="tcp", **options) as cluster, Client(cluster) as client:
        array = dask.array.from_array(G, chunks=(150, 100)).persist()
        res = pm.lmm(FORMULA, DATA, candidates=array).fit(n_steps=15)
        assert any(
            "call" in name
            for name in client.run_on_scheduler(
                lambda dask_scheduler: list(dask_scheduler.task_prefixes)
            )
        )
    assert_same_fit(res, in_a_frame(G)[0].fit(n_steps=15))
