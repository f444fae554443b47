"""What the summary and the plot say about gaps."""

import numpy as np
import pytest

import penmixed as pm
from tests.support.gaps import study


def summary_text(res):
    return " ".join(str(res.summary()).split())


def test_the_summary_counts_the_gaps_and_gives_each_columns_share():
    data = study()
    res = pm.lmm("y ~ a * b + site + (1 | g)", data, missing="impute").fit(lam=0)
    gaps, text = data[["a", "b"]].isna(), summary_text(res)
    assert f"{gaps.sum().sum()} cells filled" in text
    assert f"in 2 columns and {gaps.any(axis=1).sum()} rows" in text
    assert f"{data['site'].isna().sum()} labels given the level (missing)" in text
    shares = res._record().fixed["filled"]
    assert shares[["a", "a:b"]].tolist() == pytest.approx(
        [gaps["a"].mean(), gaps.any(axis=1).mean()]
    )
    assert "Mostly filled" not in text


def test_a_mostly_filled_column_gets_a_note():
    data = study(0)
    data.loc[np.arange(len(data)) % 3 > 0, "a"] = np.nan
    model = pm.lmm("y ~ a + b + (1 | g)", data, missing="impute", unpenalized="a")
    assert "Mostly filled: 'a'" in summary_text(model.fit())


def test_the_plot_shows_every_gap():
    data = study()
    res = pm.lmm("y ~ a + b + site + (1 | g)", data, missing="impute").fit()
    [image] = res.plot_missing().axes[0].images
    assert image.get_array().sum(axis=0).tolist() == data[["a", "b", "site"]].isna().sum().tolist()
    assert pm.lmm("y ~ a + b", study(0), missing="impute").fit().plot_missing().axes


def test_other_models_name_the_option():
    res = pm.lmm("y ~ a + b + (1 | g)", study()).fit()
    for call in (res.plot_missing, lambda: res.impute(study())):
        with pytest.raises(pm.InputError, match='missing="impute"'):
            call()


def test_gaps_that_look_censored_get_a_note_until_they_are_declared():
    data = study(0)
    data["b"] = data["b"].mask(data["b"] < -0.8)
    texts = [
        summary_text(pm.lmm("y ~ a + b + c + (1 | g)", table, missing=missing).fit())
        for table, missing in [(data, "impute"), (data, pm.Impute(["b"])), (study(), "impute")]
    ]
    assert ["below_limit" in text for text in texts] == [True, False, False]
    assert "The gaps in 'b'" in texts[0]
    assert "all of them under a detection limit" in texts[1]
