"""What is left in the residuals along the rows, or along a column."""

import math

import numpy as np

from penmixed.checks.subject import LEVEL, Finding, Subject, strongest, upper_tail

_LEAST_PAIRS, _LEAST_CORRELATION = 10, 0.1


def autocorrelation(subject: Subject) -> Finding:
    """Of successive rows in the finest groups, beyond what the fitted effects induce."""
    design, residuals, n = subject.design, subject.residuals, subject.design.n_rows
    steps = np.diff(design.y)
    if design.series is not None or (steps >= 0).all() or (steps <= 0).all():
        return Finding()  # already modelled, or sorted by the response and not by time
    factor = max((f for _, f in subject.groupings), key=lambda f: f.n_levels, default=None)
    codes = np.zeros(n, int) if factor is None else factor.codes
    order = codes.argsort(kind="stable")
    pairs = np.flatnonzero(np.diff(codes[order]) == 0)
    early, late = order[pairs], order[pairs + 1]
    z = residuals.deleted / math.sqrt(residuals.scale)
    products, count = z[early] * z[late], min(8 + 1_000_000 // n, 200)
    if len(pairs) < _LEAST_PAIRS or not products.any():
        return Finding()
    expected = sum(probe[early] @ image[late] for probe, image in residuals.correlated(count))
    excess = float(products.sum() - expected)
    p = 2 * upper_tail(abs(excess) / math.sqrt(products @ products * (1 + 1 / count)))
    correlation = excess / len(pairs)
    if p >= LEVEL or abs(correlation) < _LEAST_CORRELATION:
        return Finding(correlation, p)
    within = "" if factor is None else f" within groups of {factor.name!r}"
    text = f"Successive rows{within} have {'alike' if excess > 0 else 'opposite'} residuals."
    remedy = 'lmm(..., correlation=pm.AR1("<your time column>"))'
    return Finding(
        correlation, p, text, subject.last_resort if subject.has_row_variances else remedy
    )


def curvature(subject: Subject) -> Finding:
    """The score test for adding a column's square."""
    residuals, found = subject.residuals, []
    rows = np.arange(0, subject.design.n_rows, subject.stride)
    u = residuals.u[rows] / np.linalg.norm(residuals.u[rows])

    def score(x: np.ndarray) -> np.ndarray:
        squares = x * x - 1
        squares -= x * (np.einsum("ij,ij->i", squares, x) / len(rows))[:, None]
        spread = squares.std(axis=1)
        return np.where(spread > 0.05, np.abs(squares @ u) / (spread + 1e-300), 0.0)

    for j, count in subject.suspects(score, rows):
        x = subject.column(j)
        square, image = x * x - 1, residuals.times(x)
        whole = square**2 @ residuals.weights
        if j not in residuals.step.columns and x @ image > 1e-8 * whole:
            square -= x * (square @ image) / (x @ image)
        image = residuals.times(square)
        if not square @ image > 1e-8 * whole or ((x == x.min()) | (x == x.max())).all():
            continue
        # The larger of the model's variance and a sandwich, so that unequal variances are no curve.
        sandwich = (image * residuals.deleted) ** 2 @ (1 / residuals.weights)
        z = float(square @ residuals.u) / math.sqrt(max(residuals.scale * square @ image, sandwich))
        p = 2 * upper_tail(abs(z)) * count
        if p >= LEVEL:
            found.append(Finding(z, p))
            continue
        name, term = subject.design.names[j], subject.centered(j)
        text = (
            f"The effect of {name!r} is not a straight line: it bends {'up' if z > 0 else 'down'}."
        )
        remedy = f"Add I({term}**2) to the formula"
        if term is None or subject.recipe.array_names is not None:
            remedy = f"Add the square of {name!r} as a column"
        found.append(Finding(z, p, text, remedy, j))
    return strongest(found)
