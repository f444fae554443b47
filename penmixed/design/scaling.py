"""The coordinates that a design is solved in, and the way back to the data's units."""

import numpy as np
from scipy.linalg import qr, solve_triangular

from penmixed.columns.base import Columns
from penmixed.design.data import INTERCEPT, Design
from penmixed.errors import InputError, listing

# lme4's tolerance for an aliased column.
_ALIASED = 1e-7
# In standard deviations. Beyond it, products of uncentred columns lose the columns' differences.
_MAX_UNCENTERED_MEAN = 100_000


class IllPosedError(InputError):
    """The columns leave no residual, or cannot be told apart in double precision."""


class Scaling:
    """An orthonormal basis of the unpenalised columns, and the other columns scaled.

    `residual` is what the basis leaves of a `target` that is to be fitted by least squares. The
    basis is fitted to `tamed`, if given: a copy whose outliers cannot drown the other rows' digits.
    """

    def __init__(
        self, design: Design, target: np.ndarray | None = None, tamed: np.ndarray | None = None
    ) -> None:
        self.design = design
        factors = design.penalty_factor
        constant = design.spread == 0
        self.units = np.where(constant, np.abs(design.center), design.spread)
        self.units[self.units == 0] = 1.0
        free = np.flatnonzero(factors == 0)
        # Constant columns go first, so that aliasing never removes the intercept.
        free = free[np.argsort(~constant[free], kind="stable")]
        self._has_intercept = bool(len(free) and constant[free[0]] and design.center[free[0]])
        self._has_intercept &= not design.has_baseline
        self.basis, triangle, self.free = self._orthonormalize(free)
        self.aliased = np.setdiff1d(free, self.free)
        self.columns = self._find_centering(self.basis, triangle)

        if target is None:
            self._least_squares, self.residual = np.zeros(len(self.free)), np.zeros(design.n_rows)
            return
        self._least_squares = self.basis @ (target if tamed is None else tamed) / design.n_rows
        self.residual = target - self._least_squares @ self.basis
        self._require_residual(self.residual, target)

    def _uncentered(self, which: np.ndarray) -> np.ndarray:
        design = self.design
        return design.x[which] + (design.center[which] / self.units[which])[:, None]

    def _orthonormalize(self, free: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        n = self.design.n_rows
        while len(free):
            is_centered = self._has_intercept or self.design.has_baseline
            columns = self.design.x[free] if is_centered else self._uncentered(free)
            if self._has_intercept:
                columns[0] = np.sign(self.design.center[free[0]])
            basis, triangle = qr(columns.T, mode="economic", overwrite_a=True, check_finite=False)
            independent = np.ones(len(free), dtype=bool)
            independent[: len(triangle)] = np.abs(triangle.diagonal()) > _ALIASED * np.sqrt(n)
            if not independent.all():
                free = free[independent]
            elif len(free) < n:
                basis *= np.sqrt(n)
                return np.ascontiguousarray(basis.T), triangle / np.sqrt(n), free
            else:
                raise InputError(
                    f"The {len(free):,} unpenalised columns fit the {n:,} rows exactly. Penalise "
                    "more of them, or use fewer columns."
                )
        return np.empty((0, n)), np.empty((0, 0)), free

    def _find_centering(self, basis: np.ndarray, triangle: np.ndarray) -> Columns:
        """The solver's columns: centred whenever the unpenalised ones can absorb the means."""
        design, free = self.design, self.free
        # free_map takes the basis coefficients to those of the data's columns.
        self.free_map = np.empty((0, 0))
        if len(free):
            self.free_map = solve_triangular(triangle, np.eye(len(free))) / self.units[free, None]
        one, self._is_centered = basis.mean(axis=1), True
        if design.has_baseline:  # it absorbs the means, and is found afresh for each step
            self._one = np.zeros(len(free))
            return design.x
        if not self._has_intercept and np.abs(one @ basis - 1).max() > 1e-9:
            self._one, self._is_centered = np.zeros(len(free)), False
            return self.columns_for(design.is_penalized)
        self._one = self.free_map @ one
        if self._has_intercept:
            self._one = np.eye(1, len(free))[0] / design.center[free[0]]
            self.free_map[0] -= design.center[free[1:]] @ self.free_map[1:] * self._one[0]
        return design.x

    def columns_for(self, penalized: np.ndarray) -> Columns:
        """All columns, one per row, scaled and as far as possible centred."""
        design = self.design
        if self._is_centered or not penalized.any():
            return design.x
        flat = np.abs(design.center) > _MAX_UNCENTERED_MEAN * self.units
        if names := [design.names[j] for j in np.flatnonzero(flat & penalized)]:
            raise IllPosedError(
                f"The mean of {listing(names)} is over {_MAX_UNCENTERED_MEAN:,} times its "
                "spread, which needs an unpenalised intercept. Add one, or centre the column."
            )
        return design.x.shifted(design.center / self.units)

    def absorbed_means(self, position: int) -> np.ndarray | None:
        """How much of the free column at this position centring took from each scaled column."""
        share = self._one[position]
        return share * self.design.center / self.units if abs(share) > 1e-12 else None

    def _require_residual(self, response: np.ndarray, target: np.ndarray) -> None:
        size = np.abs(response).max()
        if size > 1e-11 * np.ptp(target) + 1e-14 * np.abs(target).max():
            return
        names = [self.design.names[j] for j in self.free]
        names = [name for name in names if name != INTERCEPT] or names
        culprits = f"unpenalised columns ({listing(names)})" if names else "offset alone"
        raise IllPosedError(
            f"The response is fitted exactly by the {culprits}, so there is no residual variance. "
            "Remove whatever restates the response."
        )

    def to_data(self, free_coef: np.ndarray, selected: np.ndarray, coef: np.ndarray) -> np.ndarray:
        """The coefficients of the `free` columns, then of the `selected`, in the data's units."""
        coef = coef / self.units[selected]
        free_coef = self.free_map.dot(free_coef + self._least_squares)
        free_coef -= self._one * self.design.center[selected].dot(coef)
        return np.concatenate([free_coef, coef])

    def uncentered(self, coef: np.ndarray) -> np.ndarray:
        """From coefficients of all the solver's columns to the data's units and origins."""
        coef = coef / self.units
        coef[self.free] -= self._one * self.design.center.dot(coef)
        return coef
