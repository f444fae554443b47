"""The riboflavin production data."""

import hashlib
import os
import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

_FILE = "riboflavin.RData"
_URL = (
    "https://raw.githubusercontent.com/cran/hdi/"
    f"3eb71fb52b3c0f5213b1283d5f0317b91f6a133a/data/{_FILE}"
)
_SHA256 = "ff5c2257a46367992cfb329041ffb5fef77663761811fef8c55043c274d8d2c5"


def fetch_riboflavin() -> pd.DataFrame:
    """Riboflavin production of Bacillus subtilis: y, group, time and 4,088 gene expressions.

    The data are DSM's, published by Bühlmann, Kalisch and Meier (2014) and distributed in the R
    package hdi under the GPL. These 71 rows in 28 groups are the widely published version. The
    2011 paper used 111 rows from the same groups, so its table cannot be reproduced from them.

    The function looks in the folder named by the environment variable `PENMIXED_DATA`, for
    riboflavin.RData or a tidy riboflavin.csv.gz. Failing that, it downloads the file once,
    checks its hash and caches it. It needs the extra `penmixed[datasets]`.

    Examples
    --------
    >>> pm.datasets.fetch_riboflavin().shape
    (71, 4091)
    """
    if folder := os.environ.get("PENMIXED_DATA"):
        original = Path(folder).expanduser() / _FILE
        if original.is_file():
            if hashlib.sha256(original.read_bytes()).hexdigest() != _SHA256:
                raise OSError(f"{original} has the wrong SHA-256 hash. Replace it from {_URL}.")
            return _tidy(original)
        if (tidy := original.with_suffix(".csv.gz")).is_file():
            return pd.read_csv(tidy)
    return _tidy(_download())


def _missing_extra(error: ImportError) -> ImportError:
    return ImportError(
        f"fetch_riboflavin needs {error.name}: install the extra penmixed[datasets]."
    )


def _download() -> Path:
    try:
        import pooch
    except ImportError as error:
        raise _missing_extra(error) from error
    cache = pooch.os_cache("penmixed")
    try:
        return Path(pooch.retrieve(_URL, f"sha256:{_SHA256}", fname=_FILE, path=cache))
    except (OSError, ValueError) as error:
        raise OSError(
            f"The riboflavin data could not be downloaded ({type(error).__name__}). Download "
            f"{_URL} and put {_FILE} into {cache}, or into a folder named by the environment "
            "variable PENMIXED_DATA."
        ) from error


def _tidy(path: Path) -> pd.DataFrame:
    try:
        import rdata
    except ImportError as error:
        raise _missing_extra(error) from error
    # R's data frame with a matrix in one column has no pandas equivalent: take the bare list.
    bare: dict[Any, Any] = dict.fromkeys(["AsIs", "data.frame"], lambda value, _: value)
    content = rdata.read_rda(path, constructor_dict=bare, default_encoding="ascii")["riboflavin"]
    genes = content["x"]
    samples, names = (genes.coords[axis].to_numpy().tolist() for axis in genes.dims)
    group, time = np.array([re.findall(r"Fbat(\d+)_?PT(\d+)", s)[0] for s in samples], np.int64).T
    labels = {"y": np.asarray(content["y"], float), "group": group, "time": time}
    expressions = pd.DataFrame(np.asarray(genes, dtype=float), columns=names)
    return pd.concat([pd.DataFrame(labels), expressions], axis=1)
