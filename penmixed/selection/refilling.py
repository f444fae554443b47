"""A fold's test rows, filled by what its training rows alone can teach."""

import numpy as np

from penmixed.design.data import Design
from penmixed.design.gaps import Gaps
from penmixed.imputation.filler import learn


def refilled(train: Design, test: Design, levels: list[np.ndarray]) -> Gaps:
    """The test rows' gaps, with the `shifts` that `predict` would bring for rows of these levels.

    A design has lost the table behind its transforms and interactions. So those keep what was
    learned from all rows, though without the other rows of a new group.
    """
    assert train.gaps is not None and test.gaps is not None
    gaps, count = test.gaps, train.x.n_head
    is_new = np.any([known < 0 for known in levels], axis=0) | np.zeros(test.n_rows, dtype=bool)
    shifts = gaps.shifts * is_new[gaps.rows[gaps.cells]]
    if not np.isin(gaps.columns, gaps.plain).any():
        return gaps._replace(shifts=shifts)
    x, new = _with_gaps(train, train.gaps), _with_gaps(test, gaps)
    is_observed, limits = ~np.isnan(x), np.full(count, np.nan)
    is_used = is_observed.all(axis=1) & (train.spread[:count] > 0)
    is_used[gaps.columns] = False
    is_used[gaps.plain], limits[gaps.plain] = is_observed[gaps.plain].any(axis=1), gaps.limits
    if not (own := is_used[gaps.columns]).any():
        return gaps._replace(shifts=shifts)
    x, new = x[is_used], new[is_used]
    ordinary = [k for k, factor in enumerate(train.factors) if factor.relation is None]
    filler = learn(x, [train.factors[k].codes for k in ordinary], limits[is_used])[0]
    filler.fill(new, [levels[k] for k in ordinary])
    rows, columns = gaps.rows[gaps.cells[own]], gaps.columns[own]
    before = test.x[:count][columns, rows] * test.spread[columns] + test.center[columns]
    shifts[own] = new[(np.cumsum(is_used) - 1)[columns], rows] - before
    return gaps._replace(shifts=shifts)


def _with_gaps(design: Design, gaps: Gaps) -> np.ndarray:
    """The formula's columns × rows."""
    x = np.ascontiguousarray(design.columns(np.arange(design.x.n_head)).T)
    x[gaps.columns, gaps.rows[gaps.cells]] = np.nan
    return x
