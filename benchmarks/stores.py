"""Time and memory with candidates from a PLINK file and from a sparse matrix, on one thread."""

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from bed_reader import open_bed
from scipy import sparse
from threadpoolctl import threadpool_limits

import penmixed as pm
from benchmarks.common import Row, hardware, megabytes, options, print_table, row
from benchmarks.timing import call, has_r, peak_bytes, r_peer, race

FORMULA = "y ~ 1 + (1 | g)"
# In a process of its own, so that its peak is the fit's. Linux reports that in kilobytes.
PLINK_FIT = f"""
import re, sys, time, pandas as pd, threadpoolctl, penmixed as pm
threadpoolctl.threadpool_limits(1)
data, start = pd.read_csv(sys.argv[1] + ".csv"), time.perf_counter()
res = pm.lmm({FORMULA!r}, data, candidates=pm.Plink(sys.argv[1], id="iid")).fit(progress=False)
assert {{"v0", "v1", "v2", "v3", "v4"}} <= set(res.selected)
status = open("/proc/self/status").read()
print(time.perf_counter() - start, re.search(r"VmHWM:\\s*(\\d+)", status)[1])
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


def plink(n: int = 2000, p: int = 500_000) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        _write_plink(stem := str(Path(folder, "study")), n, p)
        bed = open_bed(stem + ".bed", n, p, num_threads=1)

        def decode() -> None:
            for first in range(0, p, 4000):
                bed.read(np.s_[:, first : first + 4000], dtype="int8")

        output = subprocess.run(
            [sys.executable, "-c", PLINK_FIT, stem], check=True, stdout=subprocess.PIPE
        )
        seconds, peak = map(float, output.stdout.split())
        yield row(
            "PLINK, 2,000 × 500,000",
            "one decoding pass, to int8",
            seconds,
            call(decode, warm=False)(),
        )
        yield row(
            "the same, resident", "the matrix as doubles", 1024 * peak, 8.0 * n * p, megabytes
        )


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
    parts = {"plink": plink, "sparse": sparse_matrix}
    with threadpool_limits(1):
        found = [each for name in options(__doc__, parts).only for each in parts[name]()]
    print_table(hardware(), ["work", "penmixed", "against", "theirs", "ratio"], found)
