"""PLINK 1 file sets, read through bed-reader."""

import os
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from penmixed.columns.stores import Store
from penmixed.errors import InputError, listing


@dataclass(frozen=True)
class Plink:
    """Genotypes in a PLINK 1 file set, for `candidates=` and `kinship`. Needs `penmixed[plink]`.

    Each variant is the count of the first allele in the .bim file.

    Parameters
    ----------
    path : str or Path
        The .bed file. The .bim and .fam files lie beside it.
    id : str, optional
        The data's column of sample IDs, which are matched with the .fam file's IIDs and may
        repeat. Without it, the samples are the data's rows, in order.

    Examples
    --------
    >>> pm.Plink("study.bed", id="iid")
    Plink(path='study.bed', id='iid')
    """

    path: str | os.PathLike[str]
    id: Any = None


def _read_text(path: Path) -> pd.DataFrame:
    try:
        table = pd.read_csv(path, sep=r"\s+", header=None, dtype=str, keep_default_na=False)
    except (pd.errors.ParserError, pd.errors.EmptyDataError, UnicodeError) as error:
        raise InputError(f"{path} cannot be read: {error}") from None
    if table.shape[1] != 6 or (table[5].fillna("") == "").any():
        raise InputError(f"{path} must have six fields in every line. Is it truncated?")
    return table


class PlinkStore(Store):
    missing_code = -127

    def __init__(self, path: str | os.PathLike[str]) -> None:
        stem = os.fspath(path).removesuffix(".bed")
        self.path, fam, bim = (Path(stem + end).absolute() for end in (".bed", ".fam", ".bim"))
        if absent := [str(file) for file in (self.path, fam, bim) if not file.is_file()]:
            raise InputError(f"The PLINK file set lacks {listing(absent)}.")
        self.ids, variants = pd.Index(_read_text(fam)[1].str.strip("'").tolist()), _read_text(bim)
        self._samples: np.ndarray | None = None
        self.shape = self._counts = len(self.ids), len(variants)
        self.alleles = [list(map(sys.intern, variants[k].tolist())) for k in (4, 5)]
        names = variants[1].str.strip("'")
        if (unclear := names.duplicated(keep=False) | (names == ".")).any():
            own = variants[unclear]
            pairs = [":".join(sorted(pair)) for pair in zip(own[4], own[5], strict=True)]
            names[unclear] = own[0] + ":" + own[3] + ":" + pairs
        self.names = names.tolist()
        expected, size = 3 + len(variants) * ((len(self.ids) + 3) // 4), self.path.stat().st_size
        with self.path.open("rb") as file:
            if file.read(3) != b"\x6c\x1b\x01":
                raise InputError(f"{self.path} is no PLINK 1 .bed file in variant-major order.")
        if size != expected:
            raise InputError(
                f"{self.path} has {size:,} bytes, but {len(self.ids):,} samples and "
                f"{len(variants):,} variants need {expected:,}. It is truncated, or belongs to "
                "other .fam and .bim files."
            )

    def require_distinct_ids(self) -> None:
        if not self.ids.is_unique:
            repeated = listing(self.ids[self.ids.duplicated()].tolist())
            raise InputError(f"The .fam file has the duplicate sample IDs {repeated}.")

    def keep(self, samples: np.ndarray) -> None:
        """Read only these samples, which are sorted."""
        if len(samples) < self._counts[0]:
            self._samples, self.shape = samples, (len(samples), self._counts[1])

    def read(self, columns: slice | np.ndarray) -> np.ndarray:
        try:
            from bed_reader import open_bed
        except ImportError as error:
            raise ImportError("Install the extra penmixed[plink] to read PLINK files.") from error
        if isinstance(columns, slice):
            columns = np.arange(columns.start, columns.stop)
        bed = open_bed(self.path, *self._counts, skip_format_check=True)
        return bed.read(np.s_[self._samples, columns], "int8", "F", num_threads=1)
