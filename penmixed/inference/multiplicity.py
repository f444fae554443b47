"""P-values and critical values that allow for many tests."""

import numpy as np

from penmixed.inference import wald

ADJUSTMENTS = ("holm", "bonferroni", "sidak", "holm-sidak", "hommel", "fdr_bh", "fdr_by")
_LARGE_DF = 1e6


def adjusted(p_values: np.ndarray, family_size: int, method: str) -> np.ndarray:
    """Tests of the family that are not given enter with a p-value of one."""
    if method == "holm":  # statsmodels runs the garbage collector, which takes longer than all else
        order, found = p_values.argsort(), np.empty(len(p_values))
        remaining = max(family_size, len(order)) - np.arange(len(order))
        found[order] = np.minimum(np.maximum.accumulate(p_values[order] * remaining), 1.0)
        return found
    from statsmodels.stats.multitest import multipletests

    padded = np.ones(max(family_size, len(p_values)))
    padded[: len(p_values)] = np.nan_to_num(p_values, nan=1.0)
    with np.errstate(divide="ignore"):
        found = multipletests(padded, method=method)[1][: len(p_values)]
    return np.where(np.isnan(p_values), np.nan, found)


def among_pairs(
    t: np.ndarray, df: np.ndarray, n_means: int, method: str, alpha: float
) -> tuple[np.ndarray, np.ndarray]:
    """P-values and critical values for all pairs of some means.

    A stepwise method has no intervals of its own, and gets Bonferroni's, as in emmeans.
    """
    raw, count = wald.p_values(t, df), max(int(np.isfinite(t).sum()), 1)
    if method == "none" or len(t) == 1:
        return raw, wald.critical_value(alpha, df)
    if method != "tukey":
        share = 1 - (1 - alpha) ** (1 / count) if method == "sidak" else alpha / count
        found = np.full(len(t), np.nan)
        found[np.isfinite(t)] = adjusted(raw[np.isfinite(t)], count, method)
        return found, wald.critical_value(share, df)
    from scipy.stats import studentized_range

    df = np.where(np.isfinite(t), np.minimum(df, _LARGE_DF), np.nan)
    tails = studentized_range.sf(np.abs(t) * 2**0.5, n_means, df)
    # Far out, the integration's error exceeds what the bounds leave open.
    return tails.clip(raw, count * raw), _tukeys_quantiles(alpha, n_means, df) / 2**0.5


def _tukeys_quantiles(alpha: float, n_means: int, df: np.ndarray) -> np.ndarray:
    """Each takes many integrations, so a few are interpolated, as a ratio to Student's."""
    from scipy.interpolate import BarycentricInterpolator
    from scipy.stats import studentized_range

    known = np.unique((1 / df[~np.isnan(df)]).round(7))
    if not len(known):
        return df
    if len(known) > 4:
        known = known[0] + np.ptp(known) * (1 - np.cos(np.linspace(0, np.pi, 4))) / 2
    ratios = studentized_range.isf(alpha, n_means, 1 / known) / wald.critical_value(
        alpha, 1 / known
    )
    own = BarycentricInterpolator(known, ratios)(1 / df) if len(known) > 1 else ratios[0]
    return own * wald.critical_value(alpha, df)
