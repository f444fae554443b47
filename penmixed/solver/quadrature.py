"""Adaptive Gauss–Hermite quadrature, for an unpenalised fit with one scalar random effect."""

import numpy as np

from penmixed.design.data import Design
from penmixed.design.scaling import Scaling
from penmixed.design.step import Step
from penmixed.errors import InputError
from penmixed.response.families import response_of
from penmixed.response.likelihood import Likelihood

_DIFFERENCE = 1e-5  # for the slopes in τ and α, both of which are of order one
_FLAT = 1e-3  # a slope below this, in standard errors, counts as converged
_SINGULAR = 1e-4  # lme4's threshold


class Quadrature:
    """The parameters are the coefficients of an orthonormal basis, the deviation τ, and any α."""

    def __init__(self, design: Design, columns: np.ndarray, n_nodes: int) -> None:
        likelihood = response_of(design)
        assert isinstance(likelihood, Likelihood)
        if design.has_baseline:
            raise InputError("n_agq above 1 is not offered for an ordinal or Cox response.")
        if not design.is_ordinary:
            raise InputError("n_agq above 1 needs independent groups, which `relmat` relates.")
        if [len(factor.names) for factor in design.factors] != [1]:
            raise InputError("n_agq above 1 needs a model with one scalar random effect.")
        self._likelihood, self.scaling = likelihood, Scaling(design.restricted_to(columns))
        self._codes, z = design.factors[0].codes, design.factors[0].values[:, 0]
        self._unit = np.sqrt(np.mean(z**2))
        self._z, self._k = z / self._unit, len(self.scaling.free)
        self._nodes, weights = np.polynomial.hermite_e.hermegauss(n_nodes)
        self._log_weights = np.log(weights / np.sqrt(2 * np.pi)) + self._nodes**2 / 2
        self._modes = np.zeros(design.factors[0].n_levels)

    def parameters_of(self, step: Step) -> np.ndarray:
        design = self.scaling.design
        fixed = design.linear_predictor(step.columns, step.coef) - design.offset
        return np.concatenate(
            [self.scaling.basis @ fixed / len(fixed), step.root[0] * self._unit, step.extras]
        )

    def _sums(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self._codes, values)

    def _llf(self, parameters: np.ndarray) -> tuple[float, np.ndarray]:
        """With its slope in the fixed part of each row, the nodes' movement included."""
        likelihood, codes, k = self._likelihood, self._codes, self._k
        fixed, extras = likelihood.offset + parameters[:k] @ self.scaling.basis, parameters[k + 1 :]
        a, u = parameters[k] * self._z, self._modes
        for _ in range(200):
            terms = likelihood.terms(fixed + a * u[codes], extras)
            precision = 1 + self._sums(terms.weights * a * a)
            step = (self._sums(terms.slope * a) - u) / precision
            if np.abs(step * np.sqrt(precision)).max() < 1e-10:
                break
            u = u + step / (1 + np.abs(step * parameters[k]))
        self._modes, spread = u, precision**-0.5
        points = u + spread * self._nodes[:, None]
        at = [likelihood.terms(fixed + a * point[codes], extras) for point in points]
        logs = (
            np.array([self._sums(each.value) for each in at])
            - points**2 / 2
            + self._log_weights[:, None]
        )
        totals = np.logaddexp.reduce(logs, axis=0)
        shares = np.exp(logs - totals)
        pulls = shares * (np.array([self._sums(each.slope * a) for each in at]) - points)
        of_mode = -terms.weights * a / precision[codes]
        of_precision = terms.bend * a * a + self._sums(terms.bend * a**3)[codes] * of_mode
        score = sum(share[codes] * each.slope for share, each in zip(shares, at, strict=True))
        score += pulls.sum(axis=0)[codes] * of_mode
        score -= ((1 + spread * (self._nodes @ pulls)) / (2 * precision))[codes] * of_precision
        return likelihood.constant + float(np.sum(totals + np.log(spread))), score

    def objective(self, parameters: np.ndarray) -> tuple[float, np.ndarray]:
        """−llf and its gradient; by differences for τ and α."""
        llf, score = self._llf(parameters)
        gradient = np.concatenate([self.scaling.basis @ score, np.zeros(len(parameters) - self._k)])
        for j in range(self._k, len(parameters)):
            up, down = parameters.copy(), parameters.copy()
            up[j] += _DIFFERENCE
            down[j] = down[j] - _DIFFERENCE if j == self._k else max(down[j] - _DIFFERENCE, 0.0)
            gradient[j] = (self._llf(up)[0] - self._llf(down)[0]) / (up[j] - down[j])
        return -llf, -gradient

    def improved(self, laplace: Step) -> Step:
        from scipy.optimize import minimize

        start, k = self.parameters_of(laplace), self._k
        start[k] = max(abs(start[k]), 0.1)
        bounds = [(None, None)] * k + [(0.0, None)] * (len(start) - k)
        options = {"ftol": 1e-15, "gtol": 1e-7, "maxiter": 2000}
        found = minimize(
            self.objective, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options
        )
        inward = np.where(
            (found.x > 0) | (np.arange(len(start)) < k), found.jac, np.minimum(found.jac, 0)
        )
        size = np.sqrt(len(self._z) * max(self._likelihood.typical_weight, 1.0))
        return laplace._replace(
            columns=self.scaling.free,
            coef=self.scaling.free_map @ found.x[:k],
            root=np.array([[found.x[k] / self._unit]]),
            extras=found.x[k + 1 :],
            llf=-float(found.fun),
            converged=bool(np.abs(inward).max() < _FLAT * size),
            is_singular=bool(found.x[k] < _SINGULAR),
        )
