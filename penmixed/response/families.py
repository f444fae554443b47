"""The families by name: "binomial/logit" and so on. Their modules are imported on first use."""

from importlib import import_module
from typing import Any

from penmixed.covariance.space import CovarianceSpace
from penmixed.design.data import GAUSSIAN, STUDENT, Design
from penmixed.errors import InputError, listing
from penmixed.response.base import Response

# Those of `glmm`. A family's first link is its default.
FAMILIES = {
    "binomial/logit": "binomial.Logit",
    "binomial/probit": "binomial.Probit",
    "binomial/cloglog": "binomial.Cloglog",
    "poisson/log": "counts.Poisson",
    "negbinomial/log": "counts.NegativeBinomial",
    "ordinal/logit": "ordinal.Logit",
    "ordinal/probit": "ordinal.Probit",
    "ordinal/cloglog": "ordinal.Cloglog",
    "cox/log": "cox.Cox",
}
_CONTINUOUS = {GAUSSIAN: "gaussian.Gaussian", STUDENT: "student.Student"}
_SPELLINGS = {"negativebinomial": "negbinomial", "nbinom2": "negbinomial", "bernoulli": "binomial"}


def response_class(family: str) -> type[Response]:
    module, name = (_CONTINUOUS | FAMILIES)[family].split(".")
    return getattr(import_module(f"penmixed.response.{module}"), name)


def response_of(design: Design) -> Response:
    return response_class(design.family)(design)


def space_of(design: Design) -> CovarianceSpace:
    return response_of(design).space()


def family_name(family: Any, link: str | None) -> str:
    """From a name and a link, or from a family of statsmodels."""
    if type(family).__module__.startswith("statsmodels") or isinstance(family, type):
        family = family() if isinstance(family, type) else family
        if link is not None:
            raise InputError("A family of statsmodels has its own link. Leave `link` out.")
        family, link = type(family).__name__, type(getattr(family, "link", None)).__name__
    name = str(family).lower().replace("_", "").replace(" ", "")
    name = _SPELLINGS.get(name, name)
    links = [key.split("/")[1] for key in FAMILIES if key.startswith(f"{name}/")]
    if not links:
        known = listing(list(dict.fromkeys(key.split("/")[0] for key in FAMILIES)))
        raise InputError(
            f"family={family!r} is not offered. Use {known}, or lmm for a Gaussian response."
        )
    if link is not None and str(link).lower() not in links:
        raise InputError(f"The link {link!r} is not offered for {name}. Use {listing(links)}.")
    return f"{name}/{links[0] if link is None else link.lower()}"
