"""Arrays as a table and a formula, so that they pass the same checks as any data."""

from typing import Any

import numpy as np
import pandas as pd

from penmixed.assembly.candidates import as_store
from penmixed.design.data import INTERCEPT
from penmixed.errors import InputError
from penmixed.formula.scanner import quote
from penmixed.tables.containers import as_frame, as_matrix, as_series, has_names


def _frame(values: Any, role: str, prefix: str) -> pd.DataFrame:
    """Unnamed columns are numbered from 1, as in the paper."""
    if has_names(values):
        frame = as_frame(values)
        return frame.set_axis([str(name) for name in frame.columns], axis=1)
    if np.ndim(values) == 1 and not hasattr(values, "toarray"):
        series = as_series(values)
        return series.to_frame(f"{prefix}1" if series.name is None else str(series.name))
    if np.ndim(values) not in (1, 2):
        raise InputError(f"`{role}` must be an array of one or two dimensions.")
    frame = pd.DataFrame(as_matrix(values), copy=False)
    return frame.set_axis([f"{prefix}{k + 1}" for k in range(frame.shape[1])], axis=1)


def _vector(values: Any, role: str) -> pd.Series:
    if np.ndim(values) == 2 and np.shape(values)[1] == 1:
        values = (as_frame(values) if has_names(values) else pd.DataFrame(as_matrix(values))).iloc[
            :, 0
        ]
    if np.ndim(values) != 1:
        raise InputError(f"`{role}` must have one value per row, not the shape {np.shape(values)}.")
    return as_series(values)


def _common_index(given: dict[str, Any]) -> pd.Index:
    lengths = {
        role: len(as_frame(values)) if has_names(values) else np.shape(values)[0]
        for role, values in given.items()
    }
    if len(set(lengths.values())) > 1:
        raise InputError(f"The arrays must have the same number of rows, but have {lengths}.")
    indexes = [v.index for v in given.values() if isinstance(v, pd.Series | pd.DataFrame)]
    if any(not index.equals(indexes[0]) for index in indexes):
        raise InputError(
            f"The indexes of {', '.join(given)} differ. Align them, or pass NumPy arrays to pair "
            "the rows by position."
        )
    return indexes[0] if indexes else pd.RangeIndex(max(lengths.values()))


def _ones_column(frame: pd.DataFrame) -> int | None:
    first_row = frame.iloc[:1].to_numpy(dtype=object, na_value=None)
    for position in np.flatnonzero(first_row == 1):
        if (frame.iloc[:, position].to_numpy(dtype=object, na_value=None) == 1).all():
            return int(position)
    return None


def _unused(name: Any, default: str, taken: list[str]) -> str:
    name = name if isinstance(name, str) else default
    while name in taken:
        name += "_"
    return name


def _joined(parts: list[pd.DataFrame], index: pd.Index) -> pd.DataFrame:
    return pd.concat([part.reset_index(drop=True) for part in parts], axis=1).set_axis(index)


def as_formula_and_table(
    endog: Any, exog: Any, groups: Any, exog_re: Any, is_survival: bool = False
) -> tuple[str, pd.DataFrame, dict[str, list[str]]]:
    """Also gives the table's name for each column of `exog`, `exog_re` and `groups`."""
    fixed = _frame(exog, "exog", "x")
    responses = _time_and_event(endog) if is_survival else {"y": _vector(endog, "endog")}
    labels = None if groups is None else _vector(groups, "groups")
    random = None if exog_re is None else _frame(exog_re, "exog_re", "z")
    if labels is None and random is not None:
        raise InputError("`exog_re` needs `groups`.")
    given = {"endog": endog, "exog": exog, "groups": groups, "exog_re": exog_re}
    index = _common_index({role: values for role, values in given.items() if values is not None})

    names = {"exog": fixed.columns.tolist(), "exog_re": [], "groups": []}
    ones = _ones_column(fixed)
    if ones is not None:
        names["exog"][ones] = INTERCEPT
    terms = "0 + ." if ones is None else f". - {INTERCEPT}"
    parts, taken = [fixed.set_axis(names["exog"], axis=1)], list(names["exog"])
    effects = ["1"]
    if random is not None:
        ones = _ones_column(random)
        names["exog_re as given"] = random.columns.tolist()
        effects = ["0" if ones is None else "1"]
        for k, (own_name, values) in enumerate(random.items()):
            twin = INTERCEPT if k == ones else _twin(values, parts[0])
            name = twin or _unused(own_name, "z", taken)
            if twin is None:
                parts.append(values.to_frame(name))
                taken.append(name)
                terms += f" - {quote(name)}"
            names["exog_re"].append(name)
            effects += [] if k == ones else [quote(name)]
    if labels is not None:
        names["groups"] = [_unused(labels.name, "group", taken)]
        parts.append(labels.to_frame(names["groups"][0]))
        terms += f" + ({' + '.join(effects)} | {quote(names['groups'][0])})"
    taken, quoted = taken + names["groups"], []
    for default, values in responses.items():
        taken.append(name := _unused(values.name, default, taken))
        parts.append(values.to_frame(name))
        quoted.append(quote(name))
    response = f"Surv({', '.join(quoted)})" if is_survival else quoted[0]
    return f"{response} ~ {terms}", _joined(parts, index), names


def _time_and_event(endog: Any) -> dict[str, pd.Series]:
    frame = _frame(endog, "endog", "y")
    if frame.shape[1] != 2:
        raise InputError('For family="cox", `endog` has two columns: the time, then the event.')
    time, event = (
        values if has_names(endog) else values.rename(None) for _, values in frame.items()
    )
    return {"time": time, "event": event}


def _twin(values: pd.Series, fixed: pd.DataFrame) -> str | None:
    """The fixed column with these very values."""
    first_row = fixed.iloc[:1].to_numpy(dtype=object, na_value=None)
    wanted = values.to_numpy(dtype=object, na_value=None)
    for position in np.flatnonzero(first_row == wanted[:1]):
        if np.array_equal(fixed.iloc[:, position].to_numpy(dtype=object, na_value=None), wanted):
            return str(fixed.columns[position])
    return None


def beside_arrays(candidates: Any, arrays: tuple[Any, ...]) -> Any:
    """Without an index among the arrays, a table of candidates goes by position, as they do."""
    is_indexed = any(isinstance(values, pd.Series | pd.DataFrame) for values in arrays)
    return as_store(candidates) if has_names(candidates) and not is_indexed else candidates


def is_exog_stored(names: dict[str, list[str]]) -> bool:
    """Whether a model's candidates are its `exog`. Format 2 did not note separate ones."""
    return "candidates" not in names and set(names["exog"]) <= {INTERCEPT}


def as_new_table(names: dict[str, list[str]], exog: Any, groups: Any, exog_re: Any) -> pd.DataFrame:
    given = {"exog": exog, "groups": groups, "exog_re": exog_re}
    given = {role: values for role, values in given.items() if values is not None}
    parts = []
    for role, values in given.items():
        frame = _vector(values, role).to_frame() if role == "groups" else _frame(values, role, "x")
        # A data frame's columns go by name, unless the fit knew them by other names only.
        own = names.get(f"{role} as given", [])
        if has_names(values) and own and set(own) <= set(frame.columns):
            frame = frame[own].set_axis(names[role], axis=1)
        by_name = has_names(values) and frame.columns.isin(names[role]).any()
        if not by_name:
            if frame.shape[1] != len(names[role]):
                raise InputError(
                    f"`{role}` has {frame.shape[1]} columns, but had {len(names[role])} in the "
                    "fit. Give one row per observation, with the same columns."
                )
            frame = frame.set_axis(names[role], axis=1)
        parts.append(frame)
    table = _joined(parts, _common_index(given))
    return table.loc[:, ~table.columns.duplicated()]
