"""What all models share: data and formula, ready to be fitted."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Generic, Self, TypeVar

import numpy as np
import pandas as pd

from penmixed.assembly.arrays import as_formula_and_table, beside_arrays
from penmixed.assembly.candidates import as_store, column_of_ones, stays_stored
from penmixed.assembly.impute import imputation
from penmixed.assembly.pairing import id_column
from penmixed.columns.plink import Plink
from penmixed.covariance.rows import RowSpace
from penmixed.description.specification import Specification
from penmixed.design.data import COX, Design
from penmixed.errors import InputError, require_between, require_count, warn
from penmixed.models.options import ModelOptions, specify
from penmixed.models.slopes import search_slopes
from penmixed.penalties.kinds import Penalty
from penmixed.resampling.halves import random_halves
from penmixed.resampling.multisplit import multisplit
from penmixed.resampling.stability import default_limit, selection_frequencies
from penmixed.results.fitted import Results
from penmixed.results.stability import StabilitySelection
from penmixed.results.stack import Stack
from penmixed.runtime.parallel import Workers
from penmixed.runtime.progress import one_bar
from penmixed.selection.cross_validation import CV
from penmixed.selection.fit import Fit
from penmixed.selection.fitting import fit_design
from penmixed.selection.settings import Settings
from penmixed.stacking.stack import fit_stack

R = TypeVar("R", bound=Results)


class Model(Generic[R]):
    _results: type[R]
    _spec: Specification

    def _from_arrays(self, arrays: tuple[Any, Any, Any, Any], options: ModelOptions) -> None:
        exog, candidates = arrays[1], options.candidates
        if candidates is not None:
            if isinstance(exog, Plink) or (stays_stored(exog) and hasattr(exog, "dask")):
                raise InputError("Beside `candidates`, `exog` must be an array or table in memory.")
            options = options._replace(candidates=beside_arrays(candidates, arrays))
        elif stays_stored(exog) and not (type(exog) is np.ndarray and imputation(options.missing)):
            if id_column(exog):
                warn("As `exog`, PLINK samples go by position. To match `id`, use lmm or glmm.")
            store = as_store(exog)
            ones = column_of_ones(store)
            arrays = arrays[0], np.ones((store.shape[0], int(ones is not None))), *arrays[2:]
            options = options._replace(candidates=store, exog_ones=(ones,))
        formula, table, names = as_formula_and_table(*arrays, options.family == COX)
        if candidates is not None:
            names["candidates"] = []
        spec = specify(formula, table, options)
        self._spec = replace(spec, recipe=replace(spec.recipe, array_names=names))

    @classmethod
    def _of(cls, spec: Specification) -> Self:
        model = object.__new__(cls)
        model._spec = spec
        return model

    @property
    def _design(self) -> Design:
        return self._spec.design

    @property
    def formula(self) -> str:
        """The formula as given."""
        return self._spec.recipe.formula

    @property
    def endog_names(self) -> str:
        """The response's name."""
        return self._spec.recipe.response

    @property
    def exog_names(self) -> list[str]:
        """The names of the fixed columns."""
        return self._spec.names

    def __repr__(self) -> str:
        groups = "".join(f", {f.n_levels} levels of {f.name}" for f in self._design.factors)
        size = f"{self._design.n_rows} rows, {len(self._spec.reported)} fixed columns"
        return f"<{type(self).__name__} of {self.endog_names}: {size}{groups}>"

    def fit(
        self,
        lam: float | Sequence[float] | np.ndarray | None = None,
        *,
        penalty: str | Penalty = "lasso",
        adaptive: bool = False,
        criterion: str | CV | None = None,
        max_selected: int | None = None,
        n_steps: int = 100,
        reml: bool = False,
        n_agq: int = 1,
        n_jobs: int | None = None,
        progress: bool = True,
    ) -> R:
        """Find a stationary point of Q = ½ log|V| + ½ rᵀV⁻¹r + λ Σ wₖ|βₖ|.

        For a `glmm`, minus Laplace's log-likelihood takes the place of the first two terms.

        Parameters
        ----------
        lam : float or sequence of float, optional
            None traces the path and picks by `criterion`. A number fits there; 0 is ordinary
            maximum likelihood. A sequence gives a path of those values, and picks among them.
        penalty : str, ElasticNet, SCAD or MCP
            "lasso", "elasticnet", "scad", "mcp" or "group".
            "group" lets all the columns of a term enter together.
        adaptive : bool
            Fit twice, the second time with weights 1/|β| from the first. The first stage is
            always tuned by `criterion`; `lam` applies to the second.
        criterion : str or CV
            "bic", "aic", "ebic", "mbic" or "cv".
            What picks the step. By default "bic", or "ebic" beside a polygenic term, where a
            column must stand out among all the small effects. There the default lasso also traces
            the path with that term's variance held at zero, and takes it if its BIC is far lower.
        max_selected : int, optional
            Cut the path beyond this many selected columns. By default, half the residual
            degrees of freedom (1/log p of them for SCAD and MCP), if the full model could
            interpolate the data.
        n_steps : int
            The number of grid points over four decades of μ = λσ².
        reml : bool
            With `lam=0`, use restricted maximum likelihood, as lmer does by default.
        n_agq : int
            With `lam=0`, for a `glmm` with one scalar random effect: the nodes of adaptive
            quadrature, as glmer's nAGQ. One is Laplace's approximation.
        n_jobs : int, optional
            Parallel workers for cross-validation, as in joblib.
        progress : bool
            Show a bar if the work takes more than two seconds.
        """
        settings = Settings.checked(
            lam,
            penalty,
            criterion,
            adaptive=adaptive,
            max_selected=max_selected,
            n_steps=n_steps,
            reml=reml,
            n_agq=n_agq,
            look_ahead=True,
            workers=Workers(n_jobs, progress),
        )
        if criterion is None and self._design.polygenic is not None:
            settings = settings.beside_polygenic()
        fit, model = fit_design(self._design, settings, self._spec.space), self
        if fit.kind == "unpenalized" and len(fit.steps[0].columns) < len(self._spec.reported):
            model = self._of(self._spec.restricted_to(fit.steps[0].columns))
        return self._results._announced(model, fit)

    def best_subset(
        self,
        *,
        criterion: str | CV | None = None,
        max_selected: int | None = None,
        units: str = "columns",
        slopes: str | Sequence[str] | None = None,
        n_jobs: int | None = None,
        progress: bool = True,
    ) -> R:
        """Search for the best set of columns of each size, by unpenalised maximum likelihood.

        The search is deterministic, and a heuristic: it can miss the best set. `path` has a row
        for each size, and `at(k)` is the best model found with k columns.

        Parameters
        ----------
        criterion : str or CV
            What picks the size, as in `fit`. By default "ebic", or the stricter "mbic" for an `lmm`
            with Student's residuals or filled cells, whose weights lean towards the fitted model.
        max_selected : int, optional
            Search all sizes up to this many columns. By default the search ends as a path of
            SCAD does, or five sizes past the best one if that is past fifteen.
        units : str
            "columns" or "terms".
            With "terms", all the columns of a term enter together, and a size counts terms.
        slopes : str or list of str, optional
            Grouping factors of the formula, whose random slopes are chosen with the columns. The
            results' `model` has them. `path` and `max_selected` count the other columns.
        n_jobs : int, optional
            Parallel workers for cross-validation, as in joblib.
        progress : bool
            Show a bar if the work takes long.

        Examples
        --------
        >>> model = pm.lmm("y ~ . + (1 | group)", pm.datasets.simulate("H2", seed=0))
        >>> model.best_subset().selected
        ['x2', 'x3', 'x4', 'x5']
        """
        design = self._design
        settings = Settings.checked(
            criterion=self._subset_criterion(criterion),
            max_selected=max_selected,
            selector="best_subset",
            units=units,
            workers=Workers(n_jobs, progress),
        )
        if slopes is None:
            return self._results._announced(self, fit_design(design, settings, self._spec.space))
        spec, fit = search_slopes(self._spec, settings, slopes)
        return self._results._announced(self._of(spec), fit)

    @one_bar
    def stack(
        self,
        *,
        folds: int = 10,
        seed: int = 0,
        group: str | None = None,
        n_jobs: int | None = None,
        progress: bool = True,
    ) -> Stack:
        """Predict well without knowing whether a few columns matter, or many.

        It fits a lasso, an elastic net, a ridge, a small subset and the empty model, and weighs
        them by how well they predict held-out groups. `performance` says what error to expect.

        Parameters
        ----------
        folds, seed, group
            As in `CV`.
        n_jobs : int, optional
            Parallel workers, as in joblib.
        progress : bool
            Show a bar if the work takes long.

        Examples
        --------
        >>> data = pm.datasets.simulate("L1", seed=0)
        >>> stack = pm.lmm("y ~ . + (1 | group)", data[6:]).stack(folds=3)
        >>> stack.predict_interval(data[:6]).shape
        (6, 3)
        """
        cv, workers = CV(folds, seed=seed, group=group), Workers(n_jobs, progress)
        design, criterion = replace(self._design, polygenic=None), self._subset_criterion(None)
        step, stacked = fit_stack(design, str(criterion or "ebic"), cv, workers)
        spec = Specification.of(replace(design, gaps=None), self._spec.recipe, self._spec.reported)
        return Stack(self._results(self._of(spec), Fit("stack", [step]), 0), stacked)

    def _subset_criterion(self, given: str | CV | None) -> str | CV | None:
        weighs_gaps = self._design.gaps is not None and isinstance(self._spec.space, RowSpace)
        leans = self._design.residuals == "student" or weighs_gaps
        return "mbic" if given is None and leans else given

    def multisplit(
        self,
        *,
        n_splits: int = 50,
        selector: str = "path",
        penalty: str | Penalty = "lasso",
        criterion: str | CV | None = None,
        group: str | None = None,
        seed: int = 0,
        n_jobs: int | None = None,
        progress: bool = True,
    ) -> pd.DataFrame:
        """P-values that control the family-wise error, by repeatedly splitting the groups in two.

        One half selects columns, and the other tests them without penalty.

        Parameters
        ----------
        n_splits : int
            The number of random splits.
        selector : str
            "path" or "best_subset".
            Whether the first half selects as `fit` or as `best_subset` does.
        penalty, criterion
            As there, and with the same defaults.
        group : str, optional
            The factor whose levels are split, as in `CV`.
        seed : int
            Fixes the splits.
        n_jobs : int, optional
            Parallel workers, as in joblib.
        progress : bool
            Show a bar if the work takes long.

        Returns
        -------
        DataFrame
            By penalised column: `pvalue_adj`, and the `frequency` of its selection.

        Examples
        --------
        >>> model = pm.lmm("y ~ . + (1 | group)", pm.datasets.simulate("H2", seed=0))
        >>> model.multisplit(n_splits=10).query("pvalue_adj < 0.05").index.tolist()
        ['x2', 'x3', 'x4', 'x5']
        """
        if selector == "best_subset":
            criterion = self._subset_criterion(criterion)
        settings = Settings.checked(penalty=penalty, criterion=criterion, selector=selector)
        require_count("n_splits", n_splits, 1)
        halves = random_halves(self._design, group, n_splits, seed)
        return multisplit(self._design, settings, halves, Workers(n_jobs, progress))

    def stability_selection(
        self,
        *,
        n_subsamples: int = 100,
        threshold: float = 0.75,
        max_selected: int | None = None,
        selector: str = "path",
        penalty: str | Penalty = "lasso",
        group: str | None = None,
        seed: int = 0,
        n_jobs: int | None = None,
        progress: bool = True,
    ) -> StabilitySelection:
        """How often each column is among the first to enter, over random halves of the groups.

        Parameters
        ----------
        n_subsamples : int
            The number of halves.
        threshold : float
            The frequency, above one half, from which a column counts as selected.
        max_selected : int, optional
            How many columns each half may select. By default, as many as keep the expected
            number of false selections at one or less.
        selector : str
            "path" or "best_subset".
            With "best_subset", each half selects the subset that EBIC picks.
        penalty
            As in `fit`.
        group : str, optional
            The factor whose levels are sampled, as in `CV`.
        seed : int
            Fixes the subsamples.
        n_jobs : int, optional
            Parallel workers, as in joblib.
        progress : bool
            Show a bar if the work takes long.

        Examples
        --------
        >>> model = pm.lmm("y ~ . + (1 | group)", pm.datasets.simulate("H2", seed=0))
        >>> model.stability_selection(n_subsamples=20).selected
        ['x2', 'x3', 'x4', 'x5']
        """
        design, workers = self._design, Workers(n_jobs, progress)
        settings = Settings.checked(penalty=penalty, max_selected=max_selected, selector=selector)
        require_count("n_subsamples", n_subsamples, 1)
        if threshold != 1:
            require_between("threshold", threshold, 0.5, 1)
        limit = default_limit(design, threshold) if max_selected is None else max_selected
        halves = random_halves(design, group, n_subsamples, seed)
        frequencies = selection_frequencies(design, settings, limit, halves, workers)
        return StabilitySelection(frequencies, threshold, limit)
