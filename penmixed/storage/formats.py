"""The schema of each format version, and the migration that leads to it.

A schema gives the keys of every record, and what each holds: `plain` for builtins and NumPy's
arrays, a codec of `states`, or another record. `[x]` is a list of x, and any value may be None.
A key that a format adds is None in older pickles, unless a migration fills it. A published schema
never changes.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

State = dict[str, Any]
Schema = dict[str, dict[str, str]]


class Format(NamedTuple):
    schema: Schema
    # By record: turns a state of the format before into one of this format.
    migrations: dict[str, Callable[[State], State]]


def _keys(plain: str, **others: str) -> dict[str, str]:
    return dict.fromkeys(plain.split(), "plain") | others


_SCHEMA_1: Schema = {
    "PenalizedLMMResults": _keys("step", model="public", fit="Fit"),
    "Fit": _keys(
        "kind chosen penalty criterion ending reml aliased",
        steps="[Step]",
        cv="Scores",
        first_stage="Fit",
    ),
    "Step": _keys("lam mu columns coef n_selected root scale llf converged collapsed is_singular"),
    "Scores": _keys("mean se chosen description converged"),
    "PenalizedLMM": _keys("reported", design="Design", recipe="Recipe"),
    "Design": _keys(
        "y offset weights x center spread names term_of_column penalty_factor standardize",
        factors="[RandomFactor]",
    ),
    "RandomFactor": _keys("name codes n_levels values names terms"),
    "Recipe": _keys(
        "formula response term_labels offsets n_dropped levels_dropped array_names",
        codings="[Coding]",
        blocks="[Block]",
        factors="[FactorRecipe]",
        captured="captured",
        index="index",
    ),
    "Coding": _keys(
        "label is_code columns states suffixes reduced_suffixes contrasts row_wise", levels="index"
    ),
    "Block": _keys("start width parts"),
    "FactorRecipe": _keys("columns combinations", labels="[index]", blocks="[Block]"),
    "Screening": _keys("formula kappa lasso_bic", table="table", results="public"),
    "StabilitySelection": _keys("threshold max_selected", frequencies="frequencies"),
    "CV": _keys("folds seed one_se holdout group"),
    "ElasticNet": _keys("l1_ratio"),
    "MCP": _keys("gamma"),
    "SCAD": _keys("gamma"),
}


def _extended(schema: Schema, added: Schema) -> Schema:
    return {record: schema.get(record, {}) | added.get(record, {}) for record in schema | added}


def _filled(**defaults: Any) -> Callable[[State], State]:
    return lambda state: state | defaults


_SCHEMA_2 = _extended(
    _SCHEMA_1,
    {
        "Fit": _keys(
            "bridged noise_held n_agq separating options candidates",
            missed="Missed",
            selected_by="Fit",
        ),
        "Step": _keys("extras inflation"),
        "Design": _keys("family trials polygenic", series="TimeSeries", x="matrix"),
        "TimeSeries": _keys("continuous codes times label"),
        "RandomFactor": _keys("", relation="Relation"),
        "Relation": _keys("matrix positions"),
        "AR1": _keys("time groups"),
        "CAR1": _keys("time groups"),
        "Recipe": _keys("event sources", candidates="CandidateRecipe"),
        "CandidateRecipe": _keys("start width skipped named alleles origin n_missing"),
        "PenalizedGLMM": _SCHEMA_1["PenalizedLMM"],
        "PenalizedGLMMResults": _SCHEMA_1["PenalizedLMMResults"],
        "Coding": _keys("source", memory="Memory"),
        "Memory": _keys("states aligned", statistics="value"),
        "Missed": _keys("columns gain"),
        "Inclusion": _keys(
            "sets coverage level sizes formula", probabilities="series", errors="series"
        ),
    },
)
del _SCHEMA_2["Coding"]["states"]


def _coding_2(state: State) -> State:
    memory = {"states": state.pop("states"), "aligned": [], "statistics": {"dict": []}}
    return state | {"source": state["label"] if state["is_code"] else "", "memory": memory}


_MIGRATIONS_2 = {
    "Coding": _coding_2,
    "Fit": _filled(bridged=False, noise_held=False, n_agq=1, separating=[], options={}),
    "Step": _filled(extras=np.empty(0), inflation=1.0),
    "Design": _filled(family="gaussian/identity"),
    "Recipe": _filled(sources={}),
}

# Format 3 also lets `captured` hold a callable by value, beside all that it held before.
_ADDED_3: Schema = {
    "Memory": _keys("numbers_equal_text"),
    "CandidateRecipe": _keys("left_out ids loci"),
    "Fit": _keys("weights_held clusters", slopes="SlopeEvidence"),
    "SlopeEvidence": _keys("factors columns chosen deviations gains prices"),
    "FactorRecipe": _keys("slopes"),
    "Plink": _keys("path id"),
    "Design": _keys("events", variance="VarianceTerms", gaps="Gaps"),
    "Gaps": _keys("rows cells columns errors shifts plain limits"),
    "VarianceTerms": _keys("values center spread names"),
    "Step": _keys("polygenic row_weights nu certainty bulk_coef bulk_fit"),
    "Recipe": _keys("weights", variance="[Block]", filling="Filling", labels="[Labels]"),
    "Labels": _keys("name codes", levels="index"),
    "Filling": _keys(
        "names low high limits pattern censored empty",
        labels="[LabelFilling]",
        factors="[FactorRecipe]",
        filler="filler",
    ),
    "LabelFilling": _keys("name common is_factor has_gaps informs", levels="index"),
    "Impute": _keys("below_limit"),
    "Stack": _keys("", results="public", stacked="Stacked"),
    "Stacked": _keys("members weights sizes description", trials="[Trial]"),
    "Trial": _keys("name folds rows scores expected table"),
}
_MIGRATIONS_3: dict[str, Callable[[State], State]] = {}

FORMATS = {
    1: Format(_SCHEMA_1, {}),
    2: Format(_SCHEMA_2, _MIGRATIONS_2),
    3: Format(_extended(_SCHEMA_2, _ADDED_3), _MIGRATIONS_3),
}
FORMAT = max(FORMATS)


def each(kind: str, value: Any, convert: Callable[[str, Any], Any]) -> Any:
    """Apply `convert` to a value, or to each item if its kind is a list."""
    if value is None:
        return None
    if kind.startswith("["):
        return [each(kind[1:-1], item, convert) for item in value]
    return convert(kind, value)


def migrate(version: int, record: str, state: State) -> State:
    """The state in today's format."""
    for earlier in range(version, FORMAT):
        state = _advance(FORMATS[earlier].schema, FORMATS[earlier + 1], record, state)
    return state


def _advance(schema: Schema, target: Format, record: str, state: State) -> State:
    def convert(kind: str, value: Any) -> Any:
        return _advance(schema, target, kind, value) if kind in schema else value

    state = {key: each(kind, state[key], convert) for key, kind in schema[record].items()}
    return dict.fromkeys(target.schema[record]) | target.migrations.get(record, dict)(state)
