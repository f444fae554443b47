"""The members of a stack. Each offers candidates, from its simplest fit up."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from penmixed.covariance.marginal import Covariance
from penmixed.covariance.space import CovarianceSpace
from penmixed.design.data import Design
from penmixed.design.step import Step
from penmixed.penalties.kinds import ElasticNet, Lasso, Penalty
from penmixed.response.baseline import with_free_baseline
from penmixed.response.families import space_of
from penmixed.response.laplace import Mode
from penmixed.runtime.parallel import spans
from penmixed.selection.cross_validation import Fold
from penmixed.selection.fitting import fit_design
from penmixed.selection.fold_paths import Stage, fold_steps, stages_of
from penmixed.selection.settings import Settings
from penmixed.solver.effects import Effects
from penmixed.solver.prepared import Prepared
from penmixed.stacking.ridge import MAX_RANK, Features, Ridges

RIDGE, SUBSET, EMPTY = "ridge", "subset", "empty"
_N_STEPS = 30  # μ falls by about a quarter at each
_MAX_PRODUCTS = 1e11  # with more, all folds share the XXᵀ of all rows, and spikes are not sought
_BLOCK_CELLS = 1_000_000
_LEAST_WEIGHT = 1e-6


class _Path(NamedTuple):
    penalty: Penalty
    columns_per_row: float  # where it is cut
    most_columns: int
    is_pooled: bool = False

    def own(self, design: Design) -> Design:
        return replace(design, factors=[], series=None) if self.is_pooled else design


# A mixed model learns mostly from differences within groups. Where those between groups tell
# another story, a lasso that pools the rows predicts new groups better.
_PATHS = {
    "lasso": _Path(Lasso(), 0.7, 300),
    "elastic net": _Path(ElasticNet(l1_ratio=0.1), 3.0, 400),
    "pooled lasso": _Path(Lasso(), 0.7, 300, is_pooled=True),
}


class Candidates(NamedTuple):
    steps: list[Step]
    ridges: Ridges | None = None  # the steps then hold only the unpenalised columns


class Members:
    """Fits all rows first. The folds then follow the same values of each penalty."""

    def __init__(self, design: Design, criterion: str) -> None:
        self.design, self._criterion = design, criterion
        self._stages: dict[str, Stage] = {}
        self._prepared = Prepared(design, Lasso())
        n, p = design.n_rows, int(design.is_penalized.sum())
        self._has_ridge = min(n, p) <= MAX_RANK
        self._is_costly = n * p * min(n, p) > _MAX_PRODUCTS
        is_shared = self._has_ridge and self._is_costly
        self._features = Features(self._prepared, design) if is_shared else None

    def of_all_rows(self) -> dict[str, Candidates]:
        design, found = self._tamed(self.design), {}
        for name, path in _PATHS.items():
            if path.is_pooled and not (design.factors or design.series):
                continue
            most = min(int(path.columns_per_row * design.n_observations), path.most_columns)
            settings = Settings(penalty=path.penalty, max_selected=most, n_steps=_N_STEPS)
            fit = fit_design(path.own(design), replace(settings, is_rough=True))
            self._stages[name] = stages_of(design, fit, _N_STEPS)[0]
            found[name] = Candidates(fit.steps)
        rows = np.arange(design.n_rows)
        return found | self._others(design, self._prepared.space, rows)

    def of_a_fold(self, fold: Fold, needed: dict[str, int] | None = None) -> dict[str, Candidates]:
        """A path ends after the candidates that are `needed`, and repeats its last one."""
        found, total, whole = {}, float(self.design.weights.sum()), self._tamed(fold.train)
        for name, stage in self._stages.items():
            path, train, count = _PATHS[name], _PATHS[name].own(whole), len(stage.mus)
            kept = slice(needed and needed[name])
            stage = stage._replace(mus=stage.mus[kept], norms=stage.norms[kept])
            space = space_of(train) if path.is_pooled else fold.space
            steps = fold_steps(path.penalty, [stage], total, train, space, is_rough=True)
            found[name] = Candidates(steps + steps[-1:] * (count - len(steps)))
        return found | self._others(whole, fold.space, np.flatnonzero(~fold.held_out))

    def _tamed(self, train: Design) -> Design:
        return train if self._is_costly else _wary_of_spikes(train)

    def _others(
        self, train: Design, space: CovarianceSpace, rows: np.ndarray
    ) -> dict[str, Candidates]:
        settings = Settings(criterion=self._criterion, selector="best_subset", is_rough=True)
        fit = fit_design(train, settings, space)
        empty, found = fit.steps[0], {}
        if self._has_ridge:
            features = self._features or Features(self._prepared, train)
            scaling = Prepared(train.restricted_to(empty.columns), Lasso(), space=space).scaling
            covariance, target = as_least_squares(train, space, empty)
            ridges = features.fit(rows, scaling, covariance, target)
            ridges = ridges._replace(free=ridges.free @ scaling.free_map.T)
            steps = [empty._replace(columns=scaling.free, coef=coef) for coef in ridges.free]
            found[RIDGE] = Candidates(steps, ridges)
        return found | {SUBSET: Candidates([fit.steps[fit.chosen]]), EMPTY: Candidates([empty])}

    def fixed(self, fold: Fold, candidates: Candidates) -> np.ndarray:
        """Candidates × all rows: the offset plus the fixed effects."""
        fixed = np.array([fold.fixed(step) for step in candidates.steps])
        if (ridges := candidates.ridges) is None:
            return fixed
        if fold.gaps is not None:
            for k, coef in enumerate(ridges.head):
                fixed[k, fold.held_out] += fold.gaps.shifted(coef, fold.test.n_rows)
        return fixed + ridges.fitted

    def coefficients(self, candidates: Candidates, mix: np.ndarray) -> np.ndarray:
        """Of a mix of candidates, in the data's units. A ridge must be a fit of all rows."""
        coef = np.zeros(len(self.design.names))
        for share, step in zip(mix, candidates.steps, strict=True):
            coef[step.columns] += share * step.coef
        if (ridges := candidates.ridges) is not None:
            slopes = self._prepared.problem.columns.dot(mix @ ridges.duals)
            coef += self._prepared.scaling.uncentered(slopes * ridges.scales**2)
        return coef


def _wary_of_spikes(design: Design) -> Design:
    """A column with heavy tails will have wild values in new rows, so its penalty is larger.

    It goes by the fourth moment, in place of the second. Dummies and genotypes, whose extreme
    value recurs, are bounded and stay as they are.
    """
    factors, which = design.penalty_factor.copy(), np.flatnonzero(design.is_penalized)
    for span in spans(len(which), _BLOCK_CELLS // design.n_rows):
        squares = np.square(design.x[which[span]])
        is_bounded = (squares >= (1 - 1e-9) * squares.max(axis=1)[:, None]).sum(axis=1) > 1
        excess = np.einsum("ij,ij->i", squares, squares) / (3 * design.n_rows)
        factors[which[span]] *= np.where(is_bounded, 1.0, np.maximum(excess, 1.0) ** 0.25)
    return replace(design, penalty_factor=factors)


def as_least_squares(
    design: Design, space: CovarianceSpace, step: Step, *, is_profiled: bool = True
) -> tuple[Covariance, np.ndarray]:
    """The Gaussian problem that touches the likelihood at this step, less the offset."""
    effects = Effects(design, space, step)
    if not isinstance(mode := effects.given, Mode):
        return effects.covariance, design.y - design.offset
    response, weights = mode.working(_LEAST_WEIGHT)
    covariance, residual = space.weighted(mode.covariance.theta, weights), response - mode.fixed
    if is_profiled:
        covariance, residual = with_free_baseline(mode, covariance, residual)
    return covariance, mode.fixed - design.offset + residual
