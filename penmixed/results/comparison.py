"""Likelihood-ratio tests between fits."""

import numpy as np
import pandas as pd

from penmixed.errors import InputError
from penmixed.report.summary import one_line
from penmixed.results.fitted import Results


def anova(*fits: Results) -> pd.DataFrame:
    """Compare nested unpenalised fits by their likelihood ratios, as lme4's `anova` does.

    Each row is tested against the one with the next fewer parameters. That the models are nested
    is not checked. For a variance, whose null value is on a boundary, the test is conservative.

    Returns
    -------
    DataFrame
        By formula, with lme4's columns: `npar`, `AIC`, `BIC`, `logLik`, `deviance`, `Chisq`, `Df`
        and `Pr(>Chisq)`.

    Examples
    --------
    >>> data = pm.datasets.simulate("L1", seed=0)
    >>> fits = [pm.lmm(f"y ~ {x} + (1 | group)", data).fit(lam=0) for x in ("x2", "x2 + x3")]
    >>> pm.anova(*fits)["Df"].tolist()
    [nan, 1.0]
    """
    from scipy.special import chdtrc

    if len(fits) < 2 or not all(isinstance(fit, Results) for fit in fits):
        raise InputError("anova compares two or more results of fit(lam=0) or refit().")
    if not all(fit._has_inference for fit in fits):
        raise InputError("anova needs unpenalised fits. Use fit(lam=0), or refit(reml=False).")
    for other in fits[1:]:
        _require_comparable(fits[0], other)
    table = pd.DataFrame(
        [[round(fit.aic / 2 + fit.llf), fit.aic, fit.bic, fit.llf, -2 * fit.llf] for fit in fits],
        [one_line(fit._recipe.formula, 60) for fit in fits],
        ["npar", "AIC", "BIC", "logLik", "deviance"],
    ).sort_values("npar", kind="stable")
    table["Chisq"], table["Df"] = (-table["deviance"].diff()).clip(lower=0), table["npar"].diff()
    table["Pr(>Chisq)"] = chdtrc(table["Df"].where(table["Df"] > 0), table["Chisq"])
    return table


def _require_comparable(first: Results, second: Results) -> None:
    a, b = first._design, second._design
    rows = first._recipe.index, second._recipe.index
    if a.n_rows != b.n_rows or not (rows[0].equals(rows[1]) or set(rows[0]) == set(rows[1])):
        raise InputError(
            f"The fits use different rows ({a.n_rows:,} and {b.n_rows:,}). Drop the rows with a "
            "missing value in any of the models' columns, and fit again."
        )
    if not np.allclose(np.sort(a.y), np.sort(b.y), rtol=1e-12, atol=0):
        raise InputError("The fits have different responses, or different rows.")
    kinds = {d.family.split("/")[0].replace("negbinomial", "poisson") for d in (a, b)}
    if len(kinds) > 1 or first._fit.reml != second._fit.reml:
        raise InputError(
            "The likelihoods are not comparable: the fits differ in family, or in REML."
        )
    if first._fit.reml:
        x, other = (fit._design.columns(fit._step.columns) for fit in (first, second))
        # A column's scale changes the restricted likelihood too.
        same = [np.sort(np.square(m).sum(axis=0)) for m in (x, other)]
        if (
            x.shape != other.shape
            or not np.allclose(same[0], same[1])
            or set(first.params.index) != set(second.params.index)
        ):
            raise InputError(
                "REML likelihoods with different fixed effects cannot be compared. Fit with "
                "reml=False."
            )
