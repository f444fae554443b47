"""What a fit leaves unknown of the random effects of other rows. Variances are over its `scale`."""

from collections.abc import Iterator

import numpy as np

from penmixed.covariance.marginal import Covariance
from penmixed.design.data import Design
from penmixed.design.step import Step

_BLOCK_CELLS = 2_000_000


class Unknowns:
    """For rows given by factor as their levels (-1: new), and their rows × effects."""

    def __init__(
        self, design: Design, step: Step, random: list[tuple[np.ndarray, np.ndarray]], count: int
    ) -> None:
        self._design = design
        ends = np.cumsum([len(factor.names) for factor in design.factors], dtype=int)
        self._parts = []
        # Factors × rows: the variance before any data, and whether the fit lacks the level.
        self.prior = np.zeros((len(ends), count))
        self.is_new = np.zeros((len(ends), count), dtype=bool)
        roots = np.split(step.root, ends)[:-1]
        for k, (factor, root, (levels, z)) in enumerate(
            zip(design.factors, roots, random, strict=True)
        ):
            self._parts.append((factor, factor.values @ root, levels, z @ root))
            self.prior[k] = np.square(z @ root).sum(axis=1)
            self.is_new[k] = ~np.isin(levels, factor.effect_rows)
            if factor.relation is not None:
                sizes = factor.relation.matrix.diagonal()
                self.prior[k] *= np.where(levels >= 0, sizes[levels], sizes.mean())

    def links(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """In blocks: the rows with a level in the fit, and their covariances with its rows."""
        linked = np.flatnonzero(np.any([part[2] >= 0 for part in self._parts], axis=0))
        width = max(_BLOCK_CELLS // self._design.n_rows, 1)
        for first in range(0, len(linked), width):
            rows = linked[first : first + width]
            links = np.zeros((len(rows), self._design.n_rows))
            for factor, fitted, levels, scaled in self._parts:
                own = levels[rows]
                if factor.relation is None:
                    related = own[:, None] == factor.codes
                else:
                    related = factor.relation.matrix[np.ix_(own, factor.effect_rows)]
                    related *= (own >= 0)[:, None]
                links += related * (scaled[rows] @ fitted.T)
            yield rows, links

    def variances(self, covariance: Covariance) -> np.ndarray:
        """Of each row's random part, given the data and β."""
        if self._design.is_ordinary and len(self._parts) == 1:
            return self._of_one_factor(covariance.weights)
        left = self.prior.sum(axis=0)
        for rows, links in self.links():
            left[rows] -= covariance.squares(links)
        return np.maximum(left, 0.0)

    def _of_one_factor(self, weights: np.ndarray) -> np.ndarray:
        """Its levels are independent, which makes this linear in the rows."""
        [(factor, fitted, levels, scaled)] = self._parts
        # The last one, which -1 picks, has no rows.
        precisions = np.tile(np.eye(fitted.shape[1]), (factor.n_levels + 1, 1, 1))
        for a, column in enumerate(fitted.T * weights):
            np.add.at(precisions[:, a], factor.codes, column[:, None] * fitted)
        return np.einsum("ia,iab,ib->i", scaled, np.linalg.inv(precisions)[levels], scaled)
