"""What the benchmark and simulation scripts share."""

import argparse
import os
import platform
import re
import warnings
from collections.abc import Callable, Iterable, Sequence
from functools import cache
from pathlib import Path
from typing import Any

import pandas as pd
from joblib import Parallel, delayed
from tabulate import tabulate

import penmixed as pm

Row = tuple[str, str, str, str, str]

# How the paper fits each of its designs.
RANDOM_TERMS = {
    "H1": "diag(1 + x2 | group, hom=True)",
    "H2": "(1 | group)",
    "H3": "diag(1 + x2 + x3 | group, hom=True)",
    "H4": "(1 + x2 + x3 + x4 || group)",
    "L1": "diag(1 + x2 + x3 | group, hom=True)",
    "L2": "(1 + x2 + x3 | group)",
}


@cache
def real_data(file: str) -> pd.DataFrame | None:
    path = Path(os.environ.get("PENMIXED_DATA", "."), file)
    return pd.read_csv(path) if path.is_file() else None


def hardware() -> str:
    info = Path("/proc/cpuinfo")
    names = re.findall(r"model name\s*: (.*)", info.read_text()) if info.is_file() else []
    processor = names[0] if names else platform.processor()
    return f"{processor}, {os.cpu_count()} cores, Python {platform.python_version()}"


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    escaped = [[str(cell).replace("|", r"\|") for cell in row] for row in rows]
    table = tabulate(escaped, header, tablefmt="github", disable_numparse=True)
    print(f"\n### {title}\n\n{table}", flush=True)


def seconds(value: float) -> str:
    return f"{1000 * value:.0f} ms" if value < 1 else f"{value:.2f} s"


def row(
    work: str, peer: str, ours: float, theirs: float, unit: Callable[[float], str] = seconds
) -> Row:
    ratio = ours / theirs
    return work, unit(ours), peer, unit(theirs), f"{ratio:.2g}" if ratio < 1 else f"{ratio:.2f}"


def megabytes(value: float) -> str:
    return f"{value / 1e6:.1f} MB"


def options(
    description: str | None,
    parts: Iterable[str],
    draws: int | None = None,
    studies: Sequence[str] = (),
) -> Any:
    parser, known = argparse.ArgumentParser(description=description), list(parts)
    parser.add_argument("--only", nargs="+", choices=known, default=known)
    if studies:
        parser.add_argument("--studies", nargs="+", choices=studies, default=studies)
    if draws is not None:
        parser.add_argument("--draws", type=int, default=draws)
        parser.add_argument("--jobs", type=int, default=-1)
    return parser.parse_args()


def _quietly(draw: Callable[[int], Any], seed: int) -> Any:
    """Cut paths are part of the procedure under study; a failure to converge is not."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pm.PenmixedWarning)
        warnings.simplefilter("always", pm.ConvergenceWarning)
        return draw(seed)


def over_seeds(draw: Callable[[int], Any], draws: int, jobs: int) -> list[Any]:
    return Parallel(jobs)(delayed(_quietly)(draw, seed) for seed in range(draws))
