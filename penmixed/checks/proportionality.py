"""Whether a column has the same effect at every threshold, or at every time."""

import math

import numpy as np

from penmixed.checks.subject import LEVEL, Finding, Subject, strongest, upper_tail
from penmixed.response.baseline import baseline_of
from penmixed.response.laplace import Mode


def _trends(subject: Subject) -> list[tuple[int, float]]:
    """By column, the score test for a trend in its effect along the baseline, as a z."""
    design, residuals = subject.design, subject.residuals
    mode, columns = residuals.effects.given, np.sort(residuals.step.columns)
    assert isinstance(mode, Mode)
    rows, x, found = baseline_of(mode), np.array(design.x[columns]), []
    if rows.n_directions < 2:
        return []
    gram, shifts = rows.gram(mode, x)
    inverse, trend, both = np.linalg.pinv(gram, 1e-12, True), rows.trend, np.vstack([shifts, x])
    others = inverse @ np.concatenate([rows.ascent(mode).gradient, x @ mode.score])
    for j, column in zip(columns.tolist(), x, strict=True):
        mimic = mode.covariance.solve(column * (trend @ shifts))
        shared = both @ mimic.solved
        shared[: len(trend)] += rows.curvature(mode, column).ridge @ trend
        whole = mimic.quadratic + trend @ rows.curvature(mode, column**2).ridge @ trend
        if (left := whole - shared @ inverse @ shared) > 1e-6 * whole + 1e-8:
            score = rows.ascent(mode, column).gradient @ trend - shared @ others
            found.append((j, float(score) / math.sqrt(left)))
    return found


def _finding(subject: Subject, text: str, words: tuple[str, str], remedy: str) -> Finding:
    trends, found = _trends(subject), []
    for j, z in trends:
        p = 2 * upper_tail(abs(z)) * len(trends)
        said = text.format(name=subject.design.names[j], way=words[z > 0])
        found.append(Finding(z, p) if p >= LEVEL else Finding(z, p, said, remedy, j))
    return strongest(found)


def odds(subject: Subject) -> Finding:
    text = "The coefficient of {name!r} {way} from the lowest threshold to the highest."
    remedy = 'Fit each threshold apart, with glmm(..., family="binomial"), or try another link'
    return _finding(subject, text, ("rises", "falls"), remedy)


def hazards(subject: Subject) -> Finding:
    text = "The hazard ratio of {name!r} {way} over time, so its estimate is an average."
    remedy = (
        "Fit the early and the late period apart: censor at a time t, then keep the rows past t"
    )
    return _finding(subject, text, ("falls", "rises"), remedy)
