"""The option `missing`."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from penmixed.errors import InputError, require_choice


@dataclass(frozen=True)
class Impute:
    """Keep the rows with gaps in their predictors. `Impute()` is the same as `missing="impute"`.

    Parameters
    ----------
    below_limit : bool, list of str, or dict
        The columns whose gaps are values under a detection limit, or True for all numeric
        predictors. The limit is the column's smallest value, unless a dict gives it by name.

    Examples
    --------
    >>> data = pm.datasets.simulate("L1", seed=0)
    >>> data["x2"] = data["x2"].mask(data["x2"] < -1)
    >>> missing = pm.Impute(below_limit={"x2": -1})
    >>> res = pm.lmm("y ~ . + (1 | group)", data, missing=missing).fit()
    >>> bool(res.impute(data)["x2"][data["x2"].isna()].max() <= -1)
    True
    """

    below_limit: Any = False

    def __post_init__(self) -> None:
        given = False if self.below_limit is None else self.below_limit
        if isinstance(given, bool | np.bool_):
            given = bool(given)
        elif isinstance(given, Mapping) or getattr(given, "dtype", np.dtype("O")).kind == "f":
            if not hasattr(given, "items"):
                raise InputError("`below_limit` needs the columns' names with their limits.")
            given = {str(name): _limit(name, limit) for name, limit in given.items()}
        elif isinstance(given, Iterable):
            given = (given,) if isinstance(given, str) else tuple(map(str, given))
        else:
            raise InputError(
                f"below_limit={given!r} is not known. Give True, the names of columns, or their "
                'limits, as in {"il6": 0.5}.'
            )
        object.__setattr__(self, "below_limit", given)

    @property
    def _named(self) -> dict[str, float]:
        """NaN stands for the column's smallest value."""
        given = () if isinstance(self.below_limit, bool) else self.below_limit
        return given if isinstance(given, dict) else dict.fromkeys(given, math.nan)


def _limit(name: Any, limit: Any) -> float:
    if isinstance(limit, bool) or not isinstance(limit, Real) or not math.isfinite(limit):
        raise InputError(f"The limit of {name!r} must be a finite number, not {limit!r}.")
    return float(limit)


def imputation(missing: Any) -> Impute | None:
    if isinstance(missing, Impute):
        return missing
    require_choice("missing", missing, ["drop", "raise", "impute"])
    return Impute() if missing == "impute" else None
