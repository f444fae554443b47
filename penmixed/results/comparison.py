"""Likelihood-ratio tests between fits."""

from itertools import pairwise

import pandas as pd

from penmixed.errors import InputError
from penmixed.report.summary import one_line
from penmixed.results.comparability import require_comparable
from penmixed.results.fitted import Results


def anova(*fits: Results) -> pd.DataFrame:
    """Compare nested unpenalised fits by their likelihood ratios, as lme4's `anova` does.

    Each row is tested against the one with the next fewer parameters. That their terms are nested
    is not checked. Any other difference is an error, unless the larger model only adds a
    dispersion, a `correlation` or a polygenic term. For a variance, whose null value is on a
    boundary, the test is conservative.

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
    ordered = sorted(fits, key=_n_parameters)
    for small, large in pairwise(ordered):
        require_comparable(small, large, tied=_n_parameters(small) == _n_parameters(large))
    table = pd.DataFrame(
        [[_n_parameters(fit), fit.aic, fit.bic, fit.llf, -2 * fit.llf] for fit in ordered],
        [one_line(fit._recipe.formula, 60) for fit in ordered],
        ["npar", "AIC", "BIC", "logLik", "deviance"],
    )
    table["Chisq"], table["Df"] = (-table["deviance"].diff()).clip(lower=0), table["npar"].diff()
    table["Pr(>Chisq)"] = chdtrc(table["Df"].where(table["Df"] > 0), table["Chisq"])
    return table


def _n_parameters(fit: Results) -> int:
    return round(fit.aic / 2 + fit.llf)
