"""The code in the README and the manual runs, and the README's output is real."""

import os
import re
from contextlib import nullcontext
from pathlib import Path

import pytest

import penmixed as pm

ROOT = Path(__file__).parent.parent
WARNINGS = {"tutorial.md": "Correlated columns fit about as well"}  # that a page tells of


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


@pytest.mark.slow
@pytest.mark.parametrize(
    "page",
    [page for page in sorted(ROOT.glob("docs/*.md")) if blocks(page, "python")],
    ids=lambda page: page.name,
)
def test_the_manuals_examples(page):
    if "PENMIXED_DATA" in "".join(blocks(page, "python")) and "PENMIXED_DATA" not in os.environ:
        pytest.skip("PENMIXED_DATA is not set")
    namespace = {}
    announced = WARNINGS.get(page.name)
    with pytest.warns(pm.PenmixedWarning, match=announced) if announced else nullcontext():
        for block in blocks(page, "python"):
            exec(compile(block, page.name, "exec"), namespace)
    assert "pm" in namespace


def test_the_readme_shows_what_its_example_prints(capsys):
    [code], [output] = (blocks(ROOT / "README.md", language) for language in ("python", "text"))
    exec(code, {})
    assert capsys.readouterr().out == output
