"""The variants of a .bim file: their names, and how they are found again in another file."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Self

from penmixed.errors import InputError

UNNAMED = "."
_QUOTES = "'\""
_ABSENT = {"0", "."}  # what PLINK 1.9 and 2 write for an allele that the samples lack
# PLINK 1.9 writes these chromosomes as numbers, and PLINK 2 as letters.
_NUMBERS = {"X": "23", "Y": "24", "XY": "25", "PAR1": "25", "PAR2": "25", "M": "26", "MT": "26"}


@dataclass
class Variants:
    ids: list[str]
    loci: list[str]  # chromosome:position
    alleles: list[list[str]]  # the counted ones, and the others

    @classmethod
    def from_names(cls, names: list[str], alleles: list[list[str]]) -> Self:
        """For format 2, which kept only the names."""
        own = cls(list(names), [""] * len(names), alleles)
        for j, name in enumerate(names):
            if (locus := name.removesuffix(own._suffix(j))) != name and ":" in locus:
                own.ids[j], own.loci[j] = UNNAMED, locus
        return own

    def taken(self, which: list[int]) -> "Variants":
        ids, loci, *alleles = ([v[j] for j in which] for v in (self.ids, self.loci, *self.alleles))
        return Variants(ids, loci, alleles)

    def pair(self, j: int) -> list[str]:
        return [self.alleles[0][j], self.alleles[1][j]]

    def _suffix(self, j: int) -> str:
        return ":" + ":".join(sorted(self.pair(j)))

    def names(self, left_out: Iterable[int]) -> list[str]:
        """The ID; if that is unclear, the locus and alleles; if those are too, the line as well."""
        if len(distinct := set(self.ids)) == len(self.ids) and UNNAMED not in distinct:
            return list(self.ids)
        used = sorted(set(range(len(self.ids))).difference(left_out))
        names, times = list(self.ids), Counter(self.ids[j] for j in used)
        unclear = [j for j in used if names[j] == UNNAMED or times[names[j]] > 1]
        for j in unclear:
            names[j] = self.loci[j] + self._suffix(j)
        times = Counter(names[j] for j in used)
        for j in unclear:
            names[j] += f"#{j + 1}" * (times[names[j]] > 1)
        return names

    @cached_property
    def _by_id(self) -> dict[str, list[int]]:
        return _places(self.ids)

    @cached_property
    def _by_unquoted_id(self) -> dict[str, list[int]]:
        return _places(name.strip(_QUOTES) for name in self.ids)

    @cached_property
    def _by_locus(self) -> dict[str, list[int]]:
        return _places(map(_standard, self.loci))

    @cached_property
    def _twins(self) -> dict[str, list[int]]:
        return _places(map(self._key, range(len(self.ids))))

    @cached_property
    def _ranks(self) -> dict[int, int]:
        return {j: rank for twins in self._twins.values() for rank, j in enumerate(twins)}

    def _key(self, j: int) -> str:
        return f"{self.ids[j]} {_standard(self.loci[j])}"

    def find(self, fit: "Variants", j: int, name: str) -> int | None:
        """Where the fit's variant j, which it calls `name`, is among these."""
        if name != fit.ids[j] and name.rpartition("#")[2].isdigit():
            # Only their order tells such variants apart, so all of them must be there.
            twins = self._twins.get(key := fit._key(j), [])
            return twins[fit._ranks[j]] if len(twins) == len(fit._twins[key]) else None
        locus = _standard(fit.loci[j])
        here = self._by_locus.get(locus, [])
        if not (named := self._by_id.get(name, [])):
            # Format 2 knows no loci, and its names have lost their quotes.
            bare = self._by_unquoted_id.get(name.strip(_QUOTES), [])
            named = [k for k in bare if k in here or not fit.loci[j]]
        if len(named) == 1:
            return named[0]
        if named:
            options = sorted(set(named).intersection(here)) or named
        elif name == fit.ids[j]:
            options = [k for k in here if self.ids[k] == UNNAMED and not locus.endswith(":0")]
        else:
            options = [k for k in here if self.ids[k] == fit.ids[j]] or here
        exact = [k for k in options if self._suffix(k) == fit._suffix(j)]
        if len(exact) > 1:
            raise InputError(
                f"{name!r} could be line {exact[0] + 1} or {exact[1] + 1} of the .bim file. "
                "Remove one, as with plink2 --rm-dup."
            )
        # A lone allele is too little to tell variants apart that have no position.
        if exact or locus.endswith(":0"):
            return next(iter(exact), None)
        return next((k for k in options if _flip(fit.pair(j), self.pair(k)) is not None), None)

    def is_flipped(self, k: int, before: list[str], name: str) -> bool:
        if (flipped := _flip(before, self.pair(k))) is None:
            raise InputError(
                f"{name!r} has the alleles {'/'.join(self.pair(k))}, but had {'/'.join(before)} "
                "in the fit."
            )
        return flipped


def unquoted(text: str) -> str:
    return text[1:-1] if len(text) > 2 and text[0] == text[-1] in _QUOTES else text


def _places(keys: Iterable[str]) -> dict[str, list[int]]:
    places = defaultdict(list)
    for k, key in enumerate(keys):
        places[key].append(k)
    return places


def _standard(locus: str) -> str:
    chromosome, _, position = locus.upper().removeprefix("CHR").rpartition(":")
    return f"{_NUMBERS.get(chromosome, chromosome)}:{position}"


def _flip(before: list[str], now: list[str]) -> bool | None:
    """Whether the other allele is counted now; None if the alleles differ."""
    for flipped, own in ((False, now), (True, now[::-1])):
        if all(a == b or {a, b} & _ABSENT for a, b in zip(before, own, strict=True)):
            return flipped
    return None
