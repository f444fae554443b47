"""Pickles: one call to `restore`, on a versioned state made of plain data.

Stored pickles name `penmixed.storage.restore`, so that function never moves.
"""

import copyreg
import sys
from collections.abc import Callable
from functools import partial
from typing import Any

from penmixed.errors import InputError
from penmixed.storage import states
from penmixed.storage.detaching import detached, with_effects
from penmixed.storage.formats import FORMAT, migrate

# Released pickles name these modules: a `Plink` does, and so does a class that is itself pickled.
_MOVED = {"formula.plink": "Plink", "formula.correlation": "AR1", "solver.penalties": "MCP"}


def restore(version: int, kind: str, state: dict[str, Any]) -> Any:
    if version > FORMAT:
        raise InputError(
            f"This pickle has format {version}, and this penmixed reads formats up to {FORMAT}. "
            "Upgrade penmixed."
        )
    return with_effects(states.load(kind, migrate(version, kind, state)))


def _reduce(kind: str, value: Any) -> tuple[Callable[..., Any], tuple[Any, ...]]:
    return restore, (FORMAT, kind, states.dump(kind, detached(value)))


def register() -> None:
    for kind, cls in states.PUBLIC.items():
        copyreg.pickle(cls, partial(_reduce, kind))
    for old, kind in _MOVED.items():
        sys.modules[f"penmixed.{old}"] = sys.modules[states.PUBLIC[kind].__module__]
