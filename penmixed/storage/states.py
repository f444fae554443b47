"""The stored state of each public object. The keys are the format: a field's name is its key."""

from typing import Any

import pandas as pd

from penmixed.design import Design, RandomFactor
from penmixed.fitting import Fit
from penmixed.formula.columns import Block
from penmixed.formula.recipe import FactorRecipe, Recipe
from penmixed.formula.variables import Coding
from penmixed.inference.stability import StabilitySelection
from penmixed.model import PenalizedLMM
from penmixed.prepare import Step
from penmixed.results import PenalizedLMMResults
from penmixed.screening.outcome import Screening
from penmixed.selection.cross_validation import Scores
from penmixed.storage.plain import dump_captured, dump_index, load_captured, load_index

State = dict[str, Any]


def _dump_recipe(recipe: Recipe) -> State:
    return vars(recipe) | {
        "codings": [
            vars(coding) | {"levels": None if coding.levels is None else dump_index(coding.levels)}
            for coding in recipe.codings
        ],
        "blocks": [block._asdict() for block in recipe.blocks],
        "factors": [
            vars(factor)
            | {"labels": [dump_index(labels) for labels in factor.labels]}
            | {"blocks": [block._asdict() for block in factor.blocks]}
            for factor in recipe.factors
        ],
        "captured": {name: dump_captured(name, value) for name, value in recipe.captured.items()},
        "index": dump_index(recipe.index),
    }


def _load_recipe(state: State) -> Recipe:
    loaded: State = {
        "codings": [
            Coding(**coding | {"levels": coding["levels"] and load_index(coding["levels"])})
            for coding in state["codings"]
        ],
        "blocks": [Block(**block) for block in state["blocks"]],
        "factors": [
            FactorRecipe(
                factor["columns"],
                [load_index(labels) for labels in factor["labels"]],
                factor["combinations"],
                [Block(**block) for block in factor["blocks"]],
            )
            for factor in state["factors"]
        ],
        "captured": {name: load_captured(stored) for name, stored in state["captured"].items()},
        "index": load_index(state["index"]),
    }
    return Recipe(**state | loaded)


def dump_model(model: PenalizedLMM) -> State:
    design = vars(model._design) | {"factors": [dict(vars(f)) for f in model._design.factors]}
    return {"design": design, "recipe": _dump_recipe(model._recipe), "reported": model._reported}


def load_model(design: State, recipe: State, reported: Any) -> PenalizedLMM:
    design = design | {"factors": [RandomFactor(**factor) for factor in design["factors"]]}
    return object.__new__(PenalizedLMM)._adopt(Design(**design), _load_recipe(recipe), reported)


def _dump_fit(fit: Fit) -> State:
    return vars(fit) | {
        "steps": [step._asdict() for step in fit.steps],
        "cv": fit.cv and fit.cv._asdict(),
        "first_stage": fit.first_stage and _dump_fit(fit.first_stage),
    }


def _load_fit(state: State) -> Fit:
    loaded: State = {
        "steps": [Step(**step) for step in state["steps"]],
        "cv": state["cv"] and Scores(**state["cv"]),
        "first_stage": state["first_stage"] and _load_fit(state["first_stage"]),
    }
    return Fit(**state | loaded)


def dump_results(results: PenalizedLMMResults) -> State:
    return {"model": results.model, "fit": _dump_fit(results._fit), "step": results.step}


def load_results(model: PenalizedLMM, fit: State, step: int) -> PenalizedLMMResults:
    return PenalizedLMMResults(model, _load_fit(fit), step)


def dump_screening(screening: Screening) -> State:
    return vars(screening) | {"table": screening.table.to_dict("split")}


def load_screening(table: State, **others: Any) -> Screening:
    return Screening(pd.DataFrame(**table), **others)


def dump_stability(stability: StabilitySelection) -> State:
    return vars(stability) | {"frequencies": stability.frequencies.to_dict()}


def load_stability(frequencies: State, **others: Any) -> StabilitySelection:
    return StabilitySelection(pd.Series(frequencies, name="frequency"), **others)
