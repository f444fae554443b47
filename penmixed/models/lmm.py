"""Models of a Gaussian response."""

from collections.abc import Mapping
from typing import Any, Self

from penmixed.assembly.correlation import AR1, CAR1
from penmixed.assembly.impute import Impute
from penmixed.errors import InputError, require_between, require_count, warn
from penmixed.inclusion.chains import Sampling, posterior
from penmixed.models.model import Model
from penmixed.models.options import ModelOptions, Names, explaining_keywords, specify
from penmixed.results.gaussian import PenalizedLMMResults
from penmixed.results.inclusion import Inclusion
from penmixed.runtime.parallel import Workers


class PenalizedLMM(Model[PenalizedLMMResults]):
    """A penalised linear mixed model, from arrays as in statsmodels' `MixedLM`.

    Parameters
    ----------
    endog : array of n
        The response.
    exog : array or DataFrame, n × p
        The fixed columns. No intercept is added; a column of ones is named `Intercept`, and
        other unnamed columns x1, x2, ... by position. It can be anything that `lmm` takes as
        `candidates`, and is then, if large, read as those are.
    groups : array of n, or None
        Group labels. None gives the ordinary lasso.
    exog_re : array or DataFrame, n × q, optional
        The random-effects columns, with a general covariance. By default a random intercept.
    unpenalized, penalize, penalty_factor, weights, standardize, missing
        As in `lmm`.
    correlation, relmat, polygenic, candidates
        As in `lmm`.
    residuals, variance
        As in `lmm`. `variance` names columns of `exog`.

    Examples
    --------
    >>> data = pm.datasets.simulate("H2", seed=0)
    >>> exog = data.drop(columns=["y", "group"]).assign(const=1.0)
    >>> pm.PenalizedLMM(data["y"], exog, data["group"]).fit().selected[:4]
    ['x2', 'x3', 'x4', 'x5']
    """

    _results = PenalizedLMMResults

    @explaining_keywords
    def __init__(
        self,
        endog: Any,
        exog: Any,
        groups: Any,
        exog_re: Any = None,
        *,
        unpenalized: Names = (),
        penalize: Names = (),
        penalty_factor: Mapping[str, float] | None = None,
        weights: Any = None,
        standardize: bool = True,
        missing: str | Impute = "drop",
        correlation: AR1 | CAR1 | None = None,
        relmat: Mapping[str, Any] | None = None,
        polygenic: bool = False,
        candidates: Any = None,
        residuals: str = "normal",
        variance: str | None = None,
    ) -> None:
        options = ModelOptions(
            unpenalized,
            penalize,
            penalty_factor,
            weights,
            standardize,
            missing,
            correlation,
            relmat,
            polygenic,
            candidates,
            residuals=residuals,
            variance=variance,
        )
        self._from_arrays((endog, exog, groups, exog_re), options)

    @classmethod
    @explaining_keywords
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        unpenalized: Names = (),
        penalize: Names = (),
        penalty_factor: Mapping[str, float] | None = None,
        weights: Any = None,
        standardize: bool = True,
        missing: str | Impute = "drop",
        correlation: AR1 | CAR1 | None = None,
        relmat: Mapping[str, Any] | None = None,
        polygenic: bool = False,
        candidates: Any = None,
        residuals: str = "normal",
        variance: str | None = None,
    ) -> Self:
        """The same as `lmm`."""
        options = ModelOptions(
            unpenalized,
            penalize,
            penalty_factor,
            weights,
            standardize,
            missing,
            correlation,
            relmat,
            polygenic,
            candidates,
            residuals=residuals,
            variance=variance,
        )
        return cls._of(specify(formula, data, options))

    def inclusion(
        self,
        *,
        level: float = 0.95,
        n_chains: int = 4,
        n_draws: int = 4000,
        seed: int = 0,
        n_jobs: int | None = None,
        progress: bool = True,
    ) -> Inclusion:
        """Each column's posterior probability of being in the model, and sets of stand-ins.

        Before the data, each model size is 0.8 times as likely as the one below, and all subsets
        of a size are equally likely. The coefficients are independent and normal, with a typical
        z-value of 5, 10, ... or 160. The likelihood has the power 0.85.

        Parameters
        ----------
        level : float
            Each set holds a column of the model with at least this probability.
        n_chains, n_draws : int
            The number of Gibbs samplers, and the draws that each keeps.
        seed : int
            Fixes the chains.
        n_jobs : int, optional
            Parallel workers, as in joblib.
        progress : bool
            Show a bar if the work takes long.

        Examples
        --------
        >>> model = pm.lmm("y ~ . + (1 | group)", pm.datasets.simulate("H2", seed=0))
        >>> model.inclusion(n_draws=500).sets
        [['x2'], ['x3'], ['x4'], ['x5']]
        """
        require_between("level", level, 0, 1)
        if self._design.residuals == "student" or self._design.variance:
            raise InputError(
                "inclusion() needs normal residuals with known weights. Leave out `residuals` and "
                "`variance`, and give the rows' precisions from best_subset() as `weights`; or use "
                "stability_selection()."
            )
        for name, count, least in [
            ("n_chains", n_chains, 2),
            ("n_draws", n_draws, 10),
            ("seed", seed, 0),
        ]:
            require_count(name, count, least)
        sampling = Sampling(n_chains, n_draws, seed, Workers(n_jobs, progress))
        found = posterior(self._design, self._spec.space, level, sampling)
        inclusion = Inclusion._of(found, self._design, float(level), self.formula)
        for message, category in inclusion._concerns():
            warn(message, category)
        return inclusion


@explaining_keywords
def lmm(
    formula: str,
    data: Any,
    *,
    unpenalized: Names = (),
    penalize: Names = (),
    penalty_factor: Mapping[str, float] | None = None,
    weights: Any = None,
    standardize: bool = True,
    missing: str | Impute = "drop",
    correlation: AR1 | CAR1 | None = None,
    relmat: Mapping[str, Any] | None = None,
    polygenic: bool = False,
    candidates: Any = None,
    residuals: str = "normal",
    variance: str | None = None,
) -> PenalizedLMM:
    """A penalised linear mixed model from an lme4-style formula.

    The intercept, and every fixed column that is also a random-effects column, is unpenalised.

    Parameters
    ----------
    formula : str
        Such as `"y ~ . + (1 + x | group)"`. A formula is code: its calls are evaluated.
    data : DataFrame
        From pandas, polars or pyarrow. It is never changed.
    unpenalized, penalize : list of str
        Columns or terms to add to the unpenalised set, or to take from it.
    penalty_factor : dict, optional
        Multipliers of λ by column or term: 0 frees a column, and infinity excludes it.
    weights : str or array, optional
        Precision weights, or their column's name: a row's residual variance is σ²/w.
    standardize : bool
        Penalise each coefficient times its column's standard deviation. Results are in the
        data's units either way.
    missing : str or Impute
        "drop", "raise" or "impute".
        What to do about rows with a missing value in a column that the model uses. "impute" keeps
        those that lack only predictors, and fills their gaps without the response.
    correlation : AR1 or CAR1, optional
        Autocorrelated residuals.
    relmat : dict, optional
        By grouping factor, a known covariance A between its levels, as a DataFrame labelled by
        them. The factor's effects then have the covariance Ψ ⊗ A.
    polygenic : bool
        Give every penalised column a small random coefficient too, with a common variance on the
        standardised scale.
    candidates : matrix or Plink, optional
        Further penalised columns, with a row for each row of `data`: an array or memory map of any
        real type, a sparse matrix, a DataFrame, a Dask array, or PLINK files. They are read in
        blocks and not copied. Unnamed ones are c0, c1, ...
    residuals : str
        "normal" or "student".
        Student's t, with its degrees of freedom estimated, discounts outlying responses.
    variance : str, optional
        Such as `"~ site + x"`: the log of the residual variance is linear in these terms.

    Examples
    --------
    >>> data = pm.datasets.simulate("H1", seed=0)
    >>> pm.lmm("y ~ . + (1 + x2 | group)", data)
    <PenalizedLMM of y: 150 rows, 300 fixed columns, 25 levels of group>
    """
    options = ModelOptions(
        unpenalized,
        penalize,
        penalty_factor,
        weights,
        standardize,
        missing,
        correlation,
        relmat,
        polygenic,
        candidates,
        residuals=residuals,
        variance=variance,
    )
    return PenalizedLMM._of(specify(formula, data, options))
