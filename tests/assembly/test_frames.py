"""Untidy frames give the tidy frame's fit, and come back unchanged."""

import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import penmixed as pm
from tests.support import FORMULA, assert_same_fit, small
from tests.support.dense import check_path

CLEAN = small(p=7).assign(
    x4=lambda d: (d["x4"] * 30).round(), x6=lambda d: d["x6"].astype("float32").astype(float),
    x7=lambda d: (d["x7"] > 0) * 1.0, arm=["a", "b", "c"] * 40,
)  # fmt: skip
GROUP = CLEAN["group"]


def fit(data, formula=FORMULA, **options):
    before = data.copy() if isinstance(data, pd.DataFrame) else None
    res = pm.lmm(formula, data, **options).fit(n_steps=25)
    predicted = res.predict(data)
    if not res._recipe.n_dropped:
        pd.testing.assert_series_equal(predicted, res.fittedvalues, atol=1e-6)
    if before is not None:
        pd.testing.assert_frame_equal(data, before)
    return res


@pytest.fixture(scope="module")
def clean():
    return fit(CLEAN)


GROUPS = {
    "float": GROUP / 4,
    "large": GROUP + 2**60,
    "str": GROUP.map("g{}".format).astype(object),
    "string": GROUP.astype("string"),
    "nullable": GROUP.astype("Int64"),
    "arrow": GROUP.astype("int64[pyarrow]"),
    "unused levels": pd.Categorical(GROUP, categories=range(30, -5, -1)),
    "timestamps": pd.Timestamp("2020-01-01", tz="UTC") + pd.to_timedelta(GROUP, "D"),
    "dates": GROUP.map(lambda g: datetime.date(2020, 1, g)),
    "mixed": GROUP.map(lambda g: [g, f"g{g}", g + 0.5, datetime.date(2020, 1, g)][g % 4]),
    "tuples": GROUP.map(lambda g: (g % 3, g)),
}


@pytest.mark.parametrize("kind", GROUPS)
def test_group_labels(clean, kind):
    res = fit(CLEAN.assign(group=GROUPS[kind]))
    assert_same_fit(res, clean)
    assert len(res.ranef()["group"]) == 20


def test_one_label_in_two_types_is_one_group(clean):
    labels = [str(g) if row % 2 else g for row, g in enumerate(GROUP)]
    with pytest.warns(pm.PenmixedWarning, match="one group"):
        assert_same_fit(fit(CLEAN.assign(group=labels)), clean)


INDEXES = {
    "duplicate": pd.Index([0, 1] * 60),
    "shuffled": pd.Index(np.random.default_rng(0).permutation(120)),
    "multi": pd.MultiIndex.from_product([range(40), ["a", "a", None]]),
}


@pytest.mark.parametrize("kind", INDEXES)
def test_indexes_also_with_missing_values(clean, kind):
    data = CLEAN.set_axis(INDEXES[kind])
    assert_same_fit(fit(data), clean)
    kept = np.arange(120) % 7 > 0
    res = fit(data.assign(x3=np.where(kept, data["x3"], np.nan)))
    assert_same_fit(res, fit(CLEAN[kept]))
    assert res.resid.index.equals(data.index[kept])


DTYPES = {
    "nullable": lambda d: d.convert_dtypes(),
    "arrow": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "narrow": lambda d: d.astype({"x4": "int8", "x6": "float32", "x7": bool, "arm": "category"}),
    "flags": lambda d: d.astype({"x7": "boolean", "arm": "string"}),
    "objects": lambda d: d.astype(object),
    "decimals": lambda d: d.assign(x4=d["x4"].map(Decimal)),
    "sparse": lambda d: d.astype({"x7": pd.SparseDtype(float, 0)}),
    "polars": pl.from_pandas,
    "polars categorical": lambda d: pl.from_pandas(d).with_columns(
        pl.col("arm").cast(pl.Categorical)
    ),
    "pyarrow": pa.Table.from_pandas,
    "dict": lambda d: d.to_dict("list"),
}


@pytest.mark.parametrize("kind", DTYPES)
def test_dtypes_and_tables(kind):
    formula = f"{FORMULA} + I(x4^2) + x4:x7"  # these would overflow in int8
    res, expected = fit(DTYPES[kind](CLEAN), formula), fit(CLEAN, formula)
    assert res.params.index.equals(expected.params.index)
    assert_same_fit(res.at(-1), expected.at(-1))


@pytest.mark.parametrize("kind", ["nullable", "arrow", "objects", "polars", "pyarrow"])
def test_missing_values_in_any_dtype(kind):
    data = small(p=120).assign(arm=CLEAN["arm"].astype(object))
    data.loc[3, "x9"], data.loc[8, "arm"], data.loc[9, "y"] = np.nan, None, np.nan
    assert_same_fit(fit(DTYPES[kind](data)), fit(data.dropna()))


NAMES = [
    "a b",
    "a.b",
    "a-b",
    "âgé",
    "µg",
    "f(x)",
    "x[1]",
    "class",
    "lambda",
    "C",
    "I",
    "np",
    "1",
    7,
]
NAMES += ["a|b", "a~b", "a+b", "it's", "a:b", ".", "1/0", "__import__('sys').exit()"]


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.slow
def test_column_names(clean, name):
    data = CLEAN.rename(columns={"x2": name})
    res = fit(data, f"y ~ . + (1 + `{name}` | group)")
    assert_same_fit(res, clean)
    assert res.params.index[1] == str(name)
    inside = fit(data, f"y ~ I(np.exp(`{name}`)) + C(arm):`{name}` + x3")
    assert_same_fit(inside, fit(CLEAN, "y ~ I(np.exp(x2)) + C(arm):x2 + x3"))
    for role in ("y", "group"):
        formula = FORMULA.replace(role, f"`{name}`")
        assert_same_fit(fit(CLEAN.rename(columns={role: name}), formula), clean)


def test_dotted_names_and_keywords_need_no_backticks():
    data = CLEAN.rename(columns={"x2": "Sepal.Length", "x3": "class"})
    res = fit(data, "y ~ Sepal.Length + class + exp(Sepal.Length)")
    assert_same_fit(res, fit(CLEAN, "y ~ x2 + x3 + exp(x2)"))


class TestMissingValues:
    formula = "y ~ x3 + x4 + scale(x5) + arm + offset(x6) + (1 + x2 | group)"

    def holes(self):
        data = CLEAN.assign(w=np.linspace(1, 2, 120), group=GROUP.astype(float), unused=np.nan)
        for row, column in enumerate(["y", "x2", "x3", "x5", "x6", "w", "arm", "group"]):
            data.loc[row, column] = np.nan
        return data

    def test_one_mask_for_everything(self):
        res = fit(self.holes(), self.formula, weights="w")
        assert_same_fit(res, fit(self.holes()[8:], self.formula, weights="w"))
        assert "112 (8 dropped" in str(res.summary())
        assert "group: 19 (1 dropped)" in str(res.summary())

    def test_a_removed_column_drops_nothing(self, clean):
        assert_same_fit(fit(CLEAN.assign(notes=np.nan), f"{FORMULA} - notes"), clean)

    def test_a_level_that_loses_all_its_rows_is_gone(self):
        data = CLEAN.assign(x3=CLEAN["x3"].where(CLEAN["arm"] != "a"))
        assert_same_fit(fit(data), fit(data.dropna()))

    def test_raise(self):
        with pytest.raises(ValueError, match="missing values in 'x3'"):
            pm.lmm("y ~ x3", self.holes()[1:], missing="raise")

    def test_losing_most_rows_warns(self):
        with pytest.warns(pm.PenmixedWarning, match=r"70 of 120 rows.*'x5' \(70\)"):
            pm.lmm(FORMULA, CLEAN.assign(x5=CLEAN["x5"][:50]))

    def test_an_undefined_transform_warns(self):
        with pytest.warns(pm.PenmixedWarning, match=r"log\(x3 \+ 1\) is NaN"):
            res = pm.lmm("y ~ log(x3 + 1)", CLEAN).fit()
        assert res.nobs == (CLEAN["x3"] > -1).sum()

    def test_weights_follow_their_index(self):
        weights = pd.Series(np.linspace(1, 3, 120))
        assert_same_fit(fit(CLEAN, weights=weights[::-1]), fit(CLEAN, weights=weights.to_numpy()))


class TestAwkwardDesigns:
    data = small()
    terms = (("group", ["Intercept", "x2"], "us"),)

    def test_constant_and_duplicate_columns_change_nothing(self):
        extra = {
            "zero": 0,
            "tenth": 0.1,
            "again": self.data["x3"],
            "flipped": 5 - 2 * self.data["x4"],
        }
        res, plain = fit(self.data.assign(**extra)), fit(self.data)
        assert not res.coef_path[list(extra)].any(axis=None)
        np.testing.assert_allclose(res.coef_path[plain.params.index], plain.coef_path, atol=1e-6)
        assert "left out: 'zero', 'tenth'" in str(res.summary())

    def test_sum_to_one_and_group_constant_columns(self):
        rng = np.random.default_rng(0)
        shares = pd.DataFrame(rng.dirichlet([1, 1, 1], 120), columns=["a", "b", "c"])
        data = self.data.join(shares).assign(age=rng.normal(size=21)[self.data["group"]])
        data["y"] += 5 * data["a"] - 4 * data["b"] + 2 * data["age"]
        res = fit(data)
        assert "age" in res.selected
        check_path(res, data, self.terms, free=["x2"])

    def test_a_zero_variance_gives_the_ordinary_lasso(self):
        data = small(cov_re=0)
        data -= data.groupby("group").transform("mean").assign(group=0)
        res = fit(data, "y ~ . + (1 | group)")
        assert res.is_singular and res.cov_re.iloc[0, 0] == 0
        np.testing.assert_allclose(res.params, fit(data, "y ~ . - group").params, atol=1e-8)
        assert "Singular fit" in str(res.summary())

    def test_three_groups(self):
        data = small(n_groups=3, group_size=20)
        res = fit(data)
        check_path(res, data, self.terms, free=["x2"])
        assert "fewer than five groups" in str(res.summary())

    def test_more_random_effects_than_rows_in_a_group(self):
        data = small(n_groups=100, group_size=2, q=3, scale=1)
        res = fit(data, "y ~ . + (1 + x2 + x3 | group)")
        check_path(res, data, [("group", ["Intercept", "x2", "x3"], "us")], free=["x2", "x3"])
        assert {"x4", "x5"} <= set(res.selected)

    def test_huge_means(self):
        res, plain = fit(self.data + np.r_[0, 0, [1e8] * 11]), fit(self.data)
        np.testing.assert_allclose(res.params[1:], plain.params[1:], atol=1e-6)
        np.testing.assert_allclose(res.fittedvalues, plain.fittedvalues, atol=1e-5)

    @pytest.mark.parametrize(("fixed", "selected"), [("x2 + x3", ["x3"]), ("x2", []), ("0", [])])
    def test_one_penalised_column_or_none(self, fixed, selected):
        res = fit(self.data, f"y ~ {fixed} + (1 + x2 | group)")
        assert res.selected == selected and res.converged
        assert "Variance components" in str(res.summary())
