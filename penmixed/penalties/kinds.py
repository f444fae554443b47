"""The penalties P(β; μ) in the β-step min ½ rᵀH⁻¹r + P(β; μ).

Below, tₖ = |βₖ|·sₖ, where sₖ is the column's standard deviation (1 without `standardize`), and
fₖ is its penalty factor.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from penmixed.errors import InputError, require_between, require_choice
from penmixed.penalties.operators import GroupOperator, Operator, SeparableOperator


class PenaltyScales(NamedTuple):
    """What a penalty needs to know about the standardised columns."""

    factors: np.ndarray  # fₖ; infinite for the columns that are not candidates
    units: np.ndarray  # tₖ = unit · |standardised coefficient|
    groups: np.ndarray
    total_weight: float
    response_spread: float


@dataclass(frozen=True)
class Penalty(ABC):
    name: ClassVar[str]

    @abstractmethod
    def bind(self, scales: PenaltyScales) -> Operator: ...

    def sizes(self, magnitudes: np.ndarray, groups: np.ndarray) -> np.ndarray:
        """For each column, the size of a first-stage estimate that an adaptive fit divides by."""
        return magnitudes

    def __str__(self) -> str:
        constants = ", ".join(f"{key}={value:g}" for key, value in vars(self).items())
        return f"{self.name}({constants})" if constants else self.name


@dataclass(frozen=True)
class Lasso(Penalty):
    """P = μ Σ fₖtₖ."""

    name = "lasso"

    def bind(self, scales: PenaltyScales) -> Operator:
        return SeparableOperator(scales.factors * scales.units, scales.units, [(1, 0, math.inf)])


@dataclass(frozen=True, kw_only=True)
class ElasticNet(Penalty):
    """The elastic net, P = μ Σ fₖ (α tₖ + (1 − α) tₖ² / (2 sd(y))).

    Dividing by the response's standard deviation makes the fit independent of its unit.

    Parameters
    ----------
    l1_ratio : float
        α, above 0 and at most 1. Smaller values let correlated columns enter together.

    Examples
    --------
    >>> model = pm.lmm("y ~ . + (1 | group)", pm.datasets.simulate("H2", seed=0))
    >>> model.fit(penalty=pm.ElasticNet(l1_ratio=0.9)).selected[:4]
    ['x2', 'x3', 'x4', 'x5']
    """

    l1_ratio: float = 0.5
    name = "elasticnet"

    def __post_init__(self) -> None:
        if self.l1_ratio != 1:
            require_between("l1_ratio", self.l1_ratio, 0, 1)

    def bind(self, scales: PenaltyScales) -> Operator:
        if self.l1_ratio == 1:
            return Lasso().bind(scales)
        weights = scales.factors * scales.units
        ridge = weights * scales.units * (1 - self.l1_ratio) / scales.response_spread
        return SeparableOperator(weights * self.l1_ratio, ridge, [(1, 1, math.inf)], ridge=True)


@dataclass(frozen=True, kw_only=True)
class MCP(Penalty):
    """The minimax concave penalty: its slope in tₖ is max(μfₖ − n tₖ/γ, 0).

    Parameters
    ----------
    gamma : float
        γ, above 1. Smaller values stop shrinking sooner; the limit ∞ is the lasso.

    Examples
    --------
    >>> model = pm.lmm("y ~ . + (1 | group)", pm.datasets.simulate("H2", seed=0))
    >>> model.fit(penalty=pm.MCP(gamma=3), criterion="ebic").selected
    ['x2', 'x3', 'x4', 'x5']
    """

    gamma: float = 3.0
    name = "mcp"

    def __post_init__(self) -> None:
        require_between("MCP's gamma", self.gamma, 1, math.inf)

    def bind(self, scales: PenaltyScales) -> Operator:
        return _concave(scales, [(1, -1 / self.gamma, self.gamma), (0, 0, math.inf)])


@dataclass(frozen=True, kw_only=True)
class SCAD(Penalty):
    """Smoothly clipped absolute deviation: the slope is min(μfₖ, max(γμfₖ − n tₖ, 0)/(γ − 1)).

    Parameters
    ----------
    gamma : float
        γ, above 2. Smaller values stop shrinking sooner; the limit ∞ is the lasso.

    Examples
    --------
    >>> model = pm.lmm("y ~ . + (1 | group)", pm.datasets.simulate("H2", seed=0))
    >>> model.fit(penalty=pm.SCAD(gamma=3.7), criterion="ebic").selected
    ['x2', 'x3', 'x4', 'x5']
    """

    gamma: float = 3.7
    name = "scad"

    def __post_init__(self) -> None:
        require_between("SCAD's gamma", self.gamma, 2, math.inf)

    def bind(self, scales: PenaltyScales) -> Operator:
        gamma = self.gamma
        bend = (gamma / (gamma - 1), -1 / (gamma - 1), gamma)
        return _concave(scales, [(1, 0, 1), bend, (0, 0, math.inf)])


def _concave(scales: PenaltyScales, pieces: list[tuple[float, float, float]]) -> Operator:
    curvatures = scales.total_weight * scales.units**2
    return SeparableOperator(scales.factors * scales.units, curvatures, pieces)


@dataclass(frozen=True)
class GroupLasso(Penalty):
    """P = μ Σ √(columns in the term) · ‖(fₖtₖ) of the term‖₂."""

    name = "group"

    def bind(self, scales: PenaltyScales) -> Operator:
        counts = np.bincount(scales.groups, np.isfinite(scales.factors))[scales.groups]
        if counts.max(initial=0) <= 1:
            return Lasso().bind(scales)
        weights = scales.factors * scales.units * np.sqrt(np.maximum(counts, 1))
        return GroupOperator(weights, scales.groups, counts == 1)

    def sizes(self, magnitudes: np.ndarray, groups: np.ndarray) -> np.ndarray:
        return np.sqrt(np.bincount(groups, magnitudes**2))[groups]


PENALTIES: dict[str, type[Penalty]] = {
    kind.name: kind for kind in (Lasso, ElasticNet, SCAD, MCP, GroupLasso)
}


def as_penalty(penalty: Any) -> Penalty:
    if isinstance(penalty, Penalty):
        return penalty
    if isinstance(penalty, type):
        raise InputError(f"Pass an instance as the penalty: penalty={penalty.__name__}().")
    require_choice("penalty", penalty, list(PENALTIES))
    return PENALTIES[penalty]()
