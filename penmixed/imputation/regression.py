"""Each cell's distribution given the rest of its row, as if the row were alone in its groups."""

from typing import NamedTuple

import numpy as np

from penmixed.imputation import dense, neighbours, short
from penmixed.imputation.neighbours import Neighbours
from penmixed.imputation.sums import dots, group_sums, pooled, ratio

FOLDS = 8
ROW_PRIOR = 20  # the cells' worth of belief that a row is as noisy as any other


class Regression(NamedTuple):
    loadings: np.ndarray
    slopes: np.ndarray  # on the dense means, which undoes the ridge's shrinkage
    explained: np.ndarray  # the variance that those explain
    retained: np.ndarray  # the average of the shares that `dense.predict` gives
    noise: np.ndarray  # the average variance that is left
    rounds: list[Neighbours]

    def predict(
        self, z: np.ndarray, first: tuple[np.ndarray, np.ndarray] | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Means and variances. `first` stands in for the dense stage."""
        seen = ~np.isnan(z)
        z = np.where(seen, z, 0)
        guess, retained = first or dense.predict(self.loadings, z, ~seen)
        mean, noise = self.slopes[:, None] * guess, self.noise[:, None]
        variance = noise + self.explained[:, None] * (1 - retained / self.retained[:, None])
        neighbours.add(self.rounds, z, seen, guess, mean, variance)
        np.maximum(variance, noise / 3 + 1e-12, out=variance)
        informative = seen & (noise > 1e-9)
        surprise = (np.minimum((z - mean) ** 2 / variance, 16) * informative).sum(0)
        variance *= (surprise + ROW_PRIOR) / (informative.sum(0) + ROW_PRIOR)
        return mean, variance


def _slopes(z: np.ndarray, seen: np.ndarray, guess: np.ndarray, units: np.ndarray) -> np.ndarray:
    guess = guess * seen
    size, cross, count = dots(guess, guess), dots(guess, z), seen.sum(1)
    slopes = ratio(cross, size)
    noise = (dots(z, z) - slopes * cross + 1) / count
    scores = group_sums(guess * (z - slopes[:, None] * guess), units, units.max() + 1)
    precisions = ratio(size, np.maximum(noise, ratio(dots(scores, scores), size))) * (size > 1e-12)
    return np.maximum(pooled(slopes, precisions, 0.1), 0) * (size > 1e-12)


def learn_regression(
    z: np.ndarray, keys: np.ndarray, units: np.ndarray, ranks: np.ndarray
) -> tuple[Regression, np.ndarray, np.ndarray]:
    """The regression, and these rows' means and variances from outside their own units.

    `ranks` orders the rows' units by their contents.
    """
    gaps = np.isnan(z)
    seen, known = ~gaps, np.where(gaps, 0, z)
    count = np.maximum(seen.sum(1), 1)
    # With so many units, none has a say in its own prediction.
    folds = ranks % (1 if units.max() >= 50 * len(z) else FOLDS)
    ridge = dense.best_ridge(known, seen, keys, folds % 2)
    # A first pass fills the gaps of the rows that the second learns from.
    if short.suits(z, units):
        guess, retained = short.cross_predict(known, gaps, units, ridge)
    else:
        guess, _ = dense.cross_predict(known, gaps, keys, folds % 2, ridge)
        complete = np.where(gaps, _slopes(known, seen, guess, units)[:, None] * guess, known)
        guess, retained = dense.cross_predict(complete, gaps, keys, folds, ridge)
    slopes = _slopes(known, seen, guess, units)
    errors = (known - slopes[:, None] * guess) * seen
    noise = dots(errors, errors) / count
    explained = np.maximum(dots(known, known) / count - noise, 0)
    rounds = neighbours.select(known, seen, guess, errors, units)
    spent = np.ones(len(z))
    for found in rounds:
        noise[found.targets] -= found.gains * found.present
        spent[found.targets] += 1 + np.log(len(z)) / 2  # a chosen column flatters itself
    noise = np.maximum(noise, 0) * (count + spent) / np.maximum(count - spent, 1)
    usual = np.maximum(dots(retained, seen) / count, 0.05)
    b = dense.loadings(np.where(gaps, slopes[:, None] * guess, known), keys, ridge)
    noise[~seen.any(1)] = 1
    regression = Regression(b, slopes, explained, usual, noise, rounds)
    return regression, *regression.predict(z, (guess, retained))
