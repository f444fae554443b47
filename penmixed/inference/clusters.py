"""The clusters of robust errors: sets of rows that the model makes independent of each other."""

from functools import cached_property

import numpy as np

from penmixed.covariance.layout import is_nested
from penmixed.design.data import Design, RandomFactor
from penmixed.errors import InputError, listing, require_choice, suggestion

_FEWEST = 3
_ROWS = ""  # in place of a name, where the model has no groups
_INSTEAD = "Leave `cov_type` out, and put what varies into the model, such as a random slope."


class Clusters:
    def __init__(self, design: Design, name: str) -> None:
        self.name = name
        self.codes = _groupings(design).get(name, np.arange(design.n_rows))
        self.sizes = np.bincount(self.codes)

    def __str__(self) -> str:
        return f"{len(self.sizes):,} " + (f"groups of {self.name}" if self.name else "rows")

    @cached_property
    def batches(self) -> list[np.ndarray]:
        """For each size that occurs, the row numbers: clusters × size."""
        order = np.lexsort([self.codes, self.sizes[self.codes]])
        sizes, counts = np.unique(self.sizes, return_counts=True)
        parts = np.split(order, np.cumsum(sizes * counts)[:-1])
        return [part.reshape(-1, size) for part, size in zip(parts, sizes, strict=True)]


def _groupings(design: Design) -> dict[str, np.ndarray]:
    found = {factor.name: factor.codes for factor in design.factors}
    if design.series and design.series.name:
        found.setdefault(design.series.name, np.unique(design.series.codes, return_inverse=True)[1])
    return found


def clusters_for(design: Design, cov_type: str, group: str | None) -> Clusters | None:
    """From the user's options; None for the model's own errors."""
    require_choice("cov_type", cov_type, ["nonrobust", "cluster"])
    if cov_type != "cluster":
        if group is not None:
            raise InputError('`group` names the clusters of cov_type="cluster". Add that.')
        return None
    if design.has_baseline:
        raise InputError(
            f'cov_type="cluster" is not offered for an ordinal or Cox response. {_INSTEAD}'
        )
    groupings = _groupings(design)
    if group is None:
        group = min(groupings, key=lambda name: groupings[name].max(), default=_ROWS)
    elif not isinstance(group, str):
        raise InputError(f"`group` must be the name of a factor, not a {type(group).__name__}.")
    elif group not in groupings:
        hint = suggestion(group, groupings) if groupings else "The model has none."
        raise InputError(
            f"group={group!r} is not a grouping factor of the model. {hint} To cluster by another "
            f"column, add it to the formula, as in (1 | {group})."
        )
    clusters = Clusters(design, group)
    if link := _link_between(design, clusters):
        whole = [name for name in groupings if not _link_between(design, Clusters(design, name))]
        raise InputError(
            f'cov_type="cluster" needs independent clusters, but the {clusters} are linked by '
            f"{link}. {f'Use group={whole[0]!r}.' if whole else _INSTEAD}"
        )
    if len(clusters.sizes) < _FEWEST:
        raise InputError(
            f'cov_type="cluster" needs at least {_FEWEST} clusters, and there are {clusters}. '
            "Make so few groups a fixed effect, or leave `cov_type` out."
        )
    return clusters


def cluster_option(design: Design) -> str | None:
    """The arguments that give cluster-robust errors for this design, if any do."""
    for group in [None, *_groupings(design)]:
        try:
            clusters_for(design, "cluster", group)
        except InputError:
            continue
        return 'cov_type="cluster"' + ("" if group is None else f", group={group!r}")
    return None


def _link_between(design: Design, clusters: Clusters) -> str | None:
    codes = clusters.codes
    if design.polygenic is not None:
        return "the `polygenic` effects"
    if across := [f.name for f in design.factors if not is_nested(f.codes, codes)]:
        return f"the random effects of {listing(across)}"
    if design.series and not is_nested(design.series.codes, codes):
        return "the series of `correlation`"
    if related := [f.name for f in design.factors if _relates(f, codes)]:
        return f"the `relmat` of {listing(related)}"
    return None


def _relates(factor: RandomFactor, codes: np.ndarray) -> bool:
    if factor.relation is None:
        return False
    of_level = np.empty(factor.n_levels, dtype=np.int64)
    of_level[factor.codes] = codes
    return bool(factor.relation.observed[of_level[:, None] != of_level].any())
