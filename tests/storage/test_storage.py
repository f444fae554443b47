import inspect
import io
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import penmixed as pm
from penmixed import storage
from penmixed.description.specification import Specification
from penmixed.storage import formats, states
from tests.support import FORMULA, REFERENCE, small
from tests.support.pickles import PlainUnpickler
from tests.support.processes import python

DATA = small()


@pytest.mark.parametrize("version", range(1, storage.FORMAT + 1))
@pytest.mark.filterwarnings("ignore:Outliers")  # the model leaves out a random slope
def test_every_format_still_opens_whole(version):
    folder = REFERENCE / "pickles"
    with open(folder / f"format_{version}.pkl", "rb") as file:
        stored = PlainUnpickler(file).load()
    data = pd.DataFrame(stored["data"], index=[f"row {k}" for k in range(60)])
    for name, res in stored["results"].items():
        expected = stored["expected"][name]
        assert res.params.to_dict() == expected["params"]
        assert res.selected == expected["selected"]
        assert res.fittedvalues.to_dict() == pytest.approx(expected["fitted"])
        np.testing.assert_allclose(res.cov_re, expected["cov_re"], atol=1e-12)
        pd.testing.assert_frame_equal(res.path, pd.DataFrame(expected["path"]), check_names=False)
        further = {
            "arrays": {"groups": data["group"]},
            "candidates": {"candidates": data[["x3", "x5", "x6"]].add_prefix("m")},
        }
        predicted = res.predict(data, **further.get(name, {}))
        assert predicted.dropna().to_dict() == pytest.approx(expected["fitted"])
        assert "Variance components" in str(res.summary())
        # REML has another likelihood, and with filled cells β does not maximise it.
        assert res.refit(reml=False).llf >= res.llf - 1e-6 or name in ("refit", "cluster", "rows")
        assert res.plot_path().axes
    intervals = stored["results"]["given"].predict_interval(data[:3], weights=np.ones(3), folds=3)
    assert intervals.notna().all(axis=None)
    at = dict.fromkeys(["x3", "x4", "x6", "x7"], 0)  # format 1 has no means of these
    arms = stored["results"]["given"].refit().marginal_means("arm", at=at)
    assert arms["mean"].idxmax() == "b" and (arms["se"] > 0).all()
    if version >= 3:
        rows, slopes, cluster = (stored["results"][name] for name in ("rows", "slopes", "cluster"))
        assert (rows.nu, rows.variance_params.to_dict()) == stored["rows"]
        assert rows.impute(data)["x4"].notna().all() and rows.robust_weights.notna().all()
        assert (slopes.slopes, slopes.slope_evidence()["gain"].tolist()) == stored["slopes"]
        assert cluster.bse.to_dict() == pytest.approx(stored["cluster"])
        assert stored["results"]["ordinal"].thresholds.to_dict() == stored["thresholds"]
        survival = stored["results"]["cox"].predict_survival(data[:2], [2])
        np.testing.assert_allclose(survival, stored["survival"])
        stack, predicted, errors = stored["stack"]
        assert stack.predict(data).to_dict() == pytest.approx(predicted)
        assert stack.performance["error"].tolist() == errors
        assert stored["impute"] == pm.Impute(below_limit={"a": 1.0})
    if version >= 2:
        inclusion, sets, probabilities = stored["inclusion"]
        assert (inclusion.sets, inclusion.probabilities.to_dict()) == (sets, probabilities)
        assert stored["correlations"] == [pm.AR1("t"), pm.CAR1("t", "g")]
    screening, selected, llf = stored["screening"]
    assert (screening.selected, screening.results.llf) == (selected, llf)
    stability, selected, bound = stored["stability"]
    assert (stability.selected, stability.error_bound) == (selected, bound)
    assert stored["settings"] == [
        pm.CV(3, one_se=True),
        pm.MCP(gamma=2),
        pm.SCAD(),
        pm.ElasticNet(),
    ]


@pytest.mark.filterwarnings("ignore:Outliers")  # the model leaves out a random slope
def test_todays_pickles_are_plain_data():
    formula = "y ~ np.exp(x3) + cr(x4, df=3) + scale(x5) + f + (poly(x2, 2) | group)"
    res = pm.lmm(formula, DATA.assign(f=[*"ab"] * 60)).fit(criterion=pm.CV(3), n_steps=9)
    assert str(PlainUnpickler(io.BytesIO(pickle.dumps(res))).load().summary()) == str(res.summary())


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2020", periods=120, tz="Europe/Zurich", name="day"),
        pd.period_range("2020", periods=120, freq="M"),
        pd.MultiIndex.from_product([range(60), ["a", "b"]], names=["i", None]),
        pd.CategoricalIndex([*"abc"] * 40, categories=[*"cbad"], ordered=True),
        pd.Index(range(120), dtype="Int32"),
        pd.Index([1, "a", 2.5] * 40),
    ],
    ids=lambda index: str(index.dtype),
)
def test_indexes_survive(index):
    res = pm.lmm(FORMULA, DATA.set_axis(index)).fit(lam=0)
    pd.testing.assert_series_equal(
        pickle.loads(pickle.dumps(res)).resid, res.resid, check_freq=False
    )


@pytest.mark.slow
def test_a_new_process_predicts_and_plots(tmp_path):
    res = pm.lmm(f"{FORMULA} + np.sin(x3) + scale(x4):x5", DATA).fit()
    (tmp_path / "stored.pkl").write_bytes(pickle.dumps((res, DATA, res.fittedvalues)))
    script = (
        "import pickle; res, data, fitted = pickle.load(open('stored.pkl', 'rb'))\n"
        "assert abs(res.predict(data) - fitted).max() < 1e-10\n"
        "res.plot_coef_path().savefig('plot.png')"
    )
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    assert (tmp_path / "plot.png").stat().st_size > 5000


@pytest.mark.parametrize(
    "path",
    [
        "formula.plink.Plink",
        "formula.correlation.AR1",
        "formula.correlation.CAR1",
        "solver.penalties.ElasticNet",
        "solver.penalties.MCP",
        "solver.penalties.SCAD",
        "selection.cross_validation.CV",
        "report.summary.Summary",
        "models.lmm.PenalizedLMM",
        "models.glmm.PenalizedGLMM",
        "results.gaussian.PenalizedLMMResults",
        "results.generalized.PenalizedGLMMResults",
        "results.inclusion.Inclusion",
        "results.screening.Screening",
        "results.stability.StabilitySelection",
    ],
)
def test_a_class_is_found_where_a_release_pickled_it(path):
    module, name = path.rsplit(".", 1)
    assert pickle.loads(f"cpenmixed.{module}\n{name}\n.".encode()) is getattr(pm, name)


@pytest.mark.slow
def test_a_released_plink_opens_before_penmixed_is_imported(tmp_path):
    stored = (
        b"\x80\x02cpenmixed.formula.plink\nPlink\n)\x81}(X\x04\x00\x00\x00path"
        b"X\x05\x00\x00\x00a.bedX\x02\x00\x00\x00idX\x03\x00\x00\x00iidub."
    )
    script = f"import pickle; print(pickle.loads({stored!r}))"
    assert "Plink(path='a.bed', id='iid')" in python("-c", script, cwd=tmp_path)
    today = pickle.dumps(pm.Plink("a.bed", id="iid"))
    assert PlainUnpickler(io.BytesIO(today)).load() == pickle.loads(stored)


def test_a_format_from_the_future():
    with pytest.raises(pm.InputError, match="Upgrade"):
        storage.restore(storage.FORMAT + 1, "CV", {})


def test_the_schema_names_every_field():
    for record, keys in states.SCHEMA.items():
        renamed = states.ATTRIBUTES.get(record, {})
        fields = {renamed.get(key, key).split(".")[-1].lstrip("_") for key in keys}
        built = Specification.of if record.endswith("LMM") else states.CLASSES[record]
        assert fields == set(inspect.signature(built).parameters), record


def test_migrations_run_in_turn_and_reach_nested_records(monkeypatch):
    schema = {"Fit": {"steps": "[Step]", "first_stage": "Fit"}, "Step": {"lam": "plain"}}
    chain = {
        1: formats.Format(schema, {}),
        2: formats.Format(schema, {"Step": lambda state: {"lam": state["lam"] + 1}}),
        3: formats.Format(schema, {"Step": lambda state: {"lam": state["lam"] * 10}}),
    }
    monkeypatch.setattr(formats, "FORMATS", chain)
    monkeypatch.setattr(formats, "FORMAT", 3)
    old = {"steps": [], "first_stage": {"steps": [{"lam": 1}], "first_stage": None}}
    lams = [formats.migrate(v, "Fit", old)["first_stage"]["steps"][0]["lam"] for v in chain]
    assert lams == [20, 10, 1]


def test_an_added_key_is_none_unless_the_migration_fills_it(monkeypatch):
    before, after = {"Step": {"lam": "plain"}}, {"Step": dict.fromkeys(["lam", "a", "b"], "plain")}
    filled = {"Step": lambda state: state | {"b": 2}}
    chain = {1: formats.Format(before, {}), 2: formats.Format(after, filled)}
    monkeypatch.setattr(formats, "FORMATS", chain)
    monkeypatch.setattr(formats, "FORMAT", 2)
    assert formats.migrate(1, "Step", {"lam": 1}) == {"lam": 1, "a": None, "b": 2}
