"""What a fit, a summary and debias() say without being asked."""

import numpy as np
import pytest

import penmixed as pm
from benchmarks.checks import contaminated, flawed
from tests.support import visits

FORMULA = "y ~ x + t + (1 | g)"


def mistyped(size=100, groups=1):
    data = visits().set_axis([f"s{k}" for k in range(120)])
    data["y"] += groups * np.random.default_rng(0).normal(size=20)[data["g"]]
    data.loc["s40", "y"] += size
    return data


@pytest.mark.parametrize("options", [{}, {"weights": "t"}, {"correlation": pm.AR1("t")}])
@pytest.mark.parametrize("method", ["fit", "best_subset"])
def test_a_typo_is_named_by_its_index(method, options):
    data = mistyped()
    data.loc["s3", "x"] = np.nan
    with pytest.warns(pm.PenmixedWarning, match=r"1 row lies \d+ .* index 's40'\.") as caught:
        res = getattr(pm.lmm(FORMULA, data, **options), method)()
    assert len(caught) == 1 and caught[0].filename == __file__
    assert ('residuals="student"' in str(caught[0].message)) == ("correlation" not in options)
    assert "'s40'" in str(res.summary())


@pytest.mark.parametrize(("size", "groups"), [(1e6, 1), (100, 100)])
def test_the_rest_of_its_group_is_not_blamed(size, groups):
    with pytest.warns(pm.PenmixedWarning, match=r"index 's40'\."):
        pm.lmm(FORMULA, mistyped(size, groups)).fit(lam=0)


def test_many_outliers_do_not_hide_each_other():
    with pytest.warns(pm.PenmixedWarning, match=r"Outliers: \d+ rows .* more"):
        contaminated(0, kind="outliers").model().best_subset()


def test_a_row_of_little_weight_is_no_outlier():
    data = mistyped()
    pm.lmm(FORMULA, data, weights=np.where(data.index == "s40", 1e-4, 1)).fit()


def test_a_rare_event_is_no_outlier():
    pm.lmm(FORMULA, visits().assign(y=1.0 * (np.arange(120) % 37 == 0))).fit(lam=0)


def test_inner_fits_do_not_warn():
    model = pm.lmm("y ~ x + z + t + (1 | g)", mistyped())
    model.multisplit(n_splits=2)
    model.stability_selection(n_subsamples=2)
    with pytest.warns(pm.PenmixedWarning, match="Outliers") as caught:
        model.fit(criterion=pm.CV(3)).predict_interval(visits()[:2], folds=3)
    assert len(caught) == 1


@pytest.mark.filterwarnings("ignore:Outliers")
@pytest.mark.parametrize("flaw", ["slope", "spread", "arm"])
def test_p_values_come_with_a_note(flaw):
    res = flawed(0, flaw, groups=60).model(unpenalized=["x"]).fit()
    assert "cov_type" not in str(res.summary())
    assert 'cov_type="cluster"' in str(res.refit().summary())
    assert "far off" not in " ".join(str(res.refit(cov_type="cluster").summary()).split())
    with pytest.warns(pm.PenmixedWarning, match="'x'.*cov_type=\"cluster\""):
        assert res.debias().attrs["notes"]
    assert not res.debias(cov_type="cluster").attrs["notes"]


def test_a_right_model_has_no_note():
    res = flawed(0).model().fit(lam=0)
    assert "cov_type" not in str(res.summary()) and not res.debias().attrs["notes"]
