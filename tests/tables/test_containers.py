"""The same data give the same fit in any container, and probable slips are pointed out."""

import io
import re

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from scipy import sparse

import penmixed as pm
from tests.support import visits

DATA = visits()
FORMULA = "y ~ x + arm + (1 | g)"
CONTAINERS = {
    "pandas": lambda table: table,
    "arrow-backed": lambda table: pa.Table.from_pandas(table).to_pandas(types_mapper=pd.ArrowDtype),
    "pyarrow": pa.Table.from_pandas,
    "polars": pl.from_pandas,
    "lazy polars": lambda table: pl.from_pandas(table).lazy(),
    "dict of polars": lambda table: pl.from_pandas(table).to_dict(),
}


def fit(data, formula=FORMULA):
    return pm.lmm(formula, data).fit(lam=0)


@pytest.mark.parametrize("container", CONTAINERS)
def test_long_labels_with_a_gap(container):
    labels = pd.array([None, *(2**60 + g for g in DATA["g"].tolist()[1:])], dtype="Int64")
    res = fit(CONTAINERS[container](DATA.assign(g=labels)))
    assert res.ranef()["g"].index.tolist() == [2**60 + g for g in range(20)]
    assert res.llf == pytest.approx(fit(DATA[1:]).llf)


@pytest.mark.skipif(not hasattr(pl, "Int128"), reason="needs a newer polars")
def test_labels_of_128_bits():
    labels = pl.Series([2**100 + g for g in DATA["g"].tolist()], dtype=pl.Int128)
    table = pl.from_pandas(DATA).with_columns(g=labels)
    np.testing.assert_allclose(fit(table).predict(table), fit(DATA).fittedvalues)


def test_the_order_of_levels():
    ordered = DATA.assign(arm=pd.Categorical(DATA["arm"], [*"cab"], ordered=True))
    backwards = DATA.sort_values("arm", ascending=False)
    declared = [CONTAINERS[name](ordered) for name in ("pandas", "arrow-backed", "pyarrow")]
    declared.append(pl.from_pandas(DATA).with_columns(pl.col("arm").cast(pl.Enum([*"cab"]))))
    encoded = pa.table(
        {
            **backwards.to_dict("list"),
            "arm": pa.array(backwards["arm"].tolist()).dictionary_encode(),
        }
    )
    plain = [encoded, encoded.to_pandas(types_mapper=pd.ArrowDtype)]
    plain.append(pl.from_pandas(backwards).with_columns(pl.col("arm").cast(pl.Categorical)))
    for tables, levels in [(declared, "ab"), (plain, "bc")]:
        for table in tables:
            assert pm.lmm(FORMULA, table).exog_names[2:] == [f"arm[T.{k}]" for k in levels]


@pytest.mark.parametrize(
    "container", [pl.from_pandas, pa.Table.from_pandas, lambda table: table.to_dict("list")]
)
def test_arrays_are_matched_by_name(container):
    x, z = DATA[["x", "z"]].assign(const=1.0), pd.DataFrame({"one": 1.0, "slope": DATA["x"]})
    res = pm.PenalizedLMM(DATA["y"], container(x), DATA["g"], container(z)).fit(lam=0)
    turned = {"groups": DATA["g"], "exog_re": container(z.iloc[:, ::-1])}
    np.testing.assert_allclose(res.predict(container(x.iloc[:, ::-1]), **turned), res.fittedvalues)


def test_masked_and_sparse_arrays():
    x, y, g = np.c_[np.ones(120), DATA["x"]], DATA["y"].to_numpy(), DATA["g"].to_numpy()
    first, expected = np.arange(120) == 0, pm.PenalizedLMM(y[1:], x[1:], g[1:]).fit(lam=0).llf
    for arrays in [
        (np.ma.array(y, mask=first), x, g),
        (y, np.ma.array(x, mask=np.outer(first, [0, 1])), g),
        (y, x, np.ma.array(g, mask=first)),
        (y[1:], sparse.csr_matrix(x[1:]), g[1:]),
        (y[1:], pd.DataFrame(x[1:]).astype(pd.SparseDtype(float, 0.0)), g[1:]),
    ]:
        assert pm.PenalizedLMM(*arrays).fit(lam=0).llf == pytest.approx(expected)


ODD = DATA.index % 17 == 0
NAMES = "s" + DATA["g"].astype(str)


@pytest.mark.parametrize(
    ("formula", "changes", "message"),
    [
        (FORMULA, {"x": DATA["t"].astype(str).mask(ODD, ".")}, r"'x' holds numbers and '\.'"),
        (FORMULA, {"x": np.where(ODD, "n/a", np.where(DATA["x"] > 0, "1", "0"))}, "'n/a'"),
        (FORMULA, {"arm": DATA["arm"].mask(ODD, "A")}, "'arm'.*'A' and 'a'"),
        (FORMULA, {"g": NAMES.mask(ODD, "s0 ")}, "'g'.*'s0' and 's0 '"),
        (FORMULA, {"arm": np.where(ODD, "\u00e9", "e\u0301")}, "Unicode"),
        ("y ~ b/x", {"b": DATA["z"] > 0}, r"C\(b\)"),
        ("y ~ 0 + b", {"b": DATA["z"] > 0}, r"C\(b\)"),
        ("y ~ x + (0 + b | g)", {"b": DATA["z"] > 0}, r"C\(b\)"),
        ("y ~ x:I(z > 0)", {}, "one numeric column"),
        ("y ~ 0 + arm + x + (1 | g)", {"y": DATA["y"] + 100}, "no unpenalised intercept"),
    ],
)
def test_slips(formula, changes, message):
    with pytest.warns(pm.PenmixedWarning) as caught:
        assert pm.lmm(formula, DATA.assign(**changes)).fit().nobs == 120
    assert re.search(message, " ".join(str(warning.message) for warning in caught))


@pytest.mark.parametrize("formula", ["y ~ b * x + (b | g)", "y ~ 0 + arm + b", "y ~ dose"])
def test_what_is_no_slip(formula):
    data = DATA.assign(b=DATA["z"] > 0, dose=np.where(ODD, "control", DATA["t"].astype(str)))
    assert fit(data, formula).nobs == 120


def test_a_saved_row_number():
    saved = pd.read_csv(io.StringIO(DATA.to_csv()))
    with pytest.warns(pm.PenmixedWarning, match="'Unnamed: 0'.*0, 1, 2"):
        pm.lmm("y ~ . + (1 | g)", saved)
    pm.lmm("y ~ . - `Unnamed: 0` + (1 | g)", saved)


def test_a_new_group_that_is_nearly_a_known_one():
    with pytest.warns(pm.PenmixedWarning, match="'S1'.*'s1'"):
        fit(DATA.assign(g=NAMES)).predict(DATA[:1].assign(g="S1"))


@pytest.mark.parametrize(
    ("y", "word"), [(1 * (DATA["y"] > 2), "binary"), (np.exp(DATA["y"] / 2) // 1, "counts")]
)
@pytest.mark.filterwarnings("ignore:Outliers")  # counts have a long tail
def test_a_response_that_is_not_gaussian_gets_a_note(y, word):
    assert word in str(fit(DATA.assign(y=y)).summary())
    assert word not in str(fit(DATA).summary())


def test_an_interaction_is_one_column_in_either_order():
    assert fit(DATA, "y ~ x * z + (z:x | g)").coef()["g"].columns.tolist() == [
        "Intercept",
        "x",
        "z",
        "x:z",
    ]
