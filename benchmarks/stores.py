"""Time and memory with candidates from a PLINK file, a sparse matrix and Dask, on one thread.

adelie needs an older NumPy: PYTHON_ADELIE names the interpreter of an environment that has it.
"""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from bed_reader import open_bed
from scipy import sparse
from threadpoolctl import threadpool_limits

import penmixed as pm
from benchmarks.common import Row, hardware, megabytes, options, print_table, row
from benchmarks.timing import ONE_THREAD, call, has_r, peak_bytes, r_peer, race

FORMULA = "y ~ 1 + (1 | g)"
# In a process of its own, so that its peak is the fit's. Linux reports that in kilobytes.
PLINK_FIT = f"""
import re, sys, time, pandas as pd, threadpoolctl, penmixed as pm
threadpoolctl.threadpool_limits(1)
data, start, cpu = pd.read_csv(sys.argv[1] + ".csv"), time.perf_counter(), time.process_time()
res = pm.lmm({FORMULA!r}, data, candidates=pm.Plink(sys.argv[1], id="iid")).fit(progress=False)
assert {{"v0", "v1", "v2", "v3", "v4"}} <= set(res.selected)
status = open("/proc/self/status").read()
peak = 1024 * int(re.search(r"VmHWM:\\s*(\\d+)", status)[1])
print(time.perf_counter() - start, time.process_time() - cpu, peak, len(res.path))
"""
# A plain lasso, for as many steps of our grid. Penalties by the spreads stand for standardising.
ADELIE_FIT = """
import sys, time, adelie as ad, numpy as np
stem, steps = sys.argv[1], int(sys.argv[2])
calls, y, spread = (np.load(f"{stem}.{name}.npy") for name in ("calls", "y", "spread"))
start, file = time.perf_counter(), ad.io.snp_unphased(stem + ".snpdat")
file.write(calls)
written = time.perf_counter()
file.read()
state = ad.grpnet(
    ad.matrix.snp_unphased(file), ad.glm.gaussian(y), penalty=spread, lmda_path_size=steps,
    min_ratio=1e-4 ** ((steps - 1) / 99), early_exit=False, progress_bar=False,
)
assert len(state.lmdas) == steps and state.betas[-1, :5].nnz == 5
print(time.perf_counter() - written, time.perf_counter() - start)
"""


def _response(true: np.ndarray, rng: np.random.Generator) -> pd.DataFrame:
    g = np.arange(len(true)) // 4
    signal = (true / true.std(axis=0)).sum(axis=1) / 4
    return pd.DataFrame(
        {"y": signal + rng.normal(size=len(g))[g] + rng.normal(size=len(g)), "g": g}
    )


def _write_plink(stem: str, n: int, p: int) -> None:
    """Allele frequencies from 0.05 to 0.5, and 0.5% of the genotypes missing."""
    rng = np.random.default_rng(0)
    with open(stem + ".bed", "wb") as file:
        file.write(b"\x6c\x1b\x01")
        for _ in range(p // 5000):
            f = rng.uniform(0.05, 0.5)
            one = np.array([f * f, 0.005, 2 * f * (1 - f), (1 - f) ** 2])
            of_byte = np.einsum("a,b,c,d->abcd", one, one, one, one).ravel()
            table = rng.choice(256, 65536, p=of_byte / of_byte.sum()).astype(np.uint8)
            table[rng.integers(65536, size=5000 * n // 4, dtype=np.uint16)].tofile(file)
    Path(stem + ".fam").write_text("".join(f"{i} {i} 0 0 0 0\n" for i in range(n)))
    Path(stem + ".bim").write_text("".join(f"1 v{j} 0 {j} A G\n" for j in range(p)))
    true = np.nan_to_num(open_bed(stem + ".bed", n, p).read(np.s_[:, :5]))
    _response(true, rng).assign(iid=range(n)).to_csv(stem + ".csv", index=False)


def _printed(code: str, *arguments: str, python: str = sys.executable) -> list[float]:
    command, variables = [python, "-c", code, *arguments], os.environ | ONE_THREAD
    output = subprocess.run(command, check=True, stdout=subprocess.PIPE, env=variables)
    return list(map(float, output.stdout.split()))


def _compile(folder: str) -> None:
    _write_plink(stem := str(Path(folder, "small")), 2000, 5000)
    _printed(PLINK_FIT, stem)


def plink(n: int = 2000, p: int = 500_000, *, by_cpu: bool = False) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        _compile(folder)
        _write_plink(stem := str(Path(folder, "study")), n, p)
        wall, cpu, peak, _ = _printed(PLINK_FIT, stem)
        bed, width = open_bed(stem + ".bed", n, p, num_threads=1), 8_000_000 // n
        clock = time.process_time if by_cpu else time.perf_counter
        start = clock()
        for first in range(0, p, width):
            bed.read(np.s_[:, first : first + width], dtype="int8")
        work = f"PLINK, {n:,} × {p:,}" + ", CPU time" * by_cpu
        yield row(work, "one decoding pass, to int8", cpu if by_cpu else wall, clock() - start)
        yield row("the same, resident", "the matrix as doubles", peak, 8.0 * n * p, megabytes)


def scale() -> Iterator[Row]:
    """Writes 2.5 GB. By CPU time, since not every machine keeps such a file in its cache."""
    return plink(20_000, by_cpu=True)


def adelie(n: int = 2000, p: int = 200_000) -> Iterator[Row]:
    python = os.environ.get("PYTHON_ADELIE", sys.executable)
    if subprocess.run([python, "-c", "import adelie"], capture_output=True).returncode:
        return
    with tempfile.TemporaryDirectory() as folder:
        _compile(folder)
        _write_plink(stem := str(Path(folder, "study")), n, p)
        ours, _, _, steps = _printed(PLINK_FIT, stem)
        bed = open_bed(stem + ".bed", n, p, num_threads=1)
        np.save(stem + ".calls.npy", bed.read(dtype="int8"))
        np.save(stem + ".y.npy", pd.read_csv(stem + ".csv")["y"].to_numpy())
        blocks = (bed.read(np.s_[:, first : first + 1000]) for first in range(0, p, 1000))
        spread = np.concatenate([np.nanstd(block, axis=0) for block in blocks])
        np.save(stem + ".spread.npy", spread.astype(float))
        path, whole = _printed(ADELIE_FIT, stem, str(int(steps)), python=python)
        yield row(f"PLINK, {n:,} × {p:,}", "adelie's lasso, from its own format", ours, path)
        yield row("the same", "with writing that format from int8", ours, whole)


def cluster(n: int = 2000, p: int = 50_000) -> Iterator[Row]:
    import dask.array
    from distributed import Client, LocalCluster

    rng = np.random.default_rng(0)
    x = rng.integers(3, size=(p, n), dtype=np.int8).T
    data, fits = _response(x[:, :5].astype(float), rng), []

    def fit(candidates: object) -> None:
        fits.append(pm.lmm(FORMULA, data, candidates=candidates).fit(progress=False))

    local = call(lambda: fit(x))()
    settings = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=2, processes=True, **settings) as workers, Client(workers):
        array = dask.array.from_array(x, chunks=(n, 5000)).persist()
        spread_out = call(lambda: fit(array))()
    assert fits[-1].selected == fits[0].selected
    np.testing.assert_allclose(fits[-1].params, fits[0].params, rtol=1e-9)
    np.testing.assert_allclose(fits[-1].path["llf"], fits[0].path["llf"], rtol=1e-12)
    yield row(f"Dask, {n:,} × {p:,}, two worker processes", "the int8 array", spread_out, local)


def sparse_matrix(n: int = 50_000, p: int = 20_000) -> Iterator[Row]:
    rng, count = np.random.default_rng(0), n // 100
    rows = (100 * np.arange(count) + rng.integers(100, size=(p, count))).astype(np.int32).ravel()
    starts = count * np.arange(p + 1, dtype=np.int32)
    x = sparse.csc_array((1.0 + rng.poisson(1, len(rows)), rows, starts), (n, p))
    data = _response(x[:, :5].toarray(), rng)

    def fit() -> None:
        pm.lmm(FORMULA, data, candidates=x).fit(progress=False)

    size = x.data.nbytes + x.indices.nbytes
    yield row(
        "sparse, 50,000 × 20,000, working set included",
        "its bytes",
        peak_bytes(fit),
        size,
        megabytes,
    )
    with tempfile.TemporaryDirectory() as folder:
        for name, values in {"rows": rows, "starts": starts, "values": x.data}.items():
            values.tofile(Path(folder, name))
        if has_r("glmnet"):
            with r_peer("sparse", data, folder) as (theirs, _):
                yield row(
                    "the same", "glmnet, dfmax = 300", *race([call(fit, warm=False), theirs], 1)
                )


if __name__ == "__main__":
    parts = {
        "plink": plink,
        "sparse": sparse_matrix,
        "adelie": adelie,
        "dask": cluster,
        "scale": scale,
    }
    with threadpool_limits(1):
        found = [each for name in options(__doc__, parts).only for each in parts[name]()]
    print_table(hardware(), ["work", "penmixed", "against", "theirs", "ratio"], found)
