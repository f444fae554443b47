"""The part of all results that serves a paper: marginal means, and figures of the effects."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from penmixed.description.curves import curves
from penmixed.description.grid import Grid
from penmixed.design.data import INTERCEPT
from penmixed.errors import InputError, listing, require_between, require_choice, warn
from penmixed.inference.multiplicity import ADJUSTMENTS
from penmixed.report import estimates
from penmixed.report.curves import fit_against, fit_by_level
from penmixed.results.inference import Inference
from penmixed.results.means import Means, as_names

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Terms = str | Sequence[str]
_CURVE_POINTS, _MAX_LEVELS = 60, 10


class Reporting(Inference):
    def _mean(self, eta: np.ndarray) -> np.ndarray:
        return self._effects.response.mean(eta)

    def _means(self, terms: list[str], at: Mapping[str, Any] | None) -> Means:
        tests = self._tests if self._has_inference else None
        return Means(self._spec, self._fit, self._position, self._effects, tests, terms, at)

    def marginal_means(
        self,
        terms: Terms,
        *,
        at: Mapping[str, Any] | None = None,
        level: float = 0.95,
        by: Terms | None = None,
        pairwise: bool = False,
        adjust: str = "tukey",
        which: str = "mean",
    ) -> pd.DataFrame:
        """The fitted mean at each level of a factor, with all else equal, as emmeans gives it.

        The levels of other factors count equally, numbers stand at their means, and the random
        effects are zero. Intervals need a fit without penalty, such as `refit()`.

        Parameters
        ----------
        terms : str or list of str
            Columns of the data. Several give all their combinations.
        at : dict, optional
            By predictor, a value or a list of values to use. A list for one that is not among
            `terms` or `by` is averaged over.
        level : float
            Of the intervals.
        by : str or list of str, optional
            Further terms. Pairs are compared, and adjusted, within each of their combinations.
        pairwise : bool
            Give the differences between all pairs of means instead.
        adjust : str
            "tukey", "none", or a method of `debias`.
            For the p-values and the intervals of the pairs.
        which : str
            "mean" or "linear".
            For a `glmm`, the scale of the response or of the link. With "mean", pairs are
            odds, rate or hazard ratios where the link has them, and otherwise stay on its scale.

        Returns
        -------
        DataFrame
            By level: `mean`, `se`, `df`, `lower`, `upper`. By pair: `difference` or `ratio`, `se`,
            `df`, `t`, `pvalue`, `pvalue_adj`, `lower`, `upper`.

        Examples
        --------
        >>> data = pm.datasets.simulate("L1", seed=0).assign(arm=["a", "b", "c"] * 50)
        >>> res = pm.lmm("y ~ arm + x2 + x3 + (1 | group)", data).fit(lam=0, reml=True)
        >>> res.marginal_means("arm", pairwise=True).index.tolist()
        ['a - b', 'a - c', 'b - c']
        """
        require_between("level", level, 0, 1)
        require_choice("which", which, ["mean", "linear"])
        require_choice("adjust", adjust, ["tukey", "none", *ADJUSTMENTS])
        outer = as_names(by)
        if not (inner := [name for name in as_names(terms) if name not in outer]):
            raise InputError("marginal_means needs a predictor in `terms` that is not in `by`.")
        means = self._means(outer + inner, at)
        if not self._has_inference:
            kind = "A searched-for model" if self._fit.kind == "subset" else "A penalised fit"
            warn(f"{kind} has no standard errors or intervals to give. Call refit() first.")
        if means.is_flat:
            warn(
                f"The fit has no column of {listing(outer + inner)}, so the means are all equal. "
                "To keep a term in the model, name it in `unpenalized`."
            )
        return means.pairs(outer, level, which, adjust) if pairwise else means.table(level, which)

    def _scale_label(self, which: str = "mean") -> str:
        name, is_cox = self._recipe.response, self._design.events is not None
        if is_cox:
            return f"{'log ' * (which != 'mean')}hazard, relative to the average row"
        return name if which == "mean" or self._spec.response.has_scale else f"{name}, link scale"

    def plot_marginal_means(
        self,
        terms: Terms,
        *,
        at: Mapping[str, Any] | None = None,
        level: float = 0.95,
        which: str = "mean",
        ax: "Axes | None" = None,
    ) -> "Figure":
        """`marginal_means` with their intervals. Of several terms, the last is shown by colour."""
        table = self.marginal_means(terms, at=at, level=level, which=which)
        return estimates.means(table, self._scale_label(which), level, ax)

    def plot_coef(
        self,
        *,
        level: float = 0.95,
        ratios: bool | None = None,
        standardized: bool = False,
        ax: "Axes | None" = None,
    ) -> "Figure":
        """A forest plot of the model's columns, without the intercept. A refit has intervals.

        Parameters
        ----------
        level : float
            Of the intervals.
        ratios : bool, optional
            Show odds, rate or hazard ratios, on a log axis. By default where the link has them.
        standardized : bool
            Per standard deviation of each column, so that columns in different units compare.
        ax : Axes, optional
            Where to draw.
        """
        require_between("level", level, 0, 1)
        ratio = getattr(self._spec.response, "ratio", None)
        if ratios and ratio is None:
            raise InputError("exp(β) is no ratio for this response and link. Leave `ratios` out.")
        design, columns = self._design, np.sort(self._step.columns)
        columns = (
            columns[[design.names[j] != INTERCEPT for j in columns]] if len(columns) else columns
        )
        table = self._estimates.to_frame("coef")
        table[["lower", "upper"]] = self.conf_int(1 - level) if self._has_inference else np.nan
        table, spreads = table.loc[[design.names[j] for j in columns]], design.spread[columns]
        label = ratio.lower() if ratio and ratios in (None, True) else None
        return estimates.forest(table, spreads, standardized, label, level, ax)

    def plot_fit(
        self,
        x: str,
        *,
        factor: str | None = None,
        by: str | None = None,
        level: float = 0.95,
        ax: "Axes | None" = None,
    ) -> "Figure":
        """The fitted response against the numeric predictor `x`, with the data.

        Each group of `factor`, by default the first, has its own line. Columns that vary otherwise
        within groups are set to their means, for the lines and for a Gaussian response's data.

        With `by`, a fixed factor, each of its levels has a line of `marginal_means` instead. A fit
        without penalty adds bands of this `level`.
        """
        if by is None:
            record = curves(self._spec, self._step, self._effects, x, factor, self._mean)
            return fit_against(record, ax)
        require_between("level", level, 0, 1)
        grid = Grid(self._spec, None)
        for name in (x, by):
            grid.require(name)
        if factor is not None or by == x:
            raise InputError("`by` is a fixed factor beside `x`. It cannot be used with `factor`.")
        if (values := grid.by_row(x)) is None or values.dtype.kind != "f":
            raise InputError(
                f"{x!r} is no numeric predictor. Use plot_marginal_means for a factor."
            )
        if not 2 <= len(grid.values(by)) <= _MAX_LEVELS:
            raise InputError(
                f"`by` must have from 2 to {_MAX_LEVELS} levels, which {by!r} has not. Use "
                "plot_marginal_means, with `at`."
            )
        along = np.linspace(np.nanmin(values), np.nanmax(values), _CURVE_POINTS)
        lines = self._means([by, x], {x: along}).table(level, "mean")
        rows = pd.DataFrame({"x": values, "level": grid.by_row(by), "data": self._design.y})
        if is_adjusted := self._spec.response.has_scale:
            residuals = self._design.y - self._effects.population
            for label, own in rows.groupby("level").indices.items():
                line = lines.loc[label, "mean"] if label in lines.index else along * np.nan
                rows.loc[own, "data"] = np.interp(values[own], along, line) + residuals[own]
        shown = rows if self._design.events is None else None
        return fit_by_level(lines, shown, self._scale_label(), is_adjusted, ax)
