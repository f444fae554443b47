"""The studies of the prediction benchmark, and the peers that are tuned on them by groups."""

import importlib.util
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

import penmixed as pm
from benchmarks.common import real_data

STUDIES = ["labour", "infants", "covid", "riboflavin", "wheat", "mice", "yeast", "H1"]
RATIOS = np.geomspace(1e-3, 1e3, 49)  # of the coefficients' total variance to the noise's
INNER_FOLDS = 10


class Study(NamedTuple):
    data: pd.DataFrame  # y, g, and numeric predictors
    random: str = " + (1 | g)"

    def model(self, rows: np.ndarray, **options: bool) -> pm.PenalizedLMM:
        missing = "impute" if self.data.isna().any(axis=None) else "drop"
        return pm.lmm(f"y ~ .{self.random}", self.data.iloc[rows], missing=missing, **options)


def _named(data: pd.DataFrame, y: str, g: str, *others: str) -> pd.DataFrame:
    data = data.dropna(subset=y).reset_index(drop=True)
    x = pd.get_dummies(data.drop(columns=[y, g, *others]), drop_first=True).astype(float)
    return pd.concat([data[y].rename("y"), data[g].rename("g"), x], axis=1)


def study(name: str, seed: int = 0) -> Study | None:
    if name == "H1":
        return Study(_named(pm.datasets.simulate("H1", seed=seed), "y", "group"), " + (1 + x2 | g)")
    if (data := real_data(f"{name}.csv.gz")) is None:
        return None
    if name == "infants":
        signals = data.iloc[:, 7:]
        data = pd.concat(
            [data[["sample", "subject", "age_days"]], np.log(signals[signals > 0])], axis=1
        )
    columns = {
        "labour": ("days_to_labour", "subject", "sample"),
        "infants": ("age_days", "subject", "sample"),
        "covid": ("score", "subject", "sample", "icu"),
        "riboflavin": ("y", "group"),
        "wheat": ("yield1", "line", "yield2", "yield3", "yield4", "fold"),
        "mice": ("bmi", "cage"),
        "yeast": ("y", "id"),
    }
    return Study(_named(data, *columns[name]), " - g" if name == "wheat" else " + (1 | g)")


def splits(
    groups: pd.Series, folds: int, seed: int, *, whole: bool = True
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Whole groups are held out; or else rows, dealt out in turn so that groups stay known."""
    rng, codes = np.random.default_rng(seed), pd.factorize(groups)[0]
    fold = rng.permutation(codes.max() + 1)[codes]
    if not whole:
        fold = np.lexsort([rng.random(len(codes)), fold]).argsort()
    for k in range(folds):
        yield np.flatnonzero(fold % folds != k), np.flatnonzero(fold % folds == k)


def standardized(data: pd.DataFrame, train: np.ndarray) -> np.ndarray:
    """By the training rows, whose means also fill the gaps."""
    x = data.drop(columns=["y", "g"])
    known = x.iloc[train]
    return ((x - known.mean()) / known.std().where(known.std() > 0)).fillna(0.0).to_numpy()


def _ridges(
    kernel: np.ndarray, y: np.ndarray, train: np.ndarray, test: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each ratio: the predictions, and the restricted log-likelihood."""
    inner, cross = kernel[np.ix_(train, train)], kernel[np.ix_(test, train)]
    means = inner.mean(axis=0)
    values, vectors = np.linalg.eigh(inner - means - means[:, None] + means.mean())
    turned, spread = vectors.T @ (y[train] - y[train].mean()), 1 + np.outer(RATIOS, values)
    llf = -np.log(spread).sum(axis=1) - (len(train) - 1) * np.log((turned**2 / spread).sum(axis=1))
    duals = (RATIOS[:, None] * turned / spread) @ vectors.T
    return y[train].mean() + duals @ (cross - means).T, llf / 2


def linear_peers(data: pd.DataFrame, train: np.ndarray, test: np.ndarray) -> dict[str, np.ndarray]:
    """None of them has a random term. The elastic net is scikit-learn's, at a mixing of 0.1."""
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.linear_model import ElasticNetCV

    x, y = standardized(data, train), data["y"].to_numpy()
    y, unit = y / y[train].std(), y[train].std()
    inner, kernel = list(splits(data["g"].iloc[train], INNER_FOLDS, 0)), x @ x.T / x.shape[1]
    losses = sum(
        np.square(_ridges(kernel, y, train[kept], train[held])[0] - y[train[held]]).sum(axis=1)
        for kept, held in inner
    )
    guesses, llf = _ridges(kernel, y, train, test)
    found = {"ridge": guesses[np.argmin(losses)], "BLUP": guesses[llf.argmax()]}
    # With many rows and columns, the dense end of a path takes hours, and is never chosen.
    eps = 0.003 if x.shape[1] < len(train) else 0.01 if x.size < 700_000 else 0.05
    for name, mixing in (("lasso", 1.0), ("elastic net", 0.1)):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            peer = ElasticNetCV(l1_ratio=mixing, eps=eps, alphas=30, tol=1e-3, cv=inner)
            found[name] = peer.fit(x[train], y[train]).predict(x[test])
    return {name: unit * values for name, values in found.items()}


def tree_peers(data: pd.DataFrame, train: np.ndarray, test: np.ndarray) -> dict[str, np.ndarray]:
    """A random forest; and GPBoost with a random intercept, tuned on a fifth of the groups."""
    from sklearn.ensemble import RandomForestRegressor

    x, y, g = standardized(data, train), data["y"].to_numpy(), pd.factorize(data["g"])[0]
    share = min(1 / 3, 300 / x.shape[1])
    forest = RandomForestRegressor(200, max_features=share, min_samples_leaf=3, random_state=0)
    found = {"forest": forest.fit(x[train], y[train]).predict(x[test])}
    if importlib.util.find_spec("gpboost") is None:
        return found
    import gpboost

    center, unit = y[train].mean(), y[train].std()
    settings = {"learning_rate": 0.03, "max_depth": 3, "min_data_in_leaf": 5, "verbose": -1}
    settings |= {"num_threads": 1, "feature_fraction": share, "max_bin": 31}

    def boosted(rows: np.ndarray, learns: bool, rounds: int) -> gpboost.Booster:
        """If it `learns` the variances, they can collapse, and plain gradient steps diverge."""
        effects = gpboost.GPModel(group_data=g[rows], num_parallel_threads=1)
        known = gpboost.Dataset(x[rows], (y[rows] - center) / unit)
        own = settings | {"leaves_newton_update": learns}
        return gpboost.train(own, known, rounds, gp_model=effects, train_gp_model_cov_pars=learns)

    def predicted(model: gpboost.Booster, rows: np.ndarray, rounds: int) -> np.ndarray:
        values = model.predict(x[rows], num_iteration=rounds, group_data_pred=g[rows])
        return center + unit * values["response_mean"]

    kept, held = (train[part] for part in next(splits(data["g"].iloc[train], 5, 0)))
    trials = {learns: boosted(kept, learns, 400) for learns in (False, True)}
    errors = {
        (learns, rounds): np.square(predicted(trial, held, rounds) - y[held]).sum()
        for learns, trial in trials.items()
        for rounds in (10, 25, 50, 100, 200, 400)
    }
    learns, rounds = min(errors, key=errors.__getitem__)
    return found | {"GPBoost": predicted(boosted(train, learns, rounds), test, rounds)}
