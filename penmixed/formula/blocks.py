"""From terms to design columns: which coding each factor gets, and their products."""

from collections.abc import Sequence
from itertools import combinations, product
from typing import NamedTuple

import numpy as np

from penmixed.design.data import INTERCEPT
from penmixed.formula.variables import Coding


class Block(NamedTuple):
    """Adjacent design columns: the product of some variables' columns."""

    start: int
    width: int
    parts: list[tuple[int, bool]]  # the variable's number, and whether it has contrasts

    def names(self, codings: Sequence[Coding]) -> list[str]:
        names = [codings[number].names(reduced) for number, reduced in reversed(self.parts)]
        return [":".join(reversed(parts)) for parts in product(*names)] if names else [INTERCEPT]

    def values(
        self, codings: Sequence[Coding], values: dict[int, np.ndarray], n_rows: int
    ) -> np.ndarray:
        """Columns × rows; the first variable varies fastest."""
        result = np.ones((1, n_rows))
        for number, reduced in self.parts:
            matrix = codings[number].matrix(values[number], reduced).T
            result = (matrix[:, None, :] * result).reshape(-1, n_rows)
        return result


class FullRankCoder:
    """Codes each term so that it adds just what earlier terms do not span, as formulaic does."""

    def __init__(self, codings: Sequence[Coding]) -> None:
        self._codings = codings
        self._spanned: set[frozenset[int]] = set()

    def note_spanned(self, numbers: Sequence[int]) -> None:
        self._spanned.add(frozenset(numbers))

    def blocks(self, term: Sequence[int], start: int) -> list[Block]:
        factors = [number for number in term if self._codings[number].levels is not None]
        numeric = frozenset(term) - set(factors)
        pieces: list[dict[int, bool]] = []
        for size in range(len(factors) + 1):
            for subset in combinations(factors, size):
                if (key := numeric.union(subset)) not in self._spanned:
                    self._spanned.add(key)
                    _absorb(pieces, dict.fromkeys(subset, True))
        blocks = []
        for piece in pieces:
            parts = [(k, piece.get(k, False)) for k in term if k in numeric or k in piece]
            width = 1
            for number, reduced in parts:
                coding = self._codings[number]
                width *= len(coding.reduced_suffixes if reduced else coding.suffixes)
            blocks.append(Block(start, width, parts))
            start += width
        return blocks


def _absorb(pieces: list[dict[int, bool]], piece: dict[int, bool]) -> None:
    """A piece, and the same piece times a factor's contrasts, make it times all the dummies."""
    for other in pieces:
        extra = piece.keys() - other.keys()
        if len(extra) == 1 and other.items() <= piece.items() and piece[min(extra)]:
            pieces.remove(other)
            _absorb(pieces, piece | {min(extra): False})
            return
    pieces.append(piece)
