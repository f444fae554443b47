"""Models of a binary, binomial, count, ordinal or survival response."""

from collections.abc import Mapping
from typing import Any, NoReturn, Self

from penmixed.assembly.correlation import AR1, CAR1
from penmixed.assembly.impute import Impute
from penmixed.errors import InputError
from penmixed.models.model import Model
from penmixed.models.options import ModelOptions, Names, explaining_keywords, specify
from penmixed.response.families import family_name
from penmixed.results.generalized import PenalizedGLMMResults


class PenalizedGLMM(Model[PenalizedGLMMResults]):
    """A penalised generalised linear mixed model, from arrays.

    Parameters
    ----------
    endog, exog, groups, exog_re
        As in `PenalizedLMM`. For a Cox model, `endog` has two columns: the time and the event.
    family, link, **options
        As in `glmm`. An offset needs `glmm`, where it is a term of the formula.

    Examples
    --------
    >>> data = pm.datasets.simulate("L1", seed=0)
    >>> exog = data.drop(columns=["y", "group"]).assign(const=1.0)
    >>> pm.PenalizedGLMM(data["y"] > 0, exog, data["group"], family="binomial")
    <PenalizedGLMM of y: 150 rows, 10 fixed columns, 25 levels of group>
    """

    _results = PenalizedGLMMResults

    @explaining_keywords
    def __init__(
        self,
        endog: Any,
        exog: Any,
        groups: Any,
        exog_re: Any = None,
        *,
        family: Any,
        link: str | None = None,
        **options: Any,
    ) -> None:
        settings = ModelOptions(family=family_name(family, link), **options)
        self._from_arrays((endog, exog, groups, exog_re), settings)

    @classmethod
    @explaining_keywords
    def from_formula(
        cls, formula: str, data: Any, *, family: Any, link: str | None = None, **options: Any
    ) -> Self:
        """The same as `glmm`."""
        return cls._of(
            specify(formula, data, ModelOptions(family=family_name(family, link), **options))
        )

    def inclusion(self, **options: Any) -> NoReturn:
        """Not offered for these families."""
        raise InputError(
            "inclusion() needs a Gaussian response. Use best_subset() or stability_selection()."
        )


@explaining_keywords
def glmm(
    formula: str,
    data: Any,
    *,
    family: Any,
    link: str | None = None,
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
) -> PenalizedGLMM:
    """A penalised generalised linear mixed model from an lme4-style formula.

    Its fit minimises −llf + λ Σ wₖ|βₖ|, where llf is Laplace's approximation.

    Parameters
    ----------
    formula : str
        As in `lmm`. A binomial response is 0/1, boolean, two labels, a proportion, or
        `cbind(successes, failures)`. An ordinal one is whole numbers, an ordered categorical, or
        `factor(y, levels=...)`. A Cox model has `Surv(time, event)`.
    data : DataFrame
        As in `lmm`.
    family : str, or a family of statsmodels
        "binomial", "poisson", "negbinomial", "ordinal" or "cox".
        The negative binomial's dispersion is always estimated.
    link : str, optional
        "logit", "probit" or "cloglog" for a binomial or ordinal response. The others have "log".
    weights : str or array, optional
        The numbers of trials behind proportions. Otherwise each row's log-likelihood is
        multiplied by its weight, as in glmer.
    unpenalized, penalize, penalty_factor, standardize, missing, candidates
        As in `lmm`.
    relmat : dict, optional
        As in `lmm`: the relationship matrix of a factor's levels.
    correlation, polygenic
        Not offered for these families.

    Examples
    --------
    >>> data = pm.datasets.simulate("H2", seed=0).eval("ill = y > 1")
    >>> pm.glmm("ill ~ . - y + (1 | group)", data, family="binomial").fit().selected[:4]
    ['x2', 'x3', 'x4', 'x5']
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
    )
    return PenalizedGLMM._of(
        specify(formula, data, options._replace(family=family_name(family, link)))
    )
