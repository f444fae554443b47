"""The covariances H(θ) = W⁻¹ + ZΨ(θ)Zᵀ that a model's random terms span."""

import copy
import math
from functools import cached_property
from typing import Self

import numpy as np

from penmixed.covariance.layout import Grouping, make_layout
from penmixed.covariance.marginal import Covariance, SerialCovariance
from penmixed.covariance.ridges import Ridges
from penmixed.covariance.serial import Whitening
from penmixed.covariance.terms import RandomTerms
from penmixed.covariance.theta import Theta


class CovarianceSpace(RandomTerms):
    noise_held = False

    def covariance(self, theta: Theta) -> Covariance:
        if self.lags is None:
            return Covariance(self, theta)
        return SerialCovariance(self, theta, lambda by: self.whitened(by).covariance(theta))

    def weighted(
        self, theta: Theta, weights: np.ndarray, near: Covariance | None = None
    ) -> Covariance:
        """With these weights in place of its own, as Laplace's approximation needs it.

        A costly covariance borrows the factorisation of one that is `near` it.
        """
        return Covariance(self, theta, weights)

    def standing_in(
        self, z: np.ndarray, cell: np.ndarray, ghosts: tuple[np.ndarray, np.ndarray] | None
    ) -> Self:
        """The same parameters, on other rows with the same likelihood."""
        other = copy.copy(self)
        other.ridges, other.z, other.weights = self.ridges, z, np.ones(len(z))
        other.layout, other._rank = (
            self.layout._replace(cell=cell.view(np.uint64)),
            self.rank_bound(),
        )
        if ghosts is not None:
            other.layout = make_layout([Grouping("", cell, int(cell.max()) + 1, 1)], 1, len(z))
            other.n_effects, other.ghosts = len(other.layout.columns), ghosts
        return other

    def whitened(self, whitening: Whitening) -> Self:
        """The space of TH Tᵀ, whose residuals are independent."""
        white = copy.copy(self)
        white.z, white.weights = whitening.down(self.z), whitening.ones
        white.logdet_weights, white.lags, white.whitening = 0.0, None, whitening
        return white

    def images(self, x: np.ndarray) -> np.ndarray:
        """The columns (∂H/∂θₖ)x, then W⁻¹x; H is their sum with the coefficients θ and 1."""
        work, scaled = self.workspace(self.weights), x / self.weights
        work.dual_root[:] = np.eye(self.z.shape[1])
        v = self.directions(work, self.sum_by_effect(scaled[None]).ravel())
        return np.column_stack([v[:, : self.n_variances], scaled])

    def _probed_gram(self) -> np.ndarray:
        """A relation among matrices that holds on a few vectors in general position holds."""
        # A probe shows one direction of Ψ in each group, so a few groups need several.
        needed = max((math.ceil(q / levels) for _, levels, _, q in self.layout.blocks), default=0)
        probes = np.random.default_rng(0).standard_normal((needed + 1, len(self.z)))
        return np.sum([images.T.dot(images) for images in map(self.images, probes)], axis=0)

    @cached_property
    def ridges(self) -> Ridges:
        gram = self._probed_gram()
        if self._precision is not None or self.extras:
            gram[-1, :-1] = gram[:-1, -1] = 0.0  # σ² is fixed, or its matrix is not W⁻¹ alone
        found = Ridges.exact(gram)
        return found._replace(flat=np.pad(found.flat, ((0, 0), (0, len(self.extras)))))

    def holding_noise(self) -> Self:
        """For a σ² that is so weakly identified that it slides to zero."""
        held = copy.copy(self)
        held.ridges, held.noise_held = Ridges.nearest(self._probed_gram()), True
        return held

    def centered(self, theta: Theta) -> Theta:
        """The same H up to a factor, with σ² in the middle of the range that this leaves it."""
        if self.ridges.noise is None:
            return theta
        values = self.ridges.center(theta.values, lambda v: self.project(v).values)
        return self.project(values)._replace(latent=theta.latent, certainty=theta.certainty)
