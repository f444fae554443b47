"""Set-up shared by the tests and the docstring examples."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import matplotlib
import pytest
import threadpoolctl

import penmixed

matplotlib.use("Agg")
# The tests run in parallel, and their dense algebra is too small to gain from threads.
threadpoolctl.threadpool_limits(1)


@pytest.fixture(autouse=True)
def _examples_and_figures(
    doctest_namespace: dict[str, Any], request: pytest.FixtureRequest
) -> Iterator[None]:
    folder = os.environ.get("PENMIXED_DATA")
    has_data = folder and Path(folder, "riboflavin.RData").is_file()
    if request.node.name.endswith(".fetch_riboflavin") and not has_data:
        pytest.skip("PENMIXED_DATA does not hold riboflavin.RData")
    doctest_namespace["pm"] = penmixed
    yield
    import matplotlib.pyplot as plt

    plt.close("all")
