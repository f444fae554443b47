"""Other libraries' matrices and tables, against least squares and dense algebra."""

import pickle

import dask.array
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from scipy import sparse

import penmixed as pm

RNG = np.random.default_rng(0)
G = RNG.binomial(2, 0.4, (60, 6)).astype(np.int8)
DATA = pd.DataFrame({"g": np.arange(60) // 4, "y": G @ np.arange(6) + RNG.normal(size=60)})
FRAME = pd.DataFrame(G).add_prefix("m")
CODED = np.where(RNG.random(G.shape) < 0.05, np.int8(-127), G)
FILLED = np.where(CODED < 0, np.nanmean(np.where(CODED < 0, np.nan, G), axis=0), G)


def assert_fits(candidates, values, data=DATA):
    res = pm.lmm("y ~ 1", data, candidates=candidates).fit(lam=0)
    x = np.column_stack([np.ones(len(values)), values])
    expected = x @ np.linalg.lstsq(x, np.asarray(data["y"]), rcond=None)[0]
    np.testing.assert_allclose(res.fittedvalues, expected)
    np.testing.assert_allclose(res.predict(data, candidates=candidates), expected)
    return res


def assert_kinship(markers, values):
    w = (values - values.mean(axis=0)) / values.std(axis=0, ddof=1)
    np.testing.assert_allclose(pm.kinship(markers), w @ w.T / w.shape[1], atol=1e-12)


@pytest.mark.parametrize("kind", ["array", "matrix"])
@pytest.mark.parametrize("form", ["dok", "lil", "coo", "bsr", "csr"])
def test_every_sparse_format(form, kind):
    matrix = getattr(sparse, f"{form}_{kind}")(G)
    assert_fits(matrix, G)
    assert_kinship(matrix, G)
    res, expected = (pm.PenalizedLMM(DATA["y"], x, DATA["g"]).fit(lam=0) for x in (matrix, G))
    np.testing.assert_allclose(res.predict(matrix, groups=DATA["g"]), expected.fittedvalues)


@pytest.mark.parametrize("chunks", [(60, 4), (25, 4)])
@pytest.mark.parametrize("values", [G * 1.5, G * np.int8(50)], ids=["float", "int8"])
@pytest.mark.parametrize("form", [sparse.csr_matrix, sparse.csc_array, sparse.coo_matrix])
def test_sparse_chunks(form, values, chunks):
    array = dask.array.from_array(values, chunks=chunks).map_blocks(form)
    assert_kinship(array, values)
    assert_fits(array, values)


@pytest.mark.parametrize(
    "convert",
    [
        np.asarray,
        np.float32,
        np.ma.array,
        pd.DataFrame,
        sparse.csr_array,
        lambda values: dask.array.from_array(values, chunks=(30, 4)),
    ],
)
def test_bed_readers_code_is_missing(convert):
    res = assert_fits(convert(CODED), FILLED)
    assert f"{np.sum(CODED < 0)} missing" in str(res.summary())
    assert_kinship(convert(CODED), FILLED)


def test_the_code_is_a_number_among_other_numbers():
    levels = RNG.integers(-127, 127, G.shape).astype(np.int8)
    levels[0] = -127
    res = assert_fits(levels, levels)
    assert res.predict(DATA[:1], candidates=levels[:1])[0] == pytest.approx(res.fittedvalues[0])
    with pytest.warns(pm.PenmixedWarning, match="bed-reader"):
        pm.lmm("y ~ 1", DATA, candidates=np.column_stack([CODED, levels[:, 0]]))
    with pytest.warns(pm.PenmixedWarning, match="'x1'.*bed-reader"):
        pm.PenalizedLMM(DATA["y"], CODED, DATA["g"])


@pytest.mark.parametrize("convert", [pd.DataFrame, pa.Table.from_pandas, pa.record_batch])
def test_rows_are_matched_by_index(convert):
    shuffled, some = convert(FRAME.sample(frac=1, random_state=0)), [*range(59, 9, -1), 20]
    assert_fits(shuffled, G)
    assert_fits(shuffled, G[some], DATA.loc[some])
    assert_fits(convert(FRAME), G[some], DATA.loc[some])
    expected = pm.kinship(G)
    pd.testing.assert_frame_equal(pm.kinship(shuffled).loc[range(60), range(60)], expected)
    with pytest.raises(pm.InputError, match="lacks 59"):
        assert_fits(convert(FRAME[:59]), G)
    with pytest.warns(pm.PenmixedWarning, match="reset_index"):
        assert_fits(shuffled, G[:30], DATA[:30])


def test_tables_without_a_common_index_go_by_position():
    order = RNG.permutation(60)
    data, frame = DATA.iloc[order], FRAME.iloc[order]
    assert_fits(pl.from_pandas(frame), G[order], data)
    assert_fits(pa.Table.from_pandas(frame, preserve_index=False), G[order], data)
    assert_fits(pa.Table.from_pandas(frame), G[order], pl.from_pandas(data))
    with pytest.warns(pm.PenmixedWarning, match="by position"):
        assert_fits(pa.Table.from_pandas(FRAME).take(order), G[order], data)


@pytest.mark.parametrize("width", [1, 2])
@pytest.mark.parametrize("family", [None, "poisson"])
def test_arrays_with_candidates_predict(family, width):
    y, groups = np.random.default_rng(0).poisson(1 + G[:, 2]), DATA["g"].to_numpy()
    exog, options = np.column_stack([np.ones(60), G[:, 0]])[:, :width], {"family": family}
    more = FRAME.iloc[:, 1:].set_axis(np.arange(60)[::-1])
    make, other, options = (
        (pm.PenalizedGLMM, pm.glmm, options) if family else (pm.PenalizedLMM, pm.lmm, {})
    )
    table = FRAME.iloc[:, 2 - width :].assign(y=y, g=groups)
    expected = other("y ~ . + (1 | g)", table, **options).fit(lam=0).fittedvalues
    res = pickle.loads(pickle.dumps(make(y, exog, groups, candidates=more, **options).fit(lam=0)))
    np.testing.assert_allclose(res.predict(exog, groups=groups, candidates=more), expected, 1e-4)
    with pytest.raises(pm.InputError, match="candidates="):
        res.predict(exog, groups=groups)


def test_unknown_keywords_get_advice():
    arrays = DATA["y"], G, DATA["g"]
    for call, message in [
        (lambda: pm.PenalizedGLMM(*arrays, family="poisson", offset=G[:, 0]), r"offset\(o\)"),
        (lambda: pm.PenalizedGLMM(*arrays, family="poisson", weight=1), "mean 'weights'"),
        (lambda: pm.PenalizedGLMM.from_formula("y ~ 1", DATA, exposure=1), r"offset\(log"),
        (lambda: pm.PenalizedLMM(*arrays, lam=1), r"PenalizedLMM takes no keyword 'lam'.*fit\(\)"),
        (lambda: pm.lmm("y ~ 1", DATA, family="poisson"), "use glmm"),
    ]:
        with pytest.raises(pm.InputError, match=message) as caught:
            call()
        assert isinstance(caught.value, TypeError)
