import json
import re

import numpy as np
import pandas as pd
import pytest

import penmixed as pm
from tests.support import REFERENCE

DATA = pd.read_csv(REFERENCE / "lme4" / "data.csv")
FITS = json.loads((REFERENCE / "lme4" / "fits.json").read_text())
RAW_YEAR = "trend ~ x + year + (1 + year | g)"
CENTRED_YEAR = "trend ~ x + I(year - 2006) + (1 + I(year - 2006) | g)"


def plain(name):
    """The same for R's spelling of a column and ours."""
    return re.sub(r"T\.|\W", "", name)


def close(actual, expected, zero=1e-6):
    """Within 1e-3 of each value, or of a hundredth of the largest."""
    floor = 1e-5 * np.abs(np.asarray(expected)).max() + zero
    np.testing.assert_allclose(actual, expected, rtol=1e-3, atol=floor)


def refit(fit):
    weights = "w" if fit["weighted"] else None
    return pm.lmm(fit["formula"], DATA, weights=weights).fit(lam=0, reml=fit["reml"])


@pytest.mark.parametrize(
    "fit",
    [fit for fit in FITS if fit["formula"] != RAW_YEAR],
    ids=lambda fit: f"{fit['formula']}{' weighted' * fit['weighted']}{' REML' * fit['reml']}",
)
def test_matches_lme4(fit):
    res = refit(fit)
    assert res.converged
    assert fit["llf"] - 1e-4 <= res.llf <= fit["llf"] + 1e-3
    assert res.bic == pytest.approx(fit["bic"], abs=2e-3)
    assert res.is_singular == fit["singular"]
    assert [plain(name) for name in res.params.index] == [plain(name) for name in fit["fixef"]]
    close(res.params, list(fit["fixef"].values()))
    close(res.bse, fit["se"])
    close(res.scale, fit["scale"])
    for block in fit["covariances"]:
        ours = res.varcorr()[block["factor"]].rename(index=plain, columns=plain)
        effects = [plain(name) for name in block["effects"]]
        close(ours.loc[effects, effects], block["values"])
    for factor, table in fit["ranef"].items():
        ours = res.ranef()[factor].rename(index=str, columns=plain)
        expected = pd.DataFrame(table["effects"], index=table["levels"]).rename(columns=plain)
        close(ours.loc[expected.index, expected.columns], expected)
    np.testing.assert_allclose(res.predict(DATA), res.fittedvalues, atol=1e-9)


def test_the_grid_has_boundary_fits_and_negative_correlations():
    assert sum(fit["singular"] for fit in FITS) >= 8
    assert any(np.min(block["values"]) < -0.3 for fit in FITS for block in fit["covariances"])


@pytest.mark.parametrize("reml", [False, True])
def test_a_raw_calendar_year_as_random_slope(reml):
    """lme4 struggles with the raw year, so its fit of the centred year is mapped back."""
    raw, centred = (
        next(fit for fit in FITS if fit["formula"] == formula and fit["reml"] == reml)
        for formula in (RAW_YEAR, CENTRED_YEAR)
    )
    res = refit(raw)
    assert res.llf >= max(raw["llf"], centred["llf"]) - 1e-4
    shift = np.array([[1, -2006], [0, 1]])
    intercept, x, slope = centred["fixef"].values()
    np.testing.assert_allclose(res.params, [intercept - 2006 * slope, x, slope], rtol=1e-3)
    np.testing.assert_allclose(res.bse.iloc[1:], centred["se"][1:], rtol=1e-3)
    psi = shift @ centred["covariances"][0]["values"] @ shift.T
    np.testing.assert_allclose(res.cov_re, psi, rtol=1e-3)
    effects = pd.DataFrame(centred["ranef"]["g"]["effects"]).to_numpy() @ shift.T
    np.testing.assert_allclose(res.ranef()["g"], effects, rtol=1e-3)
