"""Pickles: one call to `restore`, on a versioned state made of plain data.

Stored pickles name `penmixed.storage.restore`, so that function never moves. To change the state,
raise FORMAT, migrate older states in `restore`, and add a pickle to tests/reference/pickles.
"""

import copyreg
from collections.abc import Callable
from dataclasses import asdict
from typing import Any

from penmixed.errors import InputError
from penmixed.inference.stability import StabilitySelection
from penmixed.model import PenalizedLMM
from penmixed.results import PenalizedLMMResults
from penmixed.screening.outcome import Screening
from penmixed.selection.cross_validation import CV
from penmixed.solver.penalties import MCP, SCAD, ElasticNet
from penmixed.storage import states

FORMAT = 1

_KINDS: dict[type, tuple[Callable[[Any], dict[str, Any]], Callable[..., Any]]] = {
    PenalizedLMM: (states.dump_model, states.load_model),
    PenalizedLMMResults: (states.dump_results, states.load_results),
    Screening: (states.dump_screening, states.load_screening),
    StabilitySelection: (states.dump_stability, states.load_stability),
    **{settings: (asdict, settings) for settings in (CV, ElasticNet, MCP, SCAD)},
}


def restore(version: int, kind: str, state: dict[str, Any]) -> Any:
    if version > FORMAT:
        raise InputError(
            f"This pickle has format {version}, and this penmixed reads formats up to {FORMAT}. "
            "Upgrade penmixed."
        )
    return next(load for cls, (_, load) in _KINDS.items() if cls.__name__ == kind)(**state)


def _reduce(value: Any) -> tuple[Callable[..., Any], tuple[Any, ...]]:
    return restore, (FORMAT, type(value).__name__, _KINDS[type(value)][0](value))


def register() -> None:
    for cls in _KINDS:
        copyreg.pickle(cls, _reduce)
