"""Warnings are held back without touching the filters that all threads share."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest

import penmixed as pm
from penmixed.errors import silenced, warn
from tests.support import visits


def test_silence_ends_with_its_block_and_its_thread():
    with ThreadPoolExecutor(1) as pool:
        pool.submit(int).result()
        with silenced():
            warn("unheard")
            with pytest.raises(pm.PenmixedWarning):
                pool.submit(warn, "heard").result()
    with pytest.raises(pm.PenmixedWarning):
        warn("heard")


def test_a_formula_runs_under_the_callers_filters():
    seen = []

    def spy(values):
        seen.append(list(warnings.filters))
        return values

    pm.lmm("y ~ spy(x)", visits())
    assert len(seen) > 1 and all(filters == seen[0] for filters in seen)
