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
from penmixed.selection.cross_validation import Fold
from penmixed.selection.fitting import fit_design
from penmixed.selection.fold_paths import Stage, fold_steps, stages_of
from penmixed.selection.settings import Settings
from penmixed.solver.effects import Effects
from penmixed.solver.prepared import Prepared
from penmixed.stacking.ridge import LAMBDAS, MAX_RANK, Features, Ridges

RIDGE, SUBSET, EMPTY = "ridge", "subset", "empty"
_N_STEPS = 30  # μ falls by about a quarter at each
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
        rank = min(design.n_rows, int(design.is_penalized.sum()))
        self._features = Features(self._prepared) if rank <= MAX_RANK else None

    def of_all_rows(self) -> dict[str, Candidates]:
        design, found = self.design, {}
        for name, path in _PATHS.items():
            if path.is_pooled and not (design.factors or design.series):
                continue
            most = min(int(path.columns_per_row * design.n_observations), path.most_columns)
            settings = Settings(penalty=path.penalty, max_selected=most, n_steps=_N_STEPS)
            fit = fit_design(path.own(design), replace(settings, is_rough=True))
            self._stages[name] = stages_of(design, fit, _N_STEPS)[0]
            found[name] = Candidates(fit.steps)
        rows = np.arange(design.n_rows)
        return found | self._others(design, self._prepared.space, rows, LAMBDAS)

    def of_a_fold(self, fold: Fold, only: dict[str, int] | None = None) -> dict[str, Candidates]:
        """All candidates, or `only` these."""
        found, total = {}, float(self.design.weights.sum())
        for name, stage in self._stages.items():
            path, train = _PATHS[name], _PATHS[name].own(fold.train)
            if only is not None:  # every third step is a good enough start for the next
                kept = np.arange(only[name] % 3, only[name] + 1, 3)
                stage = stage._replace(mus=stage.mus[kept], norms=stage.norms[kept])
            space = space_of(train) if path.is_pooled else fold.space
            steps = fold_steps(path.penalty, [stage], total, train, space, is_rough=True)
            found[name] = Candidates(steps if only is None else steps[-1:])
        lambdas = LAMBDAS if only is None else LAMBDAS[[only.get(RIDGE, 0)]]
        return found | self._others(fold.train, fold.space, np.flatnonzero(~fold.held_out), lambdas)

    def _others(
        self, train: Design, space: CovarianceSpace, rows: np.ndarray, lambdas: np.ndarray
    ) -> dict[str, Candidates]:
        settings = Settings(criterion=self._criterion, selector="best_subset", is_rough=True)
        fit = fit_design(train, settings, space)
        empty, found = fit.steps[0], {}
        if self._features is not None:
            scaling = Prepared(train.restricted_to(empty.columns), Lasso(), space=space).scaling
            covariance, target = as_least_squares(train, space, empty)
            ridges = self._features.fit(rows, scaling, covariance, target, lambdas)
            ridges = ridges._replace(free=ridges.free @ scaling.free_map.T)
            steps = [empty._replace(columns=scaling.free, coef=coef) for coef in ridges.free]
            found[RIDGE] = Candidates(steps, ridges)
        return found | {SUBSET: Candidates([fit.steps[fit.chosen]]), EMPTY: Candidates([empty])}

    def fixed(self, fold: Fold, candidates: Candidates) -> np.ndarray:
        """Candidates × all rows: the offset plus the fixed effects."""
        fixed = np.array([fold.fixed(step) for step in candidates.steps])
        if (ridges := candidates.ridges) is None:
            return fixed
        assert self._features is not None
        if fold.gaps is not None:
            rows, coef = np.flatnonzero(~fold.held_out), np.zeros(len(self.design.names))
            for k, own in enumerate(self._features.head_coefficients(ridges.duals, rows)):
                coef[self._features.head] = own
                fixed[k, fold.held_out] += fold.gaps.shifted(coef, fold.test.n_rows)
        return fixed + ridges.fitted

    def coefficients(self, candidates: Candidates, position: int) -> np.ndarray:
        """Of a fit to all rows: for all columns, in the data's units."""
        coef = candidates.steps[position].all_coef(len(self.design.names))
        if candidates.ridges is not None:
            assert self._features is not None
            slopes = self._prepared.problem.columns.dot(candidates.ridges.duals[position])
            coef += self._prepared.scaling.uncentered(slopes * self._features.scales**2)
        return coef


def as_least_squares(
    design: Design, space: CovarianceSpace, step: Step, *, is_profiled: bool = True
) -> tuple[Covariance, np.ndarray]:
    """The Gaussian problem that touches the likelihood at this step, less the offset."""
    effects = Effects(design, space, step)
    if not isinstance(mode := effects.given, Mode):
        return effects.covariance, design.y - design.offset
    response, weights = mode.working(_LEAST_WEIGHT)
    covariance, target = space.weighted(mode.covariance.theta, weights), response - design.offset
    return with_free_baseline(mode, covariance, target) if is_profiled else (covariance, target)
