"""A design and a penalty as the solver's problem, and its points as steps in the data's units."""

from dataclasses import replace

import numpy as np

from penmixed.covariance.rows import RowSpace
from penmixed.covariance.space import CovarianceSpace
from penmixed.design.data import Design
from penmixed.design.levels import Strata
from penmixed.design.scaling import Scaling
from penmixed.design.step import Step
from penmixed.penalties.kinds import Lasso, Penalty, PenaltyScales
from penmixed.response.families import response_of
from penmixed.solver.compression import compressed
from penmixed.solver.problem import ROUGH_TOLERANCE, THETA_TOLERANCE, Point, Problem


class Prepared:
    def __init__(
        self,
        design: Design,
        penalty: Penalty,
        *,
        reml: bool = False,
        space: CovarianceSpace | None = None,
        is_rough: bool = False,
    ) -> None:
        self.design, self.penalty, response = design, penalty, response_of(design)
        self.scaling = scaling = Scaling(design, response.target, response.tamed)
        factors = design.penalty_factor
        total_weight, response_spread = response.penalty_scale
        self._scales = scales = PenaltyScales(
            factors=np.where(factors == 0, np.inf, factors),
            units=np.ones(len(factors)) if design.standardize else 1 / scaling.units,
            groups=design.term_of_column,
            total_weight=total_weight,
            response_spread=response_spread,
        )
        self.penalty_units = scales.units * scaling.units
        self.space = space = space or response.space()
        self.problem = Problem(
            response=response,
            target=scaling.residual,
            free=scaling.basis,
            columns=scaling.columns,
            operator=penalty.bind(scales),
            space=space,
            reml=reml,
            free_columns=scaling.free,
            strata=[Strata(design, factor) for factor in design.factors],
            fill_variances=self._fill_variances
            if design.gaps and isinstance(space, RowSpace)
            else None,
            tolerance=ROUGH_TOLERANCE if is_rough else THETA_TOLERANCE,
        )
        if design.is_penalized.any():
            self.problem = compressed(self.problem)

    def _fill_variances(
        self, free: np.ndarray, columns: np.ndarray, coef: np.ndarray
    ) -> np.ndarray:
        design, used = self.design, np.concatenate([self.scaling.free, columns])
        assert design.gaps is not None
        dense = np.bincount(used, self.scaling.to_data(free, columns, coef), len(design.names))
        return design.gaps.variances(dense, design.n_rows)

    def unshrunk(self, wanted: np.ndarray | bool = True) -> Problem:
        """For solving at μ = 0, whatever the penalty, among the `wanted` candidates."""
        scales = self._scales._replace(factors=np.where(wanted, self._scales.factors, np.inf))
        return self.problem._replace(operator=Lasso().bind(scales))

    def step(self, point: Point) -> Step:
        order, scaling = point.columns.argsort(), self.scaling
        lags, latent = self.problem.space.lags, point.theta.latent
        selected, llf = point.columns[order], point.llf
        if self.problem.reml and len(scaling.free):
            # log|XᵀH⁻¹X| depends on the basis; lme4 takes the data's own columns.
            llf += float(np.log(np.abs(scaling.free_map.diagonal())).sum())
        return Step(
            lam=point.lam,
            mu=point.mu,
            columns=np.concatenate([scaling.free, selected]),
            coef=scaling.to_data(point.free_coef, selected, point.coef[order]),
            n_selected=len(selected),
            root=self.problem.space.root_in_data_units(point.theta),
            scale=point.scale,
            llf=llf,
            converged=point.converged,
            degenerate=point.degeneracy is not None,
            is_singular=point.theta.is_singular,
            extras=point.theta.values[self.problem.space.n_variances :].copy(),
            inflation=lags.inflation(point.theta.values[-1]) if lags else 1.0,
            row_weights=latent.weights if latent else None,
            nu=latent.nu if latent else None,
            certainty=point.theta.certainty,
        )

    def adapted(self, first_stage: Step) -> "Prepared":
        """The adaptive problem: weights 1/|β| on the penalty's scale, and the zeros excluded."""
        design = self.design
        magnitudes = np.zeros(len(design.names))
        magnitudes[first_stage.columns] = np.abs(first_stage.coef)
        magnitudes *= self.penalty_units * design.is_penalized
        sizes = self.penalty.sizes(magnitudes, design.term_of_column)
        factors = np.where(design.penalty_factor == 0, 0.0, np.inf)
        np.divide(design.penalty_factor, sizes, out=factors, where=sizes > 0)
        adapted = replace(design, penalty_factor=factors)
        return Prepared(adapted, self.penalty, space=self.space)
