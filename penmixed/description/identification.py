"""Which variance parameters the design cannot identify, in words."""

import numpy as np

from penmixed.covariance.layout import is_nested
from penmixed.covariance.related import RelatedSpace
from penmixed.description.specification import Specification
from penmixed.description.tables import effect_labels
from penmixed.design.data import INTERCEPT
from penmixed.design.levels import constant_within
from penmixed.design.step import Step


def unidentified(spec: Specification, unpenalized: np.ndarray) -> list[str]:
    found, ridges = [], spec.space.ridges
    if ridges.noise is not None:
        found.append(
            "The residual variance σ² is not identified: this design cannot tell it from "
            f"{_parameters(spec, ridges.noise[None])}, as when each group has no more rows than "
            "random effects. The fixed effects and the likelihood hold. σ² is set near the middle "
            "of its possible range, so do not interpret λ, the variances or the random effects. "
            "Use fewer random effects, such as the intercept alone."
        )
    if len(ridges.flat):
        found.append(
            f"Some variance parameters are not identified: {_parameters(spec, ridges.flat)} can "
            "change without changing the fit. The fixed effects and the likelihood hold. Remove a "
            "random term that repeats another, or a random slope that is constant within groups."
        )
    design = spec.design
    lags = spec.space.lags
    if (
        design.series
        and lags
        and len(lags.powers) == 1
        and np.bincount(design.series.codes).max() == 2
    ):
        for factor in design.factors:
            same = is_nested(factor.codes, design.series.codes) and is_nested(
                design.series.codes, factor.codes
            )
            if same and INTERCEPT in factor.names and factor.relation is None:
                found.append(
                    "The autocorrelation φ is not identified: with two rows per series, it cannot "
                    f"be told from var(Intercept | {factor.name}). The fixed effects hold. Drop "
                    "one."
                )
    for k, factor in enumerate(design.factors):
        if len(unpenalized) >= factor.n_levels:
            level = constant_within(design, unpenalized)
            coarser = [j > -1 and is_nested(factor.codes, design.factors[j].codes) for j in level]
            between = np.count_nonzero((level == k) | coarser | (design.spread[unpenalized] == 0))
            if between >= factor.n_levels and INTERCEPT in factor.names:
                found.append(
                    f"The variance of Intercept | {factor.name} is not identified: unpenalised "
                    f"columns already fit the means of its {factor.n_levels:,} groups. Remove "
                    "either those columns or the random intercept."
                )
    return found


def runaway_relatives(spec: Specification, step: Step) -> list[str]:
    if not isinstance(space := spec.space, RelatedSpace):
        return []
    return [
        f"The variance of {name!r} is held at its upper bound, and is no estimate. With rare "
        "events and about one row per individual, the approximate likelihood favours a large one, "
        "whatever the truth is. Coefficients and tests are rough. Compare them with a random "
        "intercept for each family in place of `relmat`."
        for name in space.at_ceiling(space.theta_of(step))
    ]


def _parameters(spec: Specification, directions: np.ndarray) -> str:
    """The entries of Ψ, in the data's units, that change along any of the directions."""
    space, (parameter, row, column) = spec.space, spec.space.entries.T
    labels = [(f.name, name) for f in spec.design.factors for name in effect_labels(f)]
    sizes = np.linalg.norm(space.to_data, axis=1)
    moves = np.zeros((len(labels), len(labels)), dtype=bool)
    for direction in directions:
        psi = np.zeros(moves.shape)
        psi[row, column] = direction[parameter]
        change = np.abs(space.to_data @ psi @ space.to_data.T) / np.outer(sizes, sizes)
        moves |= change > 1e-6 * change.max()
    names = [
        f"var({labels[a][1]} | {labels[a][0]})"
        if a == b
        else f"cov({labels[b][1]}, {labels[a][1]} | {labels[a][0]})"
        for a, b in np.argwhere(np.tril(moves))
    ]
    more = f" and {len(names) - 6} more" if len(names) > 6 else ""
    return ", ".join(names[:6]) + more
