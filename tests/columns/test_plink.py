"""File sets that PLINK wrote, against the allele counts that it exported."""

import csv
import pickle
import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import penmixed as pm
from tests.support import REFERENCE

FOLDER = REFERENCE / "plink"
RAW = pd.read_csv(FOLDER / "all_2.raw", sep="\t", quoting=csv.QUOTE_NONE, keep_default_na=False)
COUNTS = 2.0 - RAW.iloc[:, 6:].to_numpy()  # PLINK 2 exports the count of REF
DATA = RAW[["FID", "IID"]].assign(
    y=COUNTS @ np.arange(1, 11) + np.random.default_rng(0).normal(size=60)
)
BOTH = ["FID", "IID"]


def fit(candidates, data=DATA):
    return pm.lmm("y ~ 1", data, candidates=candidates).fit(lam=0)


def least_squares(counts=COUNTS):
    x = np.column_stack([np.ones(60), counts])
    return x @ np.linalg.lstsq(x, DATA["y"], rcond=None)[0]


def edited(folder, name, change, end="bim", source="all_2"):
    """A copy of a file set, with the fields of one text file changed in place."""
    for each in ("bed", "bim", "fam"):
        shutil.copy(FOLDER / f"{source}.{each}", folder / f"{name}.{each}")
    path = folder / f"{name}.{end}"
    lines = [line.split() for line in path.read_text().splitlines()]
    for k, fields in enumerate(lines):
        change(k, fields)
    path.write_text("".join(" ".join(fields) + "\n" for fields in lines))
    return pm.Plink(folder / name)


def setting(field, values):
    return lambda k, fields: fields.__setitem__(field, values.get(k, fields[field]))


def as_in_format_2(res, renamed=None):
    spec = res.model._spec
    spec.recipe.candidates = replace(spec.recipe.candidates, left_out=None, ids=None, loci=None)
    spec.design.names[:] = [(renamed or {}).get(name, name) for name in spec.design.names]
    return res


@pytest.mark.parametrize("version", [1, 2])
def test_a_sample_is_its_fid_and_iid(version):
    path, data = FOLDER / f"all_{version}.bed", DATA.sample(frac=1, random_state=0)
    data["sample"] = data["FID"] + ":" + data["IID"]
    for ids in (BOTH, "sample"):
        res = fit(pm.Plink(path, id=ids), data)
        np.testing.assert_allclose(res.fittedvalues.sort_index(), least_squares())
    assert {'"open', "5'", "NA", "1:200:A:G", "1:400:A:T"} < set(res.params.index)
    matrix = pm.kinship(pm.Plink(path))
    assert matrix.index.tolist() == data["sample"].sort_index().tolist()
    w = (COUNTS - COUNTS.mean(axis=0)) / COUNTS.std(axis=0, ddof=1)
    np.testing.assert_allclose(matrix, w @ w.T / 10, atol=1e-12)  # with X and MT
    with pytest.raises(pm.InputError, match="name both columns"):
        fit(pm.Plink(path, id="IID"))
    with pytest.raises(pm.InputError, match=r"lacks the IDs \('f0', 'b'\)"):
        fit(pm.Plink(path, id=BOTH), DATA.replace("b'", "b"))


@pytest.mark.parametrize("old", [False, True])
@pytest.mark.parametrize("new", [1, 2])
@pytest.mark.parametrize("version", [1, 2])
def test_variants_are_found_in_a_file_with_fewer_variants_and_alleles(version, new, old):
    plink = pm.Plink(FOLDER / f"all_{version}", id=BOTH)
    few, formula = pm.Plink(FOLDER / f"few_{new}", id=BOTH), "y ~ 1"
    model = pm.lmm(formula, DATA, candidates=plink, penalty_factor={"1:200:A:G": np.inf})
    res = pickle.loads(pickle.dumps(model.fit(lam=1e-9)))
    res = as_in_format_2(res, {"5'": "5"}) if old else res
    expected = least_squares(np.delete(COUNTS, 1, axis=1))[:6]
    np.testing.assert_allclose(res.predict(DATA[:6], candidates=few), expected, rtol=1e-5)
    # The other variant with its ID is no substitute.
    with pytest.raises(pm.InputError, match="lack '1:200:A:G'"):
        fit(plink).predict(DATA[:6], candidates=few)


def test_an_id_may_be_shared_or_absent_in_the_new_file_only(tmp_path):
    res = fit(edited(tmp_path, "named", setting(1, {k: f"v{k}" for k in range(10)})))
    for ids in (dict.fromkeys(range(10), "."), {k: "v2" if k < 3 else f"v{k}" for k in range(10)}):
        new = edited(tmp_path, "new", setting(1, ids | {0: "v0", 1: ids[1].replace("v2", ".")}))
        np.testing.assert_allclose(res.predict(DATA, candidates=new), least_squares())
    shared = edited(tmp_path, "shared", setting(1, {1: "rs1", 2: "other"}))
    res = pm.lmm(
        "y ~ 1",
        DATA,
        candidates=pm.Plink(FOLDER / "all_2"),
        penalty_factor={"1:200:A:G": np.inf},
    ).fit(lam=1e-9)
    np.testing.assert_allclose(res.predict(DATA, candidates=shared), res.fittedvalues)


def test_unnamed_and_unmapped_variants_go_by_their_order(tmp_path):
    def blank(k, fields):
        fields[:4] = "0", ".", "0", "0"

    plink = edited(tmp_path, "blank", blank)
    res = fit(plink)
    assert res.params.index[[1, 5]].tolist() == ["0:0:A:G#1", "0:0:A:T"]
    np.testing.assert_allclose(res.predict(DATA, candidates=plink), least_squares())
    with pytest.raises(pm.InputError, match="lack '0:0:A:G#1'"):
        res.predict(DATA[:6], candidates=edited(tmp_path, "few", blank, source="few_2"))


def test_a_negative_position_leaves_a_variant_out(tmp_path):
    plink, rest = edited(tmp_path, "minus", setting(3, {0: "-100"})), COUNTS[:, 1:]
    with pytest.warns(pm.PenmixedWarning, match="1 variant, from line 1"):
        res, matrix = fit(plink), pm.kinship(plink)
    assert "rs1" not in res.params
    np.testing.assert_allclose(matrix, pm.kinship(rest), atol=1e-12)
    assert res.summary().tables[2].loc["1:400:A:T", "allele"] == "T"
    for new in (plink, COUNTS, rest):
        np.testing.assert_allclose(res.predict(DATA, candidates=new), least_squares(rest))
    old = as_in_format_2(fit(pm.Plink(FOLDER / "all_2")))
    with pytest.warns(pm.PenmixedWarning, match="uses 'rs1'"):
        np.testing.assert_allclose(old.predict(DATA, candidates=plink), least_squares())


def test_optional_fields(tmp_path):
    no_centimorgans = edited(tmp_path, "five", lambda k, fields: fields.pop(2))
    more_phenotypes = edited(tmp_path, "seven", lambda k, fields: fields.append("1"), "fam")
    for plink in (no_centimorgans, more_phenotypes):
        np.testing.assert_allclose(fit(plink).fittedvalues, least_squares())
