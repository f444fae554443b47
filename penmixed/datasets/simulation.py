"""The simulation designs of Schelldorfer, Bühlmann and van de Geer (2011)."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from penmixed.design.data import INTERCEPT
from penmixed.errors import InputError, require_between, require_choice, require_count

_BASE: dict[str, Any] = {
    "n_groups": 25,
    "group_size": 6,
    "p": 10,
    "beta": (1, 2, 4, 3, 3),
    "cov_re": 0.56,
    "q": 1,
    "scale": 0.25,
    "rho": 0.2,
}
_PREDICTION = {"q": 3, "beta": (1, 1.5, 1.2, 1, 2), "scale": 1.0, "cov_re": 1.0}
_DESIGNS: dict[str, dict[str, Any]] = {
    "H1": {"p": 300, "q": 2},
    "H2": {"n_groups": 30, "p": 500},
    "H3": {"n_groups": 30, "p": 1000, "q": 3},
    "H4": {"p": 300, "q": 3, "cov_re": (3, 3, 2)},
    "L1": {"q": 3},
    "L2": {"n_groups": 30, "p": 15, "q": 3, "cov_re": ((5, 2, 0.5), (2, 2, 1), (0.5, 1, 1))},
    "P1": _PREDICTION,
    "P2": _PREDICTION | {"p": 100},
    "P3": _PREDICTION | {"p": 500},
}


def simulate(
    name: str | None = None,
    *,
    seed: int | np.random.Generator | None = None,
    n_groups: int | None = None,
    group_size: int | Sequence[int] | None = None,
    p: int | None = None,
    beta: Sequence[float] | None = None,
    q: int | None = None,
    cov_re: Any = None,
    scale: float | None = None,
    rho: float | None = None,
) -> pd.DataFrame:
    """Draw grouped data with the columns y, group, x2, ..., xp. Column 1 is the intercept.

    Parameters
    ----------
    name : str, optional
        "H1", "H2", "H3", "H4", "L1", "L2", "P1", "P2" or "P3".
        One of the paper's designs. The other options override its values, or those given below.
    seed : int or Generator, optional
        Fixes the draw.
    n_groups : int
        25.
    group_size : int, or one for each group
        6.
    p : int
        Fixed columns, counting the intercept: 10.
    beta : sequence of float
        The first coefficients, (1, 2, 4, 3, 3); the rest are zero.
    q : int
        The first q columns have random effects: 1, or as many as `cov_re` has.
    cov_re : float, sequence or matrix
        Their common variance, their variances, or their covariance: 0.56. In P1 to P3 it is 1.
    scale : float
        The residual variance: 0.25.
    rho : float
        The normal covariates j and k have correlation rho^|j − k|: 0.2.

    Returns
    -------
    DataFrame
        `attrs` holds the truth: the non-zero `beta` by name, `cov_re` and `scale`.

    Examples
    --------
    >>> pm.datasets.simulate("H1", seed=0).shape
    (150, 301)
    >>> pm.datasets.simulate(p=4, beta=[1, 0, 2], group_size=[2, 3], seed=0).attrs["beta"]
    {'Intercept': 1.0, 'x3': 2.0}
    """
    if name is not None:
        require_choice("name", name, list(_DESIGNS))
    given: dict[str, Any] = {"n_groups": n_groups, "group_size": group_size, "p": p, "beta": beta}
    given |= {"q": q, "cov_re": cov_re, "scale": scale, "rho": rho}
    design = _BASE | _DESIGNS.get(name or "", {})
    if np.ndim(cov_re):
        design["q"] = len(cov_re)
    if isinstance(group_size, Sequence | np.ndarray):
        design["n_groups"] = len(group_size)
    if p is not None:
        require_count("p", p, 1)
        design["beta"] = design["beta"][:p]
    design |= {key: value for key, value in given.items() if value is not None}
    return _draw(np.random.default_rng(seed), **design)


def _draw(
    rng: np.random.Generator,
    *,
    n_groups: int,
    group_size: Any,
    p: int,
    beta: Any,
    q: int,
    cov_re: Any,
    scale: float,
    rho: float,
) -> pd.DataFrame:
    require_count("n_groups", n_groups, 1)
    require_count("q", q, 0)
    require_between("scale", scale, 0, np.inf)
    require_between("rho", rho, -1, 1)
    for size in np.unique(group_size).tolist():
        require_count("group_size", size, 1)
    if np.shape(group_size) not in ((), (n_groups,)):
        raise InputError(f"group_size must be one number, or {n_groups}: one for each group.")
    beta = np.asarray(beta, dtype=float)
    if max(len(beta), q) > p:
        raise InputError(f"p={p} is too small for {len(beta)} coefficients and q={q}. Raise it.")
    psi, root = _covariance(cov_re, q)

    group = np.repeat(np.arange(n_groups), group_size)
    x = rng.standard_normal((p, len(group)))
    x[0] = 1.0
    for k in range(2, p):
        x[k] = rho * x[k - 1] + np.sqrt(1 - rho**2) * x[k]
    effects = rng.standard_normal((n_groups, q)) @ root
    y = beta @ x[: len(beta)] + np.einsum("ij,ji->i", effects[group], x[:q])
    y += np.sqrt(scale) * rng.standard_normal(len(group))

    names = [INTERCEPT, *(f"x{k}" for k in range(2, p + 1))]
    labels = pd.DataFrame({"y": y, "group": group + 1})
    data = pd.concat([labels, pd.DataFrame(x[1:].T, columns=names[1:], copy=False)], axis=1)
    true = {names[k]: float(beta[k]) for k in np.flatnonzero(beta)}
    data.attrs.update(beta=true, cov_re=psi.tolist(), scale=float(scale))
    return data


def _covariance(cov_re: Any, q: int) -> tuple[np.ndarray, np.ndarray]:
    """Ψ, and its symmetric root, which unlike Cholesky's allows zero variances."""
    psi = np.asarray(cov_re, dtype=float)
    psi = psi * np.eye(q) if psi.ndim == 0 else np.diag(psi) if psi.ndim == 1 else psi
    if psi.shape == (q, q) and np.isfinite(psi).all() and np.allclose(psi, psi.T):
        variances, axes = np.linalg.eigh(psi)
        if (variances >= -1e-12 * variances.max(initial=0)).all():
            return psi, (axes * np.sqrt(variances.clip(0))) @ axes.T
    raise InputError(
        f"cov_re must be a variance, q={q} variances, or a positive semi-definite {q} × {q} matrix."
    )
