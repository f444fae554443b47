"""The columns that debiasing starts from, and whether they can be relied on."""

import numpy as np

from penmixed.covariance.space import CovarianceSpace
from penmixed.design.data import Design
from penmixed.design.step import Step
from penmixed.errors import listing
from penmixed.penalties.kinds import Lasso
from penmixed.selection.fit import Fit
from penmixed.selection.fitting import fit_design
from penmixed.selection.settings import Settings
from penmixed.solver.prepared import Prepared
from penmixed.subsets.fitter import SubsetFitter
from penmixed.subsets.shortlist import narrowed, shortlist

# A fit with more columns than this is dense, and a subset search would be slow and of little use.
_DENSE = 60
# In −2 llf: a stand-in that costs less than this is a rival.
_CLOSE = 12.0
_ALIKE = 0.5


def starting_columns(design: Design, space: CovarianceSpace, fit: Fit) -> np.ndarray:
    if fit.kind != "subset" and fit.steps[fit.chosen].n_selected <= _DENSE:
        fit = fit_design(design, Settings(criterion="ebic", selector="best_subset"), space)
    return fit.steps[fit.chosen].columns


def doubt_about(design: Design, space: CovarianceSpace, start: Step) -> list[str]:
    """A note, if a selected column has a correlated rival: then true columns may be missing."""
    problem, chosen = (
        Prepared(design, Lasso(), space=space).problem,
        start.columns[design.is_penalized[start.columns]],
    )
    kept, theta = np.arange(len(design.names)), space.theta_of(start)
    if not 0 < len(chosen) <= _DENSE:
        return []
    if problem.is_costly:
        kept = shortlist(problem, chosen, theta, 500, alike=True)
        problem, chosen = narrowed(problem, kept), np.searchsorted(kept, chosen)
    whitened, doubtful = SubsetFitter(problem).whitened(chosen, theta), []
    for j, row in zip(chosen.tolist(), whitened.rows(chosen.tolist()), strict=True):
        if (left := whitened.given([k for k in chosen.tolist() if k != j])) is None:
            continue
        gains, squared = (
            whitened.gains(left),
            row**2 / np.maximum(whitened.squares * row[j], 1e-300),
        )
        rival = gains[(squared > _ALIKE**2) & (squared < 1 - 1e-9)].max(initial=0)
        llfs = [whitened.llf(max(left.rss - gain, 1e-300)) for gain in (gains[j], rival)]
        if rival and 2 * (llfs[0] - llfs[1]) < _CLOSE:
            doubtful.append(design.names[kept[j]])
    if not doubtful:
        return []
    return [
        f"Correlated columns fit about as well as {listing(doubtful)}, so the data do not say "
        "which are the true ones. The intervals of true effects are then far too short. Go by the "
        "p-values, not the intervals, and see inclusion()."
    ]
