"""PLINK 1 file sets. Passes work on the packed bytes, and bed-reader decodes chosen columns."""

import csv
import os
import re
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from penmixed.columns import stores
from penmixed.columns.missing_calls import MISSING_CALL
from penmixed.columns.packed import COUNTS, PackedProducts
from penmixed.columns.stores import Store, passed_over
from penmixed.columns.variants import Variants
from penmixed.errors import InputError, listing
from penmixed.runtime.parallel import spans

_QUOTED = re.compile(r'(^|\s)"[^"]*[^"\s]"(\s|$)')
_PACKED_VARIANTS = 4096  # at a time: enough to repay the making of the tables
_LEAST_PACKED_SHARE = 1 / 8  # of a file's samples; fewer are sooner decoded


@dataclass(frozen=True)
class Plink:
    """Genotypes in a PLINK 1 file set, for `candidates=` and `kinship`. Needs `penmixed[plink]`.

    Each variant is the count of the first allele in the .bim file. As in PLINK, variants with a
    negative position are left out.

    Parameters
    ----------
    path : str or Path
        The .bed file. The .bim and .fam files lie beside it.
    id : str or list of two str, optional
        The data's column of sample IDs, which are matched with the .fam file's IIDs and may
        repeat; or its columns of FIDs and IIDs, for a file in which families share IIDs.
        Without it, the samples are the data's rows, in order.

    Examples
    --------
    >>> pm.Plink("study.bed", id="iid")
    Plink(path='study.bed', id='iid')
    """

    path: str | os.PathLike[str]
    id: Any = None


def _read_text(path: Path) -> pd.DataFrame:
    """PLINK knows no quoting. R's write.table quotes whole columns, which is undone."""
    options: dict[str, Any] = {"sep": r"\s+", "header": None, "dtype": object, "na_filter": False}
    try:
        with path.open(encoding="utf-8-sig") as file:
            quoted = all(_QUOTED.search(line) for line in file if line.strip())
        table = pd.read_csv(
            path, quoting=csv.QUOTE_MINIMAL if quoted else csv.QUOTE_NONE, **options
        )
    except (pd.errors.ParserError, pd.errors.EmptyDataError, UnicodeError) as error:
        raise InputError(f"{path} cannot be read: {error}") from None
    if path.suffix == ".bim" and table.shape[1] == 5:  # the centimorgans are optional
        table = table.set_axis([0, 1, 3, 4, 5], axis=1)
    is_wide = path.suffix == ".bim" and table.shape[1] > 6  # a .fam file may add phenotypes
    if is_wide or 5 not in table or not table[5].fillna("").to_numpy().all():
        raise InputError(f"{path} must have six fields in every line. Is it truncated?")
    if table[1][0].startswith("'") and table[1].str.fullmatch("'.+'").all():
        table[1] = table[1].str[1:-1]
    return table


class PlinkStore(Store):
    missing_code = MISSING_CALL

    def __init__(self, path: str | os.PathLike[str]) -> None:
        stem = os.fspath(path).removesuffix(".bed")
        self.path, fam, bim = (Path(stem + end).absolute() for end in (".bed", ".fam", ".bim"))
        if absent := [str(file) for file in (self.path, fam, bim) if not file.is_file()]:
            raise InputError(f"The PLINK file set lacks {listing(absent)}.")
        samples, lines = _read_text(fam), _read_text(bim)
        self.fids, self.iids = (pd.Index(samples[k].tolist()) for k in (0, 1))
        self._samples: np.ndarray | None = None
        self.shape = self._counts = len(samples), len(lines)
        positions = lines[3].tolist()
        self.variants = Variants(
            lines[1].tolist(),
            list(map(":".join, zip(lines[0].tolist(), positions, strict=True))),
            [list(map(sys.intern, lines[k].tolist())) for k in (4, 5)],
        )
        self.left_out = tuple(j for j, position in enumerate(positions) if position[:1] == "-")
        self.names = self.variants.names(self.left_out)
        expected, size = 3 + len(lines) * ((len(samples) + 3) // 4), self.path.stat().st_size
        with self.path.open("rb") as file:
            if file.read(3) != b"\x6c\x1b\x01":
                raise InputError(f"{self.path} is no PLINK 1 .bed file in variant-major order.")
        if size != expected:
            raise InputError(
                f"{self.path} has {size:,} bytes, but {len(samples):,} samples and "
                f"{len(lines):,} variants need {expected:,}. It is truncated, or belongs to "
                "other .fam and .bim files."
            )

    def full_ids(self) -> pd.Index:
        return self.fids + ":" + self.iids

    def keep(self, samples: np.ndarray) -> None:
        """Read only these samples, which are sorted."""
        if len(samples) < self._counts[0]:
            self._samples, self.shape = samples, (len(samples), self._counts[1])

    def _packed(self, span: slice) -> np.ndarray:
        count, width = span.stop - span.start, (self._counts[0] + 3) // 4
        packed = np.fromfile(self.path, np.uint8, count * width, offset=3 + span.start * width)
        if len(packed) < count * width:
            raise InputError(f"{self.path} has been truncated since the model was made.")
        return packed.reshape(count, width)

    def _packed_pass(
        self,
        vectors: np.ndarray,
        values: list[np.ndarray],
        finish: Callable[[np.ndarray, np.ndarray, slice], np.ndarray],
    ) -> Iterator[np.ndarray]:
        """`finish` gets a block's products with the values and with the gaps, and its span."""
        n, p = self._counts
        if self._samples is not None:
            vectors, given = np.zeros((len(vectors), n)), vectors
            vectors[:, self._samples] = given
        products = PackedProducts(vectors, np.array(values))
        width = min(_PACKED_VARIANTS, max(8 * stores.BLOCK_CELLS // n, 16))
        return passed_over(spans(p, width), lambda s: finish(*products.of(self._packed(s)), s))

    def moments(self, vectors: np.ndarray, origin: np.ndarray) -> Iterator[np.ndarray]:
        if self.shape[0] < _LEAST_PACKED_SHARE * self._counts[0]:
            return super().moments(vectors, origin)
        return self._packed_pass(
            np.vstack([vectors, vectors[0]]),
            [COUNTS] * len(vectors) + [COUNTS**2],
            lambda sums, gaps, _: np.vstack([sums[:-1], gaps[:-1], sums[-1]]),
        )

    def products(
        self, vectors: np.ndarray, origin: np.ndarray, fill: np.ndarray
    ) -> Iterator[np.ndarray]:
        if self.shape[0] < _LEAST_PACKED_SHARE * self._counts[0]:
            return super().products(vectors, origin, fill)
        return self._packed_pass(
            vectors, [COUNTS] * len(vectors), lambda sums, gaps, span: sums + gaps * fill[span]
        )

    def read(self, columns: slice | np.ndarray) -> np.ndarray:
        try:
            from bed_reader import open_bed
        except ImportError as error:
            raise ImportError("Install the extra penmixed[plink] to read PLINK files.") from error
        if isinstance(columns, slice):
            columns = np.arange(columns.start, columns.stop)
        bed = open_bed(self.path, *self._counts, skip_format_check=True)
        return bed.read(np.s_[self._samples, columns], "int8", "F", num_threads=1)
