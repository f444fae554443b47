"""What a model is to its results."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol, Self

import numpy as np

from penmixed.assembly.recipe import Recipe
from penmixed.covariance.space import CovarianceSpace
from penmixed.design.data import Design
from penmixed.response.base import Response
from penmixed.response.families import response_of


@dataclass(frozen=True, eq=False)
class Specification:
    design: Design
    recipe: Recipe
    reported: np.ndarray  # the fixed columns that results list
    space: CovarianceSpace

    @classmethod
    def of(cls, design: Design, recipe: Recipe, reported: np.ndarray | None = None) -> Self:
        reported = np.arange(len(design.names)) if reported is None else reported
        return cls(design, recipe, reported, response_of(design).space())

    @cached_property
    def response(self) -> Response:
        return response_of(self.design)

    @property
    def names(self) -> list[str]:
        return [self.design.names[j] for j in self.reported.tolist()]

    def restricted_to(self, columns: np.ndarray) -> Self:
        """The model of these columns alone; its results list no others."""
        factors = np.full(len(self.design.names), np.inf)
        factors[columns] = self.design.penalty_factor[columns]
        design = replace(self.design, penalty_factor=factors)
        return replace(self, design=design, reported=np.sort(columns))


class Model(Protocol):
    _spec: Specification

    @classmethod
    def _of(cls, spec: Specification) -> Self: ...
