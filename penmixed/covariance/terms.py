"""A model's random terms: the columns of Z, their layout, and the parameters of Ψ."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from penmixed.covariance import kernels
from penmixed.covariance.lags import Lags
from penmixed.covariance.layout import Grouping, elimination_order, make_layout
from penmixed.covariance.serial import Whitening
from penmixed.covariance.structures import Diagonal, Unstructured, make_structure
from penmixed.covariance.theta import Extra, Latent, Theta
from penmixed.design.data import RandomFactor
from penmixed.design.step import Step
from penmixed.errors import InputError

# An effect with a smaller share outside the span of the earlier ones is theirs, up to rounding.
_DEPENDENT = 1e-12
_SAME_HEIGHT = 0.2


class _Term(NamedTuple):
    structure: Diagonal
    columns: slice
    parameters: slice


class RandomTerms:
    """Works on conditioned columns of Z in elimination order; `to_data` maps effects back."""

    # For one scalar effect: values of zᵀWz, and the numbers of such groups that have no rows.
    ghosts: tuple[np.ndarray, np.ndarray] | None = None
    _rank: int | None = None
    is_plain = True  # nothing but weights and ordinary random terms
    block_cells = 16_000  # columns are passed over in blocks of this size, which stay in the cache
    lags: Lags | None = None  # with them, the last parameter is the residuals' autocorrelation
    whitening: Whitening | None = None  # already applied to Z

    def __init__(
        self,
        factors: Sequence[RandomFactor],
        weights: np.ndarray,
        extras: Sequence[Extra] = (),
        precision: float | None = None,
    ) -> None:
        """`precision` is a row's typical weight, for a family that has no σ² to estimate."""
        self.extras, self._precision = extras, precision
        groupings = [Grouping(f.name, f.codes, f.n_levels, len(f.names)) for f in factors]
        self.order, n_chain = elimination_order(groupings)
        self.layout = make_layout([groupings[k] for k in self.order], n_chain, len(weights))
        self.weights, self.n_rows = weights, len(weights)
        self.logdet_weights = float(np.log(weights).sum())
        self.n_effects = len(self.layout.columns)

        starts = np.cumsum([0] + [g.width for g in groupings])
        self.z = np.empty((len(weights), starts[-1]))
        self.to_data = np.zeros((starts[-1], starts[-1]))
        self._terms: list[_Term] = []
        self.spans: dict[int, tuple[np.ndarray, np.ndarray]] = {}  # by factor: columns, parameters
        entries: list[tuple[int, int, int]] = []
        column = parameter = 0
        for k in self.order:
            first = column, parameter
            for name, span in factors[k].term_spans():
                values = factors[k].values[:, span]
                structure = make_structure(name, values.shape[1])
                _require_independent(factors[k], span, structure)
                conditioner = structure.conditioner(values * np.sqrt(weights)[:, None])
                columns = slice(column, column + structure.size)
                self.z[:, columns] = values @ conditioner
                self.to_data[starts[k] + span.start : starts[k] + span.stop, columns] = conditioner
                entries += [
                    (parameter + structure.pattern[a, b], column + a, column + b)
                    for a, b in np.argwhere(structure.pattern >= 0)
                ]
                parameters = slice(parameter, parameter + structure.n_parameters)
                self._terms.append(_Term(structure, columns, parameters))
                column, parameter = columns.stop, parameters.stop
            self.spans[k] = np.arange(first[0], column), np.arange(first[1], parameter)
        self.n_variances, self.n_parameters = parameter, parameter + len(extras)
        # One row for each entry of Ψ that is not structurally zero: parameter, row, column.
        self.entries = np.array(entries, dtype=np.int64).reshape(-1, 3)
        # Rows per group for a variance, else zero: a group's mean has variance 1 + reach · θ.
        self.reach = np.zeros(self.n_parameters)
        by_column = np.repeat(len(weights) / self.layout.blocks[:, 1], self.layout.blocks[:, 3])
        variances = self.entries[self.entries[:, 1] == self.entries[:, 2]]
        self.n_groups = np.zeros(self.n_parameters)
        self.n_groups[variances[:, 0]] = len(weights) / by_column[variances[:, 1]]
        self.reach[variances[:, 0]] = by_column[variances[:, 1]] * (precision or 1.0)
        # The parameters whose effects use up degrees of freedom.
        self.absorbing = 1.0 * (np.arange(self.n_parameters) < self.n_variances)

    def project(self, values: np.ndarray) -> Theta:
        """The valid parameters nearest to `values`."""
        if len(self._terms) == 1 and not self.extras:
            return Theta(*self._terms[0].structure.project(values))
        width = self.z.shape[1]
        theta = Theta(np.empty_like(values), np.zeros((width, width)), np.empty(width))
        for structure, columns, parameters in self._terms:
            theta.values[parameters], theta.axes[columns, columns], theta.variances[columns] = (
                structure.project(values[parameters])
            )
        for k, extra in enumerate(self.extras, self.n_variances):
            theta.values[k] = min(max(values[k], extra.low), extra.high)
        return theta

    def frame(
        self, theta: Theta, gradient: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The terms' local coordinates side by side; see `Diagonal.frame`."""
        if len(self._terms) == 1 and not self.extras:
            return self._terms[0].structure.frame(*theta[:3], gradient)
        count = self.n_parameters
        basis, wall, room = np.zeros((count, count)), np.empty(count, np.int64), np.empty(count)
        for structure, columns, parameters in self._terms:
            basis[parameters, parameters], wall[parameters], room[parameters] = structure.frame(
                theta.values[parameters],
                theta.axes[columns, columns],
                theta.variances[columns],
                gradient[parameters],
            )
            wall[parameters] += parameters.start
        for k, extra in enumerate(self.extras, self.n_variances):
            wall[k], (basis[k, k], room[k]) = k, extra.frame(theta.values[k])
        return basis, wall, room

    def heights(self, theta: Theta) -> np.ndarray:
        """By variance, the log of the factor by which H⁻¹ discounts the columns at its level."""
        return np.log1p(self.reach * theta.values)

    def is_near(self, one: Theta, other: Theta) -> bool:
        """Whether the two would rank the columns alike."""
        return bool((np.abs(self.heights(one) - self.heights(other)) < _SAME_HEIGHT).all())

    def start(self) -> Theta:
        """Every effect about as variable as the noise."""
        return self._from_matrix(np.eye(self.z.shape[1]), [extra.start for extra in self.extras])

    def root_in_data_units(self, theta: Theta) -> np.ndarray:
        """A matrix Λ with Ψ = σ²ΛΛᵀ, its rows in the order of the model's random columns."""
        return self.to_data @ (theta.axes * np.sqrt(theta.variances))

    def theta_of(self, step: Step) -> Theta:
        conditioned = np.linalg.solve(self.to_data, step.root)
        theta = self._from_matrix(conditioned @ conditioned.T, step.extras[: len(self.extras)])
        latent = (
            None
            if step.nu is None or step.row_weights is None
            else Latent(step.row_weights, step.nu)
        )
        return theta._replace(latent=latent, certainty=step.certainty)

    def _from_matrix(self, psi: np.ndarray, extras: Sequence[float] | np.ndarray) -> Theta:
        values = np.concatenate([np.zeros(self.n_variances), extras])
        values[self.entries[:, 0]] = psi[self.entries[:, 1], self.entries[:, 2]]
        return self.project(values)

    def sum_by_effect(self, columns: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        """ZᵀWX for the rows of `columns`: with XᵀWX, all that `Covariance.gram` needs of them."""
        out, (cell, effects, *_) = np.zeros((len(columns), self.n_effects)), self.layout
        weights = self.weights if weights is None else weights
        kernels.sum_by_effect(cell, effects, self.z, weights, columns, out)
        return np.ascontiguousarray(out.T)

    @cached_property
    def effects_by_row(self) -> np.ndarray:
        return self.layout.effects[self.layout.cell]

    @cached_property
    def slots_by_row(self) -> np.ndarray:
        return np.ascontiguousarray(self.layout.slots[self.layout.cell].T, dtype=np.int64)

    def workspace(self, weights: np.ndarray) -> kernels.Workspace:
        z, layout, n_dense = self.z, self.layout, self.n_effects - self.layout.n_sparse
        square = z.shape[1], z.shape[1]
        factor = np.zeros(len(layout.rows) + n_dense * (n_dense - 1))
        own = np.empty(square), np.empty(square), np.empty(z.shape), factor
        return kernels.Workspace(*layout, packed(z), packed(weights), self.entries, *own)

    def directions(self, work: kernels.Workspace, spherical: np.ndarray) -> np.ndarray:
        (n, width), count = self.z.shape, self.n_parameters
        v, sums = np.zeros((n, count)), np.zeros((self.n_effects, count))
        kernels.directions(work, spherical, np.empty(width), v, sums)
        return v

    def rank_bound(self) -> int:
        """An upper bound on the rank of Z."""
        if self._rank is not None:
            return self._rank
        total = 0
        for first, _, column, width in self.layout.blocks:
            levels = (self.layout.effects[self.layout.cell, column] - first) // width
            total += int(np.minimum(np.bincount(levels), width).sum())
        return min(total, len(self.z))


def packed(array: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(array, np.float64)


def _require_independent(factor: RandomFactor, span: slice, structure: Diagonal) -> None:
    values = factor.values[:, span]
    sizes = np.sqrt(np.einsum("ij,ij->j", values, values))
    new = sizes
    if isinstance(structure, Unstructured):
        new = np.zeros(len(sizes))
        new[: len(values)] = np.abs(np.diagonal(np.linalg.qr(values, mode="r")))
    for name, size, own in zip(factor.names[span], sizes, new, strict=True):
        if not own > _DEPENDENT * size:
            problem = "is determined by the term's other effects" if size else "is always zero"
            raise InputError(
                f"The random effect {name!r} of {factor.name!r} {problem} in the rows used, so "
                "its variance cannot be estimated. Remove it from the random term."
            )
