"""Which columns are penalised, and how much."""

from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any

import numpy as np

from penmixed.design.data import INTERCEPT, Design
from penmixed.errors import InputError, listing, suggestion, warn

_SAME_COLUMN_CORRELATION = 1 - 1e-11


def _loosely(name: str) -> str:
    return "".join(name.replace("^", "**").replace("`", "").replace('"', "'").split())


class ColumnFinder:
    """Looks up design columns by the name of a column or of a term."""

    def __init__(self, design: Design, term_labels: list[str]) -> None:
        self._design, self._term_labels = design, term_labels
        self._exact: dict[str, list[int]] = {}

    def find(self, names: Any, option: str) -> np.ndarray:
        if names is None:
            names = []
        elif isinstance(names, str) or not isinstance(names, Iterable):
            names = [names]
        found = [column for name in names for column in self._find(str(name), option)]
        return np.array(list(dict.fromkeys(found)), dtype=np.int64)

    def _find(self, name: str, option: str) -> list[int]:
        if not self._exact:
            for column, term in enumerate(self._design.term_of_column.tolist()):
                self._exact.setdefault(self._term_labels[term], []).append(column)
            self._exact |= {known: [column] for column, known in enumerate(self._design.names)}
        if name in self._exact:
            return self._exact[name]
        wanted = sorted(_loosely(name).split(":"))
        alike = [known for known in self._exact if sorted(_loosely(known).split(":")) == wanted]
        if len(alike) == 1:
            return self._exact[alike[0]]
        raise InputError(
            f"`{option}` names {name!r}, which is no fixed column or term of the model. "
            + suggestion(name, self._exact)
        )


def automatically_free(design: Design) -> np.ndarray:
    """The intercept, and each fixed column that is a random column up to centring and scaling."""
    free = np.zeros(len(design.names), dtype=bool)
    free[np.flatnonzero((design.spread == 0) & (design.center != 0))[:1]] = True
    for factor in design.factors:
        for name, values in zip(factor.names, factor.values.T, strict=True):
            if name != INTERCEPT and np.ptp(values) > 0:
                centered = values - values.mean()
                norms = np.sqrt(centered.dot(centered) * (design.n_rows - 1))
                free |= np.abs(design.x.dot(centered)) > _SAME_COLUMN_CORRELATION * norms
    return free


def penalty_factors(
    design: Design, term_labels: list[str], unpenalized: Any, penalize: Any, multipliers: Any
) -> np.ndarray:
    finder = ColumnFinder(design, term_labels)
    freed, forced = finder.find(unpenalized, "unpenalized"), finder.find(penalize, "penalize")
    if both := [design.names[j] for j in set(freed) & set(forced)]:
        raise InputError(f"{listing(both)} is in both `unpenalized` and `penalize`. Choose one.")
    free = automatically_free(design)
    free[freed], free[forced] = True, False
    factors = np.where(free, 0.0, 1.0)
    if multipliers is None:
        return factors
    if not isinstance(multipliers, Mapping) and not hasattr(multipliers, "items"):
        raise InputError('`penalty_factor` maps names to multipliers of λ, as in {"x2": 0.5}.')
    ignored = []
    for name, value in multipliers.items():
        if not isinstance(value, Real) or not float(value) >= 0:
            raise InputError(
                f"The penalty factor of {name!r} is {value!r}. It must be a number, not negative "
                "or NaN: 0 frees the column, and infinity excludes it."
            )
        for j in finder.find([name], "penalty_factor"):
            if free[j] and 0 < float(value) < np.inf:
                ignored.append(design.names[j])
            else:
                factors[j] = value
    if ignored:
        warn(
            f"The penalty factor of {listing(ignored)} has no effect, as the column is "
            "unpenalised. Name it in `penalize` too, to change that."
        )
    return factors
