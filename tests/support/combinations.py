"""Small studies with a random combination of options, each fixed by its seed."""

import warnings
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.special import expit

import penmixed as pm

N_GROUPS, SIZE = 24, 5
WITH_BASELINE = 10_000  # from this seed on, the response is ordinal or a survival time
RANDOM = ["(1 | g)", "(1 | g)", "(1 + x0 | g)", "(1 + x0 || g)", "(1 | g) + (1 | h)", "1"]
CALLS = [
    ("fit", {}),
    ("fit", {"lam": 0}),
    ("fit", {"penalty": "elasticnet"}),
    ("fit", {"penalty": "mcp", "criterion": "ebic"}),
    ("fit", {"penalty": "group", "criterion": "aic"}),
    ("fit", {"adaptive": True}),
    ("fit", {"criterion": pm.CV(3)}),
    ("best_subset", {"max_selected": 4}),
    ("best_subset", {"max_selected": 3, "criterion": pm.CV(3)}),
]


@dataclass(frozen=True)
class Study:
    data: pd.DataFrame
    columns: list
    random: str
    family: str
    options: dict
    method: str
    arguments: dict

    def __str__(self):
        options = {k: "…" if k in ("relmat", "candidates") else v for k, v in self.options.items()}
        size = f"{len(self.columns)} columns + {self.random}"
        return f"{self.family}, {size}, {options}, {self.method}({self.arguments})"

    def with_data(self, **columns):
        return replace(self, data=self.data.assign(**columns))

    def model(self):
        left = "Surv(y, h > 0)" if self.family == "cox" else "y"
        formula = f"{left} ~ {' + '.join(self.columns)} + offset(o) + {self.random}"
        if self.family == "gaussian":
            return pm.lmm(formula, self.data, **self.options)
        return pm.glmm(formula, self.data, family=self.family, **self.options)

    def fit(self, **more):
        steps = {"n_steps": 15} if self.method == "fit" else {}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pm.PenmixedWarning)
            method = getattr(self.model(), self.method)
            return method(**steps, **self.arguments, **more, progress=False)


def _table(rng, p):
    """Neighbouring columns correlate, and the last two are constant within groups."""
    g, n = np.arange(N_GROUPS).repeat(SIZE), N_GROUPS * SIZE
    x = rng.normal(size=(n, p))
    x[:, 1:] += 0.5 * x[:, :-1]
    x[:, -2:] = x[::SIZE, -2:][g]
    times = np.cumsum(rng.integers(1, 3, (N_GROUPS, SIZE)), axis=1).ravel()
    others = {"g": g, "h": rng.integers(6, size=n), "t": times, "w": rng.uniform(0.5, 2, n)}
    return pd.DataFrame(x).add_prefix("x").assign(**others, o=0.3 * rng.normal(size=n))


def _response(rng, data, family):
    effects = rng.normal(size=(N_GROUPS, 2))[data["g"]]
    eta = data["o"] + data["x1"] - 0.7 * data["x3"] + effects[:, 0] + effects[:, 1] * data["x0"] / 2
    eta += rng.normal(0, 0.5, 6)[data["h"]]
    if family == "gaussian":
        return eta + rng.normal(size=len(eta))
    if family == "binomial":
        return rng.binomial(1, expit(eta))
    if family == "ordinal":
        return np.digitize(eta + rng.logistic(size=len(eta)), [-2, 0, 1, 5])
    if family == "cox":
        return np.ceil(20 * np.sqrt(rng.exponential(size=len(eta)) * np.exp(-eta)))
    return rng.poisson(np.exp(0.5 + eta / 2) * rng.gamma(5, 0.2, len(eta)))


def _gaussian_options(rng, random):
    options = {}
    if rng.random() < 0.3:
        options["correlation"] = [pm.AR1, pm.CAR1][rng.integers(2)]("t", "g")
    if rng.random() < 0.2 and "g" in random:
        options["relmat"] = {"g": pm.kinship(pd.DataFrame(rng.normal(size=(N_GROUPS, 60))))}
    if rng.random() < 0.2:
        options["polygenic"] = True
    return options


def _row_variances(rng, data, options):
    """Drawn last, so that they leave the rest of each seed's study as it is."""
    if {"correlation", "relmat", "polygenic"} & options.keys():
        return
    if rng.random() < 0.5:
        options["residuals"] = "student"
        data.loc[rng.choice(len(data), 3), "y"] += 12
    if rng.random() < 0.5:
        options["variance"] = "~ x3 + I(h > 2)"
        data["y"] += (data["h"] > 2) * rng.normal(size=len(data))


def _gaps(rng, data, options):
    """In true columns and in noise."""
    if rng.random() < 0.3:
        options["missing"] = "impute"
        for name in ("x1", "x2", "x3", "x4"):
            data.loc[rng.random(len(data)) < 0.1, name] = np.nan


def study(seed):
    rng = np.random.default_rng(seed)
    family = rng.choice(["gaussian"] * 6 + ["binomial", "poisson", "negbinomial"]).item()
    if seed >= WITH_BASELINE:
        family = ["ordinal", "cox"][seed % 2]
    random, (method, arguments) = rng.choice(RANDOM).item(), CALLS[rng.integers(len(CALLS))]
    p = 8 if "lam" in arguments else rng.choice([8, 30, 150]).item()
    data = _table(rng, p)
    data["y"] = _response(rng, data, family)
    options = _gaussian_options(rng, random) if family == "gaussian" else {}
    if rng.random() < 0.4 and family != "binomial":
        options["weights"] = "w"
    if rng.random() < 0.2:
        options["penalty_factor"] = {"x2": 0.5, "x4": 0}
    if family == "gaussian":
        _row_variances(rng, data, options)
    _gaps(rng, data, options)
    if family != "gaussian" and "g" in random and rng.random() < 0.3:
        options["relmat"] = {"g": pm.kinship(pd.DataFrame(rng.normal(size=(N_GROUPS, 60))))}
    if arguments == {"max_selected": 4} and "g" in random and "relmat" not in options:
        arguments = arguments | {"slopes": "g"}
    return Study(data, [f"x{j}" for j in range(p)], random, family, options, method, arguments)
