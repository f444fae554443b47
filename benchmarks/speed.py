"""Times penmixed beside its peers, one thread each. A missing peer or data set is skipped."""

import importlib.util
import tempfile
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from threadpoolctl import threadpool_limits

import penmixed as pm
from benchmarks import designs, relatives, timing
from benchmarks.common import (
    RANDOM_TERMS,
    Row,
    hardware,
    megabytes,
    options,
    print_table,
    real_data,
    row,
)
from benchmarks.outcome_speed import outcomes
from benchmarks.timing import call, has_r, peak_bytes, process, r_peer, race

simulate = partial(pm.datasets.simulate, seed=0)
SLOPE = "y ~ . + (1 + x2 | group)"
H1_FIT = f"import penmixed as pm; pm.lmm({SLOPE!r}, pm.datasets.simulate('H1', seed=0))"
H1_FIT += ".fit(progress=False)"
GLMER_MODELS = [
    ("VerbAgg", "binomial", "r2 ~ Anger + Gender + btype + situ", ["id", "item"]),
    (
        "grouseticks",
        "poisson",
        "TICKS ~ factor(YEAR) + scale(HEIGHT)",
        ["BROOD", "INDEX", "LOCATION"],
    ),
]


def fit(formula: str, data: pd.DataFrame, lam: float | None = None) -> pm.PenalizedLMMResults:
    return pm.lmm(formula, data).fit(lam, progress=False)


def paths() -> Iterator[Row]:
    cases = [
        ("H3", simulate("H3"), "y", "group", RANDOM_TERMS["H3"], [], 51),
        ("riboflavin", real_data("riboflavin.csv.gz"), "y", "group", "(1 | group)", [], 51),
        ("mice", real_data("mice.csv.gz"), "bmi", "cage", "(1 | cage)", ["300"], 5),
    ]
    for name, data, response, group, random, dfmax, repeats in cases:
        if data is None:
            continue
        ours = call(partial(fit, f"{response} ~ . + {random}", data))
        x, y = data.drop(columns=[response, group]), data[response]
        work = f"{name}, {x.shape[0]} × {x.shape[1] + 1}"
        if has_r("glmnet"):
            with r_peer("glmnet", pd.concat([y, x], axis=1), *dfmax) as (theirs, _):
                peer = "glmnet" + ", dfmax = 300" * len(dfmax)
                yield row(work, peer, *race([ours, theirs], repeats))
        if importlib.util.find_spec("sklearn") and not dfmax:
            from sklearn.linear_model import lasso_path

            scaled = np.asfortranarray((x - x.mean()) / x.std())
            theirs = call(partial(lasso_path, scaled, (y - y.mean()).to_numpy(), eps=0.01))
            yield row(work, "lasso_path", *race([ours, theirs], 11))


def long_data() -> Iterator[Row]:
    for work, formula, size in [
        ("200 groups, slope", SLOPE, {"n_groups": 200, "group_size": 1000, "q": 2}),
        ("40,000 groups", "y ~ . + (1 | group)", {"n_groups": 40_000, "group_size": 5}),
    ]:
        data = simulate(p=100, **size)
        ours = call(partial(fit, formula, data))

        def on_two_threads(ours: timing.Timer = ours) -> float:
            with threadpool_limits(2):
                return ours()

        if has_r("glmnet"):
            with r_peer("glmnet", data.drop(columns="group")) as (theirs, _):
                one, two, peer = race([ours, on_two_threads, theirs], 5)
            yield row(f"200,000 × 100, {work}", "glmnet", one, peer)
            yield row("the same on two threads", "one thread", two, one)


def subsets() -> Iterator[Row]:
    for name, formula, repeats in [
        ("riboflavin", "y ~ . + (1 | group)", 5),
        ("mice", "bmi ~ . + (1 | cage)", 1),
    ]:
        if (data := real_data(f"{name}.csv.gz")) is None:
            continue
        default = partial(fit, formula, data)
        model, timer = default().model, call(default)
        yield row(
            f"best_subset(), {name}",
            "the default fit",
            *race([call(partial(model.best_subset, progress=False), warm=False), timer], repeats),
        )
        if name == "riboflavin":
            model.inclusion(n_draws=10, n_chains=2, progress=False)
            for work, method in [
                ("inclusion()", model.inclusion),
                ("debias(), all genes", default().debias),
            ]:
                slow = call(partial(method, progress=False), warm=False)()
                yield row(f"{work}, {name}", "the default fit", slow, race([timer], 9)[0])


def against_lmer(work: str, data: pd.DataFrame, formula: str) -> Iterator[Row]:
    with r_peer("lmer", data, formula) as (theirs, likelihoods):
        times = race([call(partial(fit, formula, data, 0)), theirs], 3)
    llf = fit(formula, data, 0).llf
    print(f"{work}: log-likelihood {llf:.3f}, lmer's {likelihoods[0]:.3f}")
    if llf < likelihoods[0] - 1e-3:
        raise RuntimeError("A worse fit does not count as a faster one.")
    yield row(work, "lmer", *times)


def unpenalized() -> Iterator[Row]:
    data = simulate(n_groups=1000, p=5, q=2)
    formula = "y ~ x2 + x3 + x4 + x5"
    ours = call(partial(fit, f"{formula} + (1 + x2 | group)", data, 0))
    theirs = call(
        lambda: smf.mixedlm(formula, data, groups="group", re_formula="x2").fit(reml=False)
    )
    yield row("1,000 groups of 6, random slope, lam=0", "MixedLM", *race([ours, theirs], 3))
    if not has_r("lme4"):
        return
    pairs = simulate(n_groups=125_000, group_size=2, p=2)
    yield from against_lmer("125,000 groups of 2, lam=0", pairs, "y ~ x2 + (1 | group)")
    ratings = timing.lme4_data("InstEval")
    for ordered in ("lectage", "studage"):
        ratings[ordered] = ratings[ordered].map("level {}".format)
    formula = "y ~ service + lectage + studage + (1 | s) + (1 | d) + (1 | dept)"
    yield from against_lmer("InstEval, three factors, lam=0", ratings, formula)


def generalized() -> Iterator[Row]:
    def fit_binary(study: designs.Study) -> None:
        study.model().fit(progress=False)

    study = designs.binary(0)
    ours = call(partial(fit_binary, study))
    if has_r("glmnet"):
        with r_peer("glmnet", study.data.drop(columns="g")) as (theirs, _):
            yield row("binary, 400 × 500", "glmnet", *race([ours, theirs], 11))
    for work, large in [("4,000 × 500", {"groups": 400}), ("400 × 5,000", {"p": 5000})]:
        timers = [call(partial(fit_binary, designs.binary(0, **large))), ours]
        peer = f"a tenth of the {'columns' if 'p' in large else 'rows'}"
        yield row(f"binary, {work}", peer, *race(timers, 3))
    for name, family, fixed, groups in GLMER_MODELS if has_r("lme4") else []:
        data = timing.lme4_data(name)
        formula = " + ".join([fixed, *(f"(1 | {group})" for group in groups)])
        ours_once = partial(
            lambda *a, **k: pm.glmm(*a, **k).fit(lam=0), formula, data, family=family
        )
        with r_peer("glmer", data, formula, family) as (theirs, likelihoods):
            times = race([call(ours_once), theirs], 1 if name == "VerbAgg" else 3)
        print(f"{name}: log-likelihood {ours_once().llf:.3f}, glmer's {likelihoods[0]:.3f}")
        yield row(f"{name}, {family}, lam=0", "glmer", *times)
        if importlib.util.find_spec("gpboost"):
            timers = [call(ours_once), call(partial(_gpboost, ours_once().model, family))]
            yield row(f"{name}, {family}, lam=0", "GPBoost", *race(timers, 3))


def _gpboost(model: pm.PenalizedGLMM, family: str) -> None:
    import gpboost

    design = model._design
    groups = np.column_stack([factor.codes for factor in design.factors])
    likelihood = "bernoulli_logit" if family == "binomial" else family
    peer = gpboost.GPModel(group_data=groups, likelihood=likelihood, num_parallel_threads=1)
    peer.fit(y=design.y, X=design.columns(np.arange(len(design.names))))


def covariances() -> Iterator[Row]:
    def fit_with(
        formula: str, data: pd.DataFrame, lam: float | None = None, **options: Any
    ) -> None:
        pm.lmm(formula, data, **options).fit(lam, progress=False)

    for work, data, lam in [
        ("H1", simulate("H1"), None),
        ("60,000 × 10, lam=0", simulate(n_groups=10_000, q=2), 0),
    ]:
        data = data.assign(visit=np.arange(len(data)) % 6)
        timers = [
            call(partial(fit_with, SLOPE, data, lam, correlation=c))
            for c in (pm.AR1("visit"), None)
        ]
        yield row(f"{work}, AR1", "the same without", *race(timers, 7))
    if (mice := real_data("mice.csv.gz")) is None:
        return
    pedigree = real_data("mice_pedigree.csv.gz").set_index(
        real_data("mice_pedigree.csv.gz").columns[0]
    )
    mice = mice.copy().assign(mouse=pedigree.index)
    decomposition = call(partial(np.linalg.eigh, pedigree.to_numpy()), warm=False)
    for work, rest in [("pedigree", "- cage"), ("pedigree and cage", "+ (1 | cage)")]:
        ours = partial(fit_with, f"bmi ~ . + (1 | mouse) {rest}", mice, relmat={"mouse": pedigree})
        yield row(f"mice, {work}", "one eigh", *race([call(ours, warm=False), decomposition], 1))


def case_control() -> Iterator[Row]:
    data, pedigree = relatives.siblings(2000, 5, 5000, 0.0, 1.0, seed=0)
    genomic = pm.kinship(data.drop(columns=["y", "id"]), progress=False)
    decomposition = call(partial(np.linalg.eigh, genomic.to_numpy()), warm=False)
    for work, matrix in ("pedigree", pedigree), ("genomic kinship", genomic):

        def ours(matrix: pd.DataFrame = matrix) -> None:
            model = pm.glmm("y ~ . + (1 | id)", data, family="binomial", relmat={"id": matrix})
            model.fit(progress=False)

        timers = [call(ours, warm=matrix is pedigree), decomposition]
        yield row(f"binary, 2,000 × 5,000, {work}", "one eigh", *race(timers, 1))


def row_variances() -> Iterator[Row]:
    def fit_with(formula: str, data: pd.DataFrame, lam: float | None, **options: Any) -> Any:
        return pm.lmm(formula, data, **options).fit(lam, progress=False)

    rng, student = np.random.default_rng(0), {"residuals": "student"}
    for work, formula, data, repeats in [
        ("H1", SLOPE, simulate("H1"), 7),
        (
            "200,000 × 100, 200 groups",
            SLOPE,
            simulate(n_groups=200, group_size=1000, p=100, q=2),
            3,
        ),
        (
            "the same, 40,000 groups",
            "y ~ . + (1 | group)",
            simulate(n_groups=40_000, group_size=5, p=100),
            1,
        ),
    ]:
        noise, is_wild = rng.normal(size=len(data)), rng.random(len(data)) < 0.05
        for kind, own, more in [
            ("Student, normal data", student, 0),
            ("Student, 5% outliers", student, 5 * np.sign(noise) * is_wild),
            ("variance", {"variance": "~ x3"}, noise * np.exp(data["x3"] / 2) / 2),
        ]:
            plain = partial(fit_with, formula, data.assign(y=data["y"] + more), None)
            timers = [call(partial(plain, **own)), call(plain)]
            yield row(f"{work}, {kind}", "the same without", *race(timers, repeats))
    fits = []
    for n_groups in (400, 40):
        data = simulate(n_groups=n_groups, group_size=500, p=100, q=2)
        data["y"] += rng.standard_t(3, len(data))
        fits.append(partial(fit_with, SLOPE, data, None, variance="~ x3", **student))
    yield row("200,000 × 100, both", "a tenth of the rows", *map(peak_bytes, fits), megabytes)
    for n_groups in (25, 1000) if has_r("glmmTMB") else ():
        data, formula = simulate(n_groups=n_groups, p=5, q=2), "y ~ x2 + x3 + x4 + (1 + x2 | group)"
        data["y"] += rng.normal(size=len(data)) * np.exp(data["x3"] / 2) / 2
        ours = partial(fit_with, formula, data, 0, variance="~ x3")
        with r_peer("glmmTMB", data, formula, "~ x3") as (theirs, likelihoods):
            times = race([call(ours), theirs], 3)
        if ours().llf < likelihoods[0] - 1e-3:
            raise RuntimeError("A worse fit does not count as a faster one.")
        yield row(f"{len(data):,} rows, variance, lam=0", "glmmTMB", *times)


def filled_gaps() -> Iterator[Row]:
    def with_gaps(data: pd.DataFrame) -> Callable[[], Any]:
        gaps = np.random.default_rng(0).random(data.shape) < 0.05
        data = data.mask(gaps & ~data.columns.isin(["y", "group"]))
        return lambda: pm.lmm("y ~ . + (1 | group)", data, missing="impute").fit(progress=False)

    if (data := real_data("riboflavin.csv.gz")) is not None:
        timers = [call(with_gaps(data)), call(partial(fit, "y ~ . + (1 | group)", data))]
        yield row("riboflavin, 5% missing", "the complete fit", *race(timers, 9))
    for work, small, large in [
        ("100,000 × 100", {"n_groups": 1000, "group_size": 10, "p": 100}, {"n_groups": 10_000}),
        ("120 × 20,000", {"n_groups": 20, "p": 2000}, {"p": 20_000}),
    ]:
        fits = [with_gaps(simulate(**size)) for size in (small | large, small)]
        peer = f"a tenth of the {'columns' if 'p' in large else 'rows'}"
        yield row(f"{work}, 5% missing", peer, *race([call(each) for each in fits], 1))
        if "n_groups" in large:
            yield row(f"{work}, 5% missing", "the bytes of X", peak_bytes(fits[0]), 8e7, megabytes)


def scaling() -> Iterator[Row]:
    for work, small, large in [
        ("100,000 × 100", {"n_groups": 1000, "group_size": 10, "p": 100}, {"n_groups": 10_000}),
        ("3,000 × 5,000", {"n_groups": 50, "p": 5000}, {"n_groups": 500}),
        ("180 × 100,000", {"n_groups": 30, "p": 10_000}, {"p": 100_000}),
    ]:
        fits = [partial(fit, SLOPE, simulate(q=2, **size)) for size in (small | large, small)]
        peer = f"a tenth of the {'columns' if 'p' in large else 'rows'}"
        yield row(work, peer, *race([call(each) for each in fits], 3))
        yield row(work, peer, *map(peak_bytes, fits), megabytes)
    wide = simulate(p=5001, q=2)
    written = f"y ~ {' + '.join(wide.columns[2:])} + (1 + x2 | group)"
    timers = [call(partial(fit, formula, wide)) for formula in (written, SLOPE)]
    yield row("5,000 terms joined by +", "the same with .", *race(timers, 11))


def memory() -> Iterator[Row]:
    tall = simulate(n_groups=10_000, group_size=100, p=100, q=2)
    peaks: list[int] = []
    elapsed = call(lambda: peaks.append(peak_bytes(partial(fit, SLOPE, tall))), warm=False)()
    work = f"1,000,000 × 100, random slope (takes {elapsed:.0f} s)"
    yield row(work, "the bytes of X", peaks[0], 8e8, megabytes)


def startup() -> Iterator[Row]:
    def first_fit() -> float:
        with tempfile.TemporaryDirectory() as cache:
            return process(H1_FIT, warm=False, NUMBA_CACHE_DIR=cache)()

    timers = [first_fit, process(H1_FIT), process("import statsmodels.formula.api")]
    first, later, peer = race(timers, 3)
    yield row("first fit, with compilation", "a later process", first, later)
    yield row("new process: import, fit H1", "import statsmodels.formula.api", later, peer)


def threads() -> Iterator[Row]:
    h3 = call(partial(fit, f"y ~ . + {RANDOM_TERMS['H3']}", simulate("H3")))

    def on_one_thread() -> float:
        with threadpool_limits(1):
            return h3()

    yield row("H3, default BLAS threads", "one thread", *race([h3, on_one_thread], 101))


def main() -> None:
    warnings.simplefilter("ignore", pm.PenmixedWarning)
    parts = (
        paths,
        long_data,
        subsets,
        unpenalized,
        generalized,
        outcomes,
        covariances,
        case_control,
        row_variances,
        filled_gaps,
        scaling,
        memory,
        startup,
        threads,
    )
    wanted = options(__doc__, [part.__name__ for part in parts]).only
    rows: list[Row] = []
    for part in parts:
        if part.__name__ in wanted:
            with threadpool_limits(None if part is threads else 1):
                rows += part()
    print_table(hardware(), ["work", "penmixed", "against", "theirs", "ratio"], rows)


if __name__ == "__main__":
    main()
