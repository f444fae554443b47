"""The code in the README and the manual runs, and the README's output is real."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
SLOW = {"parallel.md"}  # starts a Dask cluster


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, marks=[pytest.mark.slow] if page.name in SLOW else [])
        for page in sorted(ROOT.glob("docs/*.md"))
        if blocks(page, "python")
    ],
    ids=lambda page: page.name,
)
def test_the_manuals_examples(page):
    namespace = {}
    for block in blocks(page, "python"):
        exec(compile(block, page.name, "exec"), namespace)
    assert "pm" in namespace


def test_the_readme_shows_what_its_example_prints(capsys):
    [code], [output] = (blocks(ROOT / "README.md", language) for language in ("python", "text"))
    exec(code, {})
    assert capsys.readouterr().out == output
