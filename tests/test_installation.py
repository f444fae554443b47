"""The package as a user gets it: installed elsewhere, read-only, interrupted."""

import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.processes import python

ROOT = Path(__file__).parent.parent


def install(source, target):
    options = ["--no-deps", "--no-build-isolation", "--no-index", "--target", target]
    python("-m", "pip", "install", *options, source, cwd=target.parent)


def run_quickstart(site, folder, **variables):
    script = f"exec(open({str(ROOT / 'vignettes/quickstart.py')!r}, encoding='utf-8').read())"
    script += "\nprint(pm.__file__)"
    output = python("-c", script, cwd=folder, PYTHONPATH=str(site), MPLBACKEND="Agg", **variables)
    assert "3 of 298 selected" in output and str(site) in output
    assert (folder / "bic_path.png").stat().st_size > 5000
    assert (site / "penmixed" / "py.typed").exists() and output.count("is compiling") == 1


@pytest.mark.slow
def test_from_a_wheel_with_nowhere_to_cache(tmp_path):
    python("-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path, cwd=ROOT)
    install(next(tmp_path.glob("*.whl")), site := tmp_path / "site")
    # Permissions do not stop root; a file in place of each cache folder does.
    for folder in {path.parent for path in (site / "penmixed").rglob("*.py")}:
        shutil.rmtree(folder / "__pycache__", ignore_errors=True)
        (folder / "__pycache__").touch()
    (blocked := tmp_path / "blocked").touch()
    caches = dict.fromkeys(["XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], str(blocked))
    run_quickstart(site, tmp_path, MPLCONFIGDIR=str(tmp_path), **caches)
    assert not list(tmp_path.rglob("*.nbi"))


@pytest.mark.skipif(not (ROOT / ".git").exists() or not shutil.which("git"), reason="needs a clone")
@pytest.mark.slow
def test_from_a_git_url(tmp_path):
    install(f"git+{ROOT.as_uri()}", site := tmp_path / "site")
    run_quickstart(site, tmp_path)


def test_heavy_modules_are_not_imported_to_fit(tmp_path):
    script = "import sys, penmixed as pm; pm.lmm('y ~ . + (1 | group)', pm.datasets.simulate())"
    loaded = python(
        "-c", f"{script}.fit(progress=False); print(*sys.modules)", cwd=tmp_path
    ).split()
    assert {"matplotlib", "statsmodels", "sklearn", "formulaic", "joblib", "tqdm"}.isdisjoint(
        loaded
    )


@pytest.mark.skipif(sys.platform == "win32", reason="sends a POSIX signal")
@pytest.mark.slow
def test_ctrl_c_ends_a_fit_and_leaves_the_model_usable():
    script = """
import signal, penmixed as pm
signal.signal(signal.SIGINT, signal.default_int_handler)
model = pm.lmm("y ~ . + (1 + x2 | group)", pm.datasets.simulate("H1", seed=0))
before = model.fit(progress=False).llf
try:
    print(flush=True)
    model.fit(n_steps=10**7, progress=False)
except KeyboardInterrupt:
    print(model.fit().llf == before)
"""
    with subprocess.Popen(
        [sys.executable, "-c", script], stdout=subprocess.PIPE, text=True
    ) as child:
        try:
            child.stdout.readline()
            with pytest.raises(subprocess.TimeoutExpired):
                child.wait(0.5)
            child.send_signal(signal.SIGINT)
            assert child.communicate(timeout=120)[0] == "True\n"
        finally:
            child.kill()
