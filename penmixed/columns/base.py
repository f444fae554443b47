"""What the package asks of a design's standardised columns, wherever they are kept."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np


class Columns(ABC):
    """One column per row. The formula's own come first, and then any that stay in a store."""

    shape: tuple[int, int]
    array: np.ndarray | None = None  # all of them, if they are in memory
    is_quick = True  # a pass costs little more than a step of the path
    # For the stored ones, as `constant_within` gives them: a pass is too slow to ask again.
    levels: np.ndarray

    def __len__(self) -> int:
        return self.shape[0]

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1]

    @property
    def n_head(self) -> int:
        return len(self) - len(self.levels)

    @abstractmethod
    def __getitem__(self, which: Any) -> np.ndarray: ...

    @abstractmethod
    def dot(self, vectors: np.ndarray) -> np.ndarray:
        """Xᵀv in one pass, for a vector or for each column of a matrix."""

    @abstractmethod
    def combined(self, coef: np.ndarray) -> np.ndarray:
        """Xβ in one pass."""

    @abstractmethod
    def outer_mean(self, which: np.ndarray) -> np.ndarray:
        """The mean of xxᵀ over these columns."""

    @abstractmethod
    def shifted(self, shifts: np.ndarray) -> "Columns":
        """With a constant added to each column."""

    @abstractmethod
    def taken(self, rows: np.ndarray, center: np.ndarray, spread: np.ndarray) -> "Columns":
        """These rows, standardised afresh; `center` and `spread` are updated to match."""

    @abstractmethod
    def sliced(self, rows: np.ndarray) -> "Columns":
        """These rows as they are."""

    def norms(self) -> np.ndarray | None:
        """Bounds on the columns' lengths, if they are known and `dot_of` saves much of a pass."""
        return None

    def dot_of(self, which: np.ndarray, vector: np.ndarray) -> np.ndarray:
        """xᵀv for these columns, which are sorted."""
        return self[which].dot(vector)

    def add_to(self, total: np.ndarray, which: np.ndarray, coef: np.ndarray) -> None:
        total += coef @ self[which]
