"""The options of a fit, checked."""

import re
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from penmixed.errors import InputError, require_choice, require_count
from penmixed.penalties.kinds import PENALTIES, GroupLasso, Lasso, Penalty, as_penalty
from penmixed.runtime.parallel import Workers
from penmixed.selection.criteria import CRITERIA
from penmixed.selection.cross_validation import CV
from penmixed.selection.fit import Fit


@dataclass(frozen=True)
class Settings:
    lams: np.ndarray | None = None
    penalty: Penalty = field(default_factory=Lasso)
    criterion: str | CV = "bic"
    adaptive: bool = False
    max_selected: int | None = None
    n_steps: int = 100
    reml: bool = False
    n_agq: int = 1
    selector: str = "path"
    units: str = "columns"
    look_ahead: bool = False
    tries_boundary: bool = False  # also the path with the polygenic variance held at zero
    is_rough: bool = False  # a stack's members need neither many digits nor a long search
    workers: Workers = field(default_factory=Workers)

    @classmethod
    def checked(
        cls, lam: Any = None, penalty: Any = "lasso", criterion: Any = None, **others: Any
    ) -> "Settings":
        if criterion is None:
            criterion = "ebic" if others.get("selector") == "best_subset" else "bic"
        if not isinstance(criterion, CV):
            require_choice("criterion", criterion, CRITERIA)
        criterion = CV() if criterion == "cv" else criterion
        settings = cls(_checked_lams(lam), as_penalty(penalty), criterion, **others)
        require_choice("selector", settings.selector, ["path", "best_subset"])
        require_choice("units", settings.units, ["columns", "terms"])
        if settings.selector == "best_subset":
            if settings.penalty == GroupLasso():
                settings = replace(settings, units="terms")
            elif settings.penalty != Lasso() or settings.adaptive or settings.lams is not None:
                raise InputError(
                    'selector="best_subset" has no penalty. Leave out `penalty`, `lam` and '
                    '`adaptive`; only penalty="group" applies, and selects whole terms.'
                )
        require_count("n_steps", settings.n_steps, 2)
        if settings.max_selected is not None:
            require_count("max_selected", settings.max_selected, 0)
        if settings.reml and not settings.unpenalized:
            raise InputError(
                "reml=True needs lam=0, since a penalised fit is by maximum likelihood. For REML "
                "estimates of the selected model, call results.refit()."
            )
        require_count("n_agq", settings.n_agq, 1)
        if settings.n_agq > 1 and not (settings.unpenalized and settings.n_agq <= 100):
            raise InputError(
                "n_agq, up to 100, needs lam=0 or refit(): a penalised fit is Laplace's."
            )
        if settings.adaptive and settings.unpenalized:
            raise InputError("adaptive=True reweights the penalty, and lam=0 has none. Drop one.")
        return settings

    def beside_polygenic(self) -> "Settings":
        """With the default choice of a model that has this term."""
        # Under a concave or adaptive penalty, BIC rewards the search far more than the lasso's.
        is_lasso_path = self.lams is None and self.penalty == Lasso() and not self.adaptive
        return replace(self, criterion="ebic", tries_boundary=is_lasso_path)

    def to_repeat(self) -> dict[str, Any]:
        """As plain data: what `repeating` needs beside a fit's own record."""
        options = {name: getattr(self, name) for name in ("max_selected", "n_steps", "units")}
        if self.tries_boundary:
            options["tries_boundary"] = True
        return options | ({"cv": asdict(self.criterion)} if isinstance(self.criterion, CV) else {})

    @classmethod
    def repeating(cls, fit: Fit) -> "Settings":
        """The settings that select as this fit did."""
        options, name = dict(fit.options), fit.penalty.partition("(")[0]
        constants = {key: float(value) for key, value in re.findall(r"(\w+)=([^,)]+)", fit.penalty)}
        cv = CV(**options.pop("cv", {}))
        criterion = "ebic" if fit.polygenic_held else fit.criterion
        return cls(
            penalty=PENALTIES.get(name, Lasso)(**constants),
            criterion=cv if criterion == "cv" else criterion,
            adaptive=fit.first_stage is not None,
            selector="best_subset" if fit.kind == "subset" else "path",
            **options,
        )

    @property
    def unpenalized(self) -> bool:
        return self.lams is not None and self.lams.tolist() == [0]


def _checked_lams(lam: Any) -> np.ndarray | None:
    if lam is None:
        return None
    try:
        lams = np.atleast_1d(np.array(lam))
    except ValueError:  # ragged
        lams = np.empty(0)
    valid = lams.dtype.kind in "iuf" and lams.ndim == 1 and len(lams) > 0
    if not valid or not (np.isfinite(lams) & (lams >= 0)).all():
        raise InputError(
            f"lam={lam!r} cannot be used. Give a finite number that is not negative or NaN, a "
            "sequence of such, or None to trace the path."
        )
    return lams.astype(float)
