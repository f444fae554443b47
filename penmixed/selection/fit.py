"""The record of a fit: its steps, and the choice among them."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from penmixed.design.step import Step
from penmixed.selection.cross_validation import Scores
from penmixed.selection.lookahead import Missed


class SlopeEvidence(NamedTuple):
    """By slope that was chosen or nearly so. Gains and prices are in −2 llf."""

    factors: list[int]
    columns: list[int]
    chosen: list[bool]
    deviations: list[float]
    gains: list[float]
    prices: list[float]


@dataclass(frozen=True)
class Fit:
    kind: str  # "path", "given" (values of λ), "subset", "unpenalized", "refit" or "stack"
    steps: list[Step]
    chosen: int = 0
    penalty: str = "none"
    criterion: str = "bic"
    cv: Scores | None = None
    ending: str = "complete"  # as the solver's, or "falling": cut while the criterion fell
    reml: bool = False
    aliased: list[int] = field(default_factory=list)
    first_stage: "Fit | None" = None
    bridged: bool = False  # the path has steps off its grid in μ
    noise_held: bool = False  # σ² slid to zero, so the path was traced again with it held
    n_agq: int = 1
    separating: list[int] = field(default_factory=list)
    options: dict[str, Any] = field(default_factory=dict)  # those of `Settings` not named above
    selected_by: "Fit | None" = None  # for a refit, the fit and the penalty factors behind it
    candidates: np.ndarray | None = None
    missed: Missed | None = None
    weights_held: bool | None = None  # the other steps have the row variances of the chosen one
    clusters: str | None = None  # the factor of cluster-robust errors, or "" for single rows
    slopes: SlopeEvidence | None = None

    @property
    def polygenic_held(self) -> bool:
        """Whether its variance is zero all along: of the two rival paths, BIC tunes only that."""
        return bool(self.options.get("tries_boundary")) and self.criterion == "bic"
