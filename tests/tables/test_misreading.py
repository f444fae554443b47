"""Misread files get advice that works, and labels that only look alike are told apart."""

import io
import re

import numpy as np
import pandas as pd
import pytest

import penmixed as pm
from tests.support import visits

DATA = visits()[["y", "x", "g", "arm"]].round(3)
CSV = DATA.to_csv(index=False)
HEADER, _, BODY = CSV.partition("\n")
FILES = {
    "semicolons": DATA.to_csv(index=False, sep=";"),
    "decimal commas": DATA.to_csv(index=False, sep=";", decimal=","),
    "tabs": DATA.to_csv(index=False, sep="\t"),
    "bars": DATA.to_csv(index=False, sep="|"),
    "spaces": DATA.to_string(index=False),
    "comma and space": CSV.replace(",", ", "),
    "title": f"Trial of 2019\n{CSV}",
    "padded title": f"Trial of 2019,,,\nSite,North,,\n\n{CSV}",
    "title and tabs": "Trial of 2019\n" + DATA.to_csv(index=False, sep="\t"),
    "units": f"{HEADER}\nkg,hPa,,\n{BODY}",
}


@pytest.mark.parametrize("formula", ["y ~ x + (1 | g)", "I(2 * y) ~ x"])
@pytest.mark.parametrize("name", FILES)
def test_the_advice_mends_the_file(name, formula):
    if name == "units" and formula.startswith("I"):
        formula = "y ~ x"
    with pytest.raises(pm.InputError) as error:
        pm.lmm(formula, pd.read_csv(io.StringIO(FILES[name])))
    options = eval("dict(" + re.search(r"read_csv\(\.\.\., (.*?\))", str(error.value))[1])
    pd.testing.assert_frame_equal(pd.read_csv(io.StringIO(FILES[name]), **options), DATA)


@pytest.mark.parametrize("formula", ["y ~ a", "y ~ log(b)", "y ~ body"])
def test_a_sound_table_gets_no_such_advice(formula):
    with pytest.raises(pm.InputError) as error:
        pm.lmm(formula, DATA.rename(columns={"x": "body mass"}))
    assert "read_csv" not in str(error.value)


def test_the_value_that_is_no_number_is_quoted_although_its_row_is_dropped():
    data = pd.read_csv(io.StringIO(f"{HEADER}\n,hPa,days,\n{BODY}"))
    with pytest.raises(pm.InputError, match=r"numbers as text, such as 'hPa'.*skiprows=\[1\]"):
        pm.lmm("y ~ x", data)
    with pytest.warns(pm.PenmixedWarning, match="numbers below 'days'"):
        pm.lmm("y ~ g", data[:30])
    with pytest.raises(pm.InputError, match="numbers as text, and"):
        pm.lmm("y ~ x", data[1:])


@pytest.mark.parametrize(
    "tail", [".", ". ", "\u200e", "\ufeff", "\xad", "\u2060", "\ufe0f", "\x7f"]
)
def test_lookalike_labels(tail):
    slipped = DATA.assign(arm=DATA["arm"].mask(DATA.index == 7, "a" + tail))
    for formula in ("y ~ arm", "y ~ (1 | arm)"):
        with pytest.warns(pm.PenmixedWarning, match="differ only in"):
            pm.lmm(formula, slipped)
    with pytest.warns(pm.PenmixedWarning, match="counts as a new group"):
        pm.lmm("y ~ (1 | arm)", DATA).fit(lam=0).predict(slipped)


def test_an_underscore_does_not_group_digits():
    res = pm.lmm("y ~ x + (1 | g)", DATA.assign(g="1_" + DATA["g"].astype(str))).fit(lam=0)
    new = DATA[:1].assign(g=11)
    with pytest.warns(pm.PenmixedWarning, match="No label"):
        np.testing.assert_allclose(res.predict(new), res.predict(new, random=False))


def test_the_reference_level_is_the_same_in_every_wrapper():
    nw, pl, pa = map(pytest.importorskip, ["narwhals", "polars", "pyarrow"])
    columns = DATA.sort_values("arm", ascending=False).to_dict("list")
    table = pl.DataFrame(columns).with_columns(pl.col("arm").cast(pl.Categorical))
    arrow = pa.table(columns | {"arm": pa.array(columns["arm"]).dictionary_encode()})
    tables = [nw.from_native(native) for native in (table, table.lazy(), arrow)]
    tables += [tables[0].to_dict(), type("Subclass", (pl.DataFrame,), {})(table)]
    for data in tables:
        assert pm.lmm("y ~ arm", data).exog_names[1:] == ["arm[T.b]", "arm[T.c]"]
