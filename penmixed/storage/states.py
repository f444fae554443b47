"""Today's objects as states of today's schema, and back."""

from collections.abc import Callable
from operator import attrgetter
from typing import Any

import pandas as pd

from penmixed.assembly.candidates import CandidateRecipe
from penmixed.assembly.correlation import AR1, CAR1
from penmixed.assembly.impute import Impute
from penmixed.assembly.recipe import FactorRecipe, Filling, LabelFilling, Recipe
from penmixed.assembly.sources import Labels
from penmixed.columns.plink import Plink
from penmixed.description.specification import Specification
from penmixed.design.data import Design, RandomFactor, Relation, TimeSeries, VarianceTerms
from penmixed.design.gaps import Gaps
from penmixed.design.step import Step
from penmixed.formula.blocks import Block
from penmixed.formula.expressions import Memory
from penmixed.formula.variables import Coding
from penmixed.imputation.filler import Filler
from penmixed.models.glmm import PenalizedGLMM
from penmixed.models.lmm import PenalizedLMM
from penmixed.penalties.kinds import MCP, SCAD, ElasticNet
from penmixed.results.gaussian import PenalizedLMMResults
from penmixed.results.generalized import PenalizedGLMMResults
from penmixed.results.inclusion import Inclusion
from penmixed.results.screening import Screening
from penmixed.results.stability import StabilitySelection
from penmixed.results.stack import Stack
from penmixed.selection.cross_validation import CV, Scores
from penmixed.selection.fit import Fit, SlopeEvidence
from penmixed.selection.lookahead import Missed
from penmixed.stacking.stack import Stacked, Trial
from penmixed.storage.captured import dump_captured, load_captured
from penmixed.storage.detaching import dump_matrix, load_matrix
from penmixed.storage.formats import FORMAT, FORMATS, State, each
from penmixed.storage.plain import dump_index, dump_value, load_index, load_value

SCHEMA = FORMATS[FORMAT].schema

# Each of these is a pickle of its own, so that shared ones are stored once.
PUBLIC: dict[str, type] = {
    "PenalizedLMM": PenalizedLMM,
    "PenalizedLMMResults": PenalizedLMMResults,
    "PenalizedGLMM": PenalizedGLMM,
    "PenalizedGLMMResults": PenalizedGLMMResults,
    "Screening": Screening,
    "StabilitySelection": StabilitySelection,
    "Inclusion": Inclusion,
    "AR1": AR1,
    "CAR1": CAR1,
    "CV": CV,
    "ElasticNet": ElasticNet,
    "MCP": MCP,
    "SCAD": SCAD,
    "Plink": Plink,
    "Impute": Impute,
    "Stack": Stack,
}
CLASSES: dict[str, type] = PUBLIC | {
    "Block": Block,
    "CandidateRecipe": CandidateRecipe,
    "Coding": Coding,
    "Design": Design,
    "FactorRecipe": FactorRecipe,
    "Filling": Filling,
    "Fit": Fit,
    "Gaps": Gaps,
    "LabelFilling": LabelFilling,
    "Labels": Labels,
    "Memory": Memory,
    "Missed": Missed,
    "RandomFactor": RandomFactor,
    "Recipe": Recipe,
    "Relation": Relation,
    "TimeSeries": TimeSeries,
    "Scores": Scores,
    "SlopeEvidence": SlopeEvidence,
    "Stacked": Stacked,
    "Step": Step,
    "Trial": Trial,
    "VarianceTerms": VarianceTerms,
}
# Where an attribute is not called as its key. A renamed field needs a line here, and no new format.
_MODEL = {key: f"_spec.{key}" for key in ("design", "recipe", "reported")}
_RESULTS = {"model": "_model", "fit": "_fit", "step": "_position"}
ATTRIBUTES: dict[str, dict[str, str]] = {
    "PenalizedLMM": _MODEL,
    "PenalizedGLMM": _MODEL,
    "PenalizedLMMResults": _RESULTS,
    "PenalizedGLMMResults": _RESULTS,
    "Stack": {"results": "_results", "stacked": "_stacked"},
    "Step": {"collapsed": "degenerate"},
}
_BUILDERS: dict[str, Callable[..., Any]] = {
    "PenalizedLMM": lambda **parts: PenalizedLMM._of(Specification.of(**parts)),
    "PenalizedGLMM": lambda **parts: PenalizedGLMM._of(Specification.of(**parts)),
}
_CODECS: dict[str, tuple[Callable[[Any], Any], Callable[[Any], Any]]] = {
    "index": (dump_index, load_index),
    "filler": (Filler.state, Filler.from_state),
    "matrix": (dump_matrix, load_matrix),
    "value": (dump_value, load_value),
    "captured": (
        lambda captured: {name: dump_captured(name, value) for name, value in captured.items()},
        lambda state: {name: load_captured(stored) for name, stored in state.items()},
    ),
    "table": (lambda table: table.to_dict("split"), lambda state: pd.DataFrame(**state)),
    "series": (
        lambda series: {"data": series.to_dict(), "name": series.name},
        lambda state: pd.Series(**state),
    ),
    "frequencies": (pd.Series.to_dict, lambda state: pd.Series(state, name="frequency")),
}


def dump(kind: str, value: Any) -> Any:
    if kind not in SCHEMA:
        return _CODECS[kind][0](value) if kind in _CODECS else value
    names = ATTRIBUTES.get(kind, {})
    return {
        key: each(inner, attrgetter(names.get(key, key))(value), dump)
        for key, inner in SCHEMA[kind].items()
    }


def load(kind: str, state: State) -> Any:
    if kind not in SCHEMA:
        return _CODECS[kind][1](state) if kind in _CODECS else state
    names = ATTRIBUTES.get(kind, {})
    arguments = {
        names.get(key, key).split(".")[-1].lstrip("_"): each(inner, state[key], load)
        for key, inner in SCHEMA[kind].items()
    }
    return _BUILDERS.get(kind, CLASSES[kind])(**arguments)
