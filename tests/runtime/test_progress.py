"""One bar for one call, and none that cannot be switched off."""

import numpy as np
import pytest
import tqdm

import penmixed as pm
from penmixed.columns import stores
from penmixed.inference import debiased
from penmixed.runtime import progress
from tests.support import FORMULA, small

DATA = small()
MORE = np.random.default_rng(0).normal(size=(120, 64))


def model():
    return pm.lmm(FORMULA, DATA, candidates=MORE)


def fitted():
    return model().fit(n_steps=15, progress=False)


CALLS = {
    "fit": lambda **o: model().fit(criterion=pm.CV(2), adaptive=True, n_steps=15, **o),
    "subsets": lambda **o: model().best_subset(max_selected=3, **o),
    "multisplit": lambda **o: model().multisplit(n_splits=2, **o),
    "stability": lambda **o: model().stability_selection(n_subsamples=2, **o),
    "inclusion": lambda **o: model().inclusion(n_draws=10, n_chains=2, **o),
    "debias": lambda **o: fitted().debias(**o),
    "interval": lambda **o: fitted().predict_interval(DATA, candidates=MORE, folds=3, **o),
    "kinship": lambda **o: pm.kinship(MORE, **o),
    "screening": lambda **o: pm.screen_random_effects("y ~ x2 + x3", DATA, groups="group", **o),
}


@pytest.fixture
def bars(monkeypatch):
    made = []

    class Noted(tqdm.tqdm):
        def __init__(self, **options):
            super().__init__(**options)
            made.append(self)

    monkeypatch.setattr(tqdm, "tqdm", Noted)
    monkeypatch.setattr(progress, "DELAY_SECONDS", -1)
    monkeypatch.setattr(stores, "BLOCK_CELLS", 1)
    monkeypatch.setattr(debiased, "_COLUMNS_PER_TASK", 20)
    return made


@pytest.mark.filterwarnings("ignore::penmixed.PenmixedWarning")
@pytest.mark.parametrize("name", CALLS)
@pytest.mark.slow
def test_one_bar_or_none(name, bars, capsys):
    CALLS[name](progress=False)
    assert not bars and "%|" not in capsys.readouterr().err
    CALLS[name]()
    assert len(bars) == 1 and bars[0].disable  # which is how tqdm marks a closed bar


def test_the_bar_names_each_stage_of_long_work_only(bars, monkeypatch, capsys):
    pm.lmm(FORMULA, DATA).fit(criterion=pm.CV(3))
    shown = capsys.readouterr().err
    assert "Path" in shown and "Cross-validation" in shown
    monkeypatch.setattr(progress, "DELAY_SECONDS", 3600)
    pm.lmm(FORMULA, DATA).fit(criterion=pm.CV(3))
    assert capsys.readouterr() == ("", "")
