"""A warm cache never runs a kernel whose source has changed."""

import shutil
from pathlib import Path

import pytest

import penmixed
from tests.support.processes import python

HEAD = "from penmixed.runtime.jit import kernel\n"
CALLEE = HEAD + "@kernel\ndef inner(x):\n    return 1.0 / x\n"
CALLER = HEAD + "from penmixed.callee import inner\n@kernel\ndef outer(x):\n    return inner(x)\n"
SCRIPT = """
from penmixed.caller import outer
try:
    print(outer(2.0), len(outer.stats.cache_hits), outer(0.0))
except ZeroDivisionError:
    print("raised")
"""


@pytest.mark.slow
def test_a_change_in_another_file_reaches_a_cached_kernel(tmp_path):
    package = tmp_path / "penmixed"
    shutil.copytree(Path(penmixed.__file__).parent / "runtime", package / "runtime")
    for name, source in {"__init__": "", "callee": CALLEE, "caller": CALLER}.items():
        (package / f"{name}.py").write_text(source)

    def run():
        places = {"PYTHONPATH": str(tmp_path), "NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        return python("-B", "-c", SCRIPT, cwd=tmp_path, **places).split()

    def edit(name, old, new):
        (package / name).write_text((package / name).read_text().replace(old, new))

    assert run() == ["0.5", "0", "inf"]
    (package / "unrelated.py").write_text("ANSWER = 42")
    assert run() == ["0.5", "1", "inf"]
    edit("callee.py", "1.0", "3.0")
    assert run() == ["1.5", "0", "inf"]
    edit("runtime/jit.py", '"error_model": "numpy"', '"error_model": "python"')
    assert run() == ["raised"]
