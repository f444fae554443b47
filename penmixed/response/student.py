"""A continuous response whose residuals follow Student's t.

A residual is normal given a weight u from Gamma(ν/2, ν/2). The likelihood is the mean-field lower
bound, in which the weights and the random effects are independent given the data.
"""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import special

from penmixed.covariance.marginal import Covariance
from penmixed.covariance.rows import RowSpace
from penmixed.covariance.space import CovarianceSpace
from penmixed.covariance.theta import Latent, Theta
from penmixed.design.step import Step
from penmixed.errors import InputError
from penmixed.response.base import Split
from penmixed.response.gaussian import Exact, Gaussian
from penmixed.response.reading import Observed, Raw

# The likelihood has no bound once a model fits the share ν/(ν + 1) of the rows exactly.
LEAST_NU, MOST_NU = 1.5, 1e6
EXACT_SHARE = LEAST_NU / (LEAST_NU + 1)
_FIRST_NU = 4.0
_SERIES_FROM = 100.0  # past this ν, differences of log Γ lose more digits than their series
_TAME = 10.0  # robust standard deviations
_MIXTURE_NODES = 400


def robust_spread(values: np.ndarray) -> float:
    """The normal standard deviation with this median absolute deviation; more if most are tied."""
    deviations = np.abs(values - np.median(values))
    return float(1.4826 * np.median(deviations) or deviations.mean())


def log_constant(nu: float) -> float:
    """Of the density, over that of the normal."""
    if nu > _SERIES_FROM:
        return -1 / (4 * nu) + 1 / (24 * nu**3) - 1 / (20 * nu**5)
    return math.lgamma((nu + 1) / 2) - math.lgamma(nu / 2) - math.log(nu / 2) / 2


def best_nu(squares: np.ndarray, nu: float) -> float:
    """The ν under which these squared standardised residuals are likeliest: Newton's, in 1/ν."""
    n = len(squares)
    for _ in range(60):
        shares, halves = squares / (nu + squares), np.array([nu + 1, nu]) / 2
        first, second = shares.sum(), shares.dot(shares)
        psi, zeta = special.digamma(halves).tolist(), special.zeta(2, halves).tolist()
        own = 1 / (2 * nu**2) - 1 / (4 * nu**4) if nu > _SERIES_FROM else psi[0] - psi[1] - 1 / nu
        slope = n * own - np.log1p(squares / nu).sum() + (1 + 1 / nu) * first
        bend = n * (zeta[0] - zeta[1]) / 2 + (n - 2 * first + (nu + 1) * second) / nu**2
        curvature = nu * bend + 2 * slope
        change = slope / curvature if curvature < 0 else -math.copysign(math.inf, slope)
        nu, before = min(max(nu / min(max(1 + change, 0.1), 10), LEAST_NU), MOST_NU), nu
        if abs(1 / nu - 1 / before) < 1e-3 / nu:  # the error left is about the square of this
            break
    return nu


def _slopes(u: np.ndarray, nu: float) -> tuple[float, float]:
    """The mean and the variance of the slope of a row's score in its residual."""
    slopes = u * (2 * nu * u / (nu + 1) - 1)
    return max(float(slopes.mean()), (nu + 1) / (nu + 3) / 2), float(slopes.var())


class Student(Gaussian):
    wording = Gaussian.wording._replace(
        loss="mean absolute error",
        degeneracy="The model fits most rows exactly, which leaves no residual scale. Use fewer "
        "columns or random effects, or normal residuals.",
    )
    exact_share = EXACT_SHARE

    @classmethod
    def read(cls, raw: Raw) -> Observed:
        values, counts = np.unique(raw.values, return_counts=True)
        if counts.max() >= EXACT_SHARE * len(raw.values) and len(values) > 1:
            raise InputError(
                f"The response {raw.label!r} is {values[counts.argmax()]:g} in {counts.max():,} of "
                f'{len(raw.values):,} rows, so residuals="student" would call all the others '
                "outliers. Use normal residuals, or glmm for counts or events."
            )
        return super().read(raw)

    @property
    def n_parameters(self) -> int:
        return super().n_parameters + 1

    @cached_property
    def tamed(self) -> np.ndarray:  # type: ignore[override]
        middle, reach = np.median(self.target), _TAME * robust_spread(self.target)
        return self.target.clip(middle - reach, middle + reach)

    @property
    def penalty_scale(self) -> tuple[float, float]:
        return float(self.weights.sum()), robust_spread(self.target)

    def space(self) -> CovarianceSpace:
        return RowSpace(self.design)

    def first_weights(self, residual: np.ndarray) -> Latent:
        """From the median and the MAD, so that no random effect has yet taken an outlier."""
        scaled = (residual - np.median(residual)) * np.sqrt(self.weights)
        squares = np.square(scaled / robust_spread(scaled))
        return Latent((_FIRST_NU + 1) / (_FIRST_NU + squares), _FIRST_NU)

    def given(self, space: CovarianceSpace, fixed: np.ndarray, theta: Theta) -> Exact:
        """The normal problem with the same score, and the information that is observed.

        A row's weight falls as its residual grows, so the score is flatter than the weights say.
        """
        assert theta.latent is not None
        weighted, (u, nu) = super().given(space, fixed, theta), theta.latent
        flatness = _slopes(u, nu)[0]
        noise = weighted.solution.solved / weighted.covariance.weights
        covariance = space.covariance(theta._replace(latent=Latent(flatness * u, nu)))
        residual = weighted.residual + noise * (1 / flatness - 1)
        return Exact(covariance, covariance.solve(residual), residual)

    def excess_noise(self, step: Step, covariance: Covariance) -> float:
        """Huber's (1973) correction for small samples, which counts the random effects too."""
        assert step.row_weights is not None and step.nu is not None
        mean, variance = _slopes(step.row_weights, step.nu)
        used = len(step.columns) / len(self.y) + np.mean(
            covariance.weights * covariance.leverages()
        )
        return float(1 + used * variance / mean**2) ** 2 - 1

    def held_out_loss(self, split: Split) -> Callable[[Step], float]:
        """The absolute error, which an outlier cannot dominate. It is proper for the median."""
        weights = np.sqrt(split.test.weights * self.weights.mean())
        return lambda step: float(np.abs(split.test.y - split.predicted(step)) @ weights)

    def unit_noise(
        self, step: Step, shape: tuple[int, ...], rng: np.random.Generator
    ) -> np.ndarray:
        assert step.nu is not None
        return rng.standard_t(step.nu, shape)

    def normal_noise(
        self, step: Step, noise: np.ndarray, other: np.ndarray, level: float
    ) -> np.ndarray:
        assert step.nu is not None
        # Equally likely values of u, closer together towards zero, where the tail comes from.
        edges = np.linspace(0, 1, _MIXTURE_NODES + 1) ** 3
        u = special.gammaincinv(step.nu / 2, (edges[1:] + edges[:-1]) / 2) * 2 / step.nu
        shares = np.linspace(0, 1, 41)[:, None] ** 2  # of the noise in the whole variance
        spreads, z = np.sqrt(shares / u + 1 - shares), special.ndtri((1 + level) / 2)
        low, high = np.zeros(shares.shape), z * spreads.max(axis=1, keepdims=True)
        for _ in range(60):
            middle = (low + high) / 2
            covered = special.erf(middle / spreads / math.sqrt(2)) @ np.diff(edges) >= level
            low, high = np.where(covered[:, None], [low, middle], [middle, high])
        widening = np.interp(noise / (noise + other), shares[:, 0], (high[:, 0] / z) ** 2)
        return (noise + other) * widening - other

    def facts(self, step: Step) -> dict[str, str]:
        nu = f"ν = {step.nu:.3g}" if step.nu != MOST_NU else "ν at its upper bound"
        return {"Residuals": f"Student's t, {nu}"}
