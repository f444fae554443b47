import numpy as np
import pytest
from scipy import stats

import penmixed as pm
from penmixed.assembly import build
from penmixed.models import screening
from tests.support import assert_same_fit, real_data, small

DATA = small(n_groups=25, p=20, q=3, cov_re=[0, 0.56, 0.56])


def screen(data=DATA, formula="y ~ .", **options):
    return pm.screen_random_effects(formula, data, **{"groups": "group"} | options)


@pytest.fixture(scope="module")
def base():
    return screen()


def test_the_true_slopes_are_found(base):
    assert base.selected == ["x2", "x3"]
    assert_same_fit(pm.lmm(base.formula, DATA).fit(), base.results, 1e-12)
    assert {"Intercept", "x2", "x3", "x4", "x5"} <= set(base.table.index)
    assert base.formula in str(base.summary())
    assert base.plot().axes[0].patches[-1].get_width() == base.table["variance"].max()


def test_each_row_is_the_model_with_only_that_effect(base):
    for name, effect in [("Intercept", "1"), ("x4", "0 + scale(x4)")]:
        res = pm.lmm(f"y ~ . + ({effect} | group)", DATA).fit()
        row = base.table.loc[name]
        assert (row["variance"], row["bic"]) == pytest.approx(
            (res.cov_re.iloc[0, 0], res.bic), abs=1e-5
        )
    assert ((base.table["variance"] <= 0.05) == (base.table["fell_at"] == "variance")).all()


@pytest.mark.slow
def test_units_and_odd_names_change_nothing(base):
    data = DATA.assign(x2=1000 * DATA["x2"] + 5e4)
    data = data.rename(columns={"x2": "class", "x3": "a `b` \\ (c)", "group": "my group"})
    other = screen(data, groups="my group", n_jobs=2)
    assert other.selected == ["class", "a `b` \\ (c)"]
    np.testing.assert_allclose(other.table["variance"], base.table["variance"], atol=1e-5)
    assert pm.lmm(other.formula, data).fit().bic == pytest.approx(base.results.bic)


@pytest.mark.slow
def test_pruning_only_removes():
    draws = [small(seed, n_groups=25, p=60, q=3, cov_re=[0, 0.56, 0.56]) for seed in range(4)]
    pairs = [(screen(data), screen(data, prune=False)) for data in draws]
    for pruned, published in pairs:
        gone = pruned.table.index[pruned.table["fell_at"] == "pruning"]
        assert set(published.selected) == {*pruned.selected, *gone}
    assert any(pruned.selected != published.selected for pruned, published in pairs)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_pruning_skips_only_fits_that_lose(seed, monkeypatch):
    data = small(seed, n_groups=30, p=8, q=3, cov_re=[0.56, 0.56, 0.56])
    # Near copies take over each other's slopes, which updates with held variances cannot see.
    noise = np.random.default_rng(seed).normal(0, 0.2, (2, len(data)))
    data = data.assign(x6=data["x2"] + noise[0], x7=data["x3"] + noise[1])
    fits, trial = [], screening._trial
    monkeypatch.setattr(screening, "_trial", lambda *a: fits.append(1) or trial(*a))
    quick, n_quick = screen(data), len(fits)
    monkeypatch.setattr(screening, "_MARGIN", np.inf)
    full = screen(data)
    assert quick.table.equals(full.table) and quick.formula == full.formula
    assert n_quick < len(fits) - n_quick


def test_weights_reach_every_fit_and_are_no_candidate():
    rng = np.random.default_rng(0)
    w = rng.choice([0.02, 1.0], len(DATA), p=[0.2, 0.8])
    data = DATA.assign(y=DATA["y"] + rng.normal(0, 0.5 * np.sqrt(1 / w - 1)))
    result = screen(data.assign(w=w), weights="w")
    assert result.selected == ["x2", "x3"]
    assert "w" not in result.results.params
    assert screen(data, weights=w).table.equals(result.table)
    alone = pm.lmm("y ~ . + (0 + scale(x2) | group)", data, weights=w).fit()
    assert result.table.loc["x2", "bic"] == pytest.approx(alone.bic, abs=1e-5)

    res, group, rows = result.results, data["group"].to_numpy(), data.assign(Intercept=1.0)
    z = stats.zscore(data[["x2", "x3"]].to_numpy(), ddof=1)
    cov = np.diag(res.scale / w) + (group[:, None] == group) * (z @ res.cov_re.to_numpy() @ z.T)
    mean = rows[res.params.index] @ res.params
    assert res.llf == pytest.approx(stats.multivariate_normal(mean, cov).logpdf(data["y"]))


def test_a_dummy_and_the_intercept_can_be_kept():
    rng = np.random.default_rng(0)
    data = small(n_groups=40, q=1).assign(arm=["a", "b"] * 120)
    data["y"] += (data["arm"] == "b") * (3 + rng.normal(0, 2, 41)[data["group"]])
    result = screen(data, "y ~ . - x5 + poly(x5, 2)")
    assert result.selected == ["Intercept", "arm[T.b]"]
    assert "arm[T.b]" not in result.results.selected  # it is unpenalised
    assert result.table.loc["poly(x5, 2)[1]", "fell_at"] == "not a covariate"


def test_no_survivor_is_an_answer():
    result = screen(small(cov_re=0))
    assert result.selected == []
    assert result.results.ranef() == {}
    assert "group" not in result.results.params
    assert "no random effect" in str(result.summary())


def test_candidates_share_one_design(monkeypatch):
    builds, attempt = [], build._Builder.attempt
    monkeypatch.setattr(build._Builder, "attempt", lambda *a: builds.append(1) or attempt(*a))
    screen()
    assert len(builds) == 2  # the second is the final formula's


def test_a_random_term_in_the_formula_is_refused():
    with pytest.raises(ValueError, match="fixed part"):
        screen(formula="y ~ . + (1 | group)")


def test_riboflavin():
    result = screen(real_data("riboflavin.csv.gz"), progress=False)
    assert 1 <= len(result.selected) <= 5
    assert result.results.converged and result.results.bic < result.lasso_bic
