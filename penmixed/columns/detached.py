"""What a pickle keeps of stored columns."""

from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np

from penmixed.columns.base import Columns
from penmixed.errors import InputError


@dataclass(frozen=True, eq=False)
class DetachedColumns(Columns):
    """Whatever needs a column that was not `kept` is an error."""

    count: int
    kept: np.ndarray
    values: np.ndarray
    levels: np.ndarray
    outer: np.ndarray | None = None  # the mean of xxᵀ over a polygenic term's columns
    slopes: np.ndarray | None = None  # format 2 kept these in place of the polygenic effects

    def __post_init__(self) -> None:
        vars(self).update(shape=(self.count, self.values.shape[1]))

    def _lost(self, *arguments: Any, **options: Any) -> NoReturn:
        raise InputError(
            "This needs the candidates, which a pickle does not hold. Make the model again from "
            "the data and the candidates."
        )

    shifted = taken = sliced = _lost

    def __getitem__(self, which: Any) -> np.ndarray:
        if isinstance(which, slice) or not np.isin(which, self.kept).all():
            self._lost()
        return self.values[np.searchsorted(self.kept, which)]

    def dot(self, vectors: np.ndarray) -> np.ndarray:
        return self[np.arange(self.count)].dot(vectors)

    def combined(self, coef: np.ndarray) -> np.ndarray:
        return coef[coef != 0] @ self[np.flatnonzero(coef)]

    def outer_mean(self, which: np.ndarray) -> np.ndarray:
        return self._lost() if self.outer is None else self.outer.copy()
