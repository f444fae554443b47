"""The part of the speed benchmark on ordinal and Cox responses."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from benchmarks import designs
from benchmarks.common import Row, megabytes, real_data, row
from benchmarks.timing import call, has_r, peak_bytes, r_peer, race

TEETH = "baseline_age + gender + tobacco_ever + diabetes + molar + mobil"


def _path(study: designs.Study) -> Any:
    return study.model().fit(progress=False)


def _with_errors(study: designs.Study) -> Any:
    res = study.model().fit(0)
    assert res.bse.notna().all()
    return res


def _ordinal() -> Iterator[Row]:
    study = designs.ordinal(0)
    binary = study._replace(data=study.data.copy().assign(y=study.data["y"] > 1), family="binomial")
    timers = [call(partial(_path, each)) for each in (study, binary)]
    yield row("ordinal, 400 × 500", "binomial", *race(timers, 11))
    study = designs.ordinal(0, p=5)
    for random in ("(1 | g)", "(1 + w0 | g)") if has_r("ordinal") else ():
        own = study._replace(formula=f"y ~ w0 + w1 + w2 + w3 + w4 + {random}")
        with r_peer("clmm", own.data, own.formula) as (theirs, likelihoods):
            times = race([call(partial(_with_errors, own)), theirs], 3)
        if _with_errors(own).llf < likelihoods[0] - 1e-3:
            raise RuntimeError("A worse fit does not count as a faster one.")
        yield row(f"ordinal, 400 × 5, {random}, lam=0", "clmm", *times)


def _beside_glmnet(work: str, study: designs.Study, x: pd.DataFrame, repeats: int) -> Row:
    with r_peer("glmnet", x, str(x.shape[1]), "cox") as (theirs, _):
        ours = call(partial(_path, study), warm=repeats > 1)
        return row(work, "glmnet", *race([ours, theirs], repeats))


def _cox() -> Iterator[Row]:
    study = designs.survival(0)
    if has_r("glmnet"):
        x = study.data[["y", "event"]].join(study.data.filter(like="w"))
        yield _beside_glmnet("Cox, 400 × 500", study, x, 5)
    sizes = [designs.survival(0, groups, p=10) for groups in (10_000, 1000)]
    for each in sizes:  # no ties, so that the event times grow with the rows
        each.data["y"] += np.random.default_rng(0).random(len(each.data))
    fits, work = (
        [partial(_with_errors, each) for each in sizes],
        "Cox, 100,000 × 10, lam=0",
    )
    yield row(work, "a tenth of the rows", *race([call(each) for each in fits], 3))
    yield row(work, "a tenth of the rows", *map(peak_bytes, fits), megabytes)
    if (teeth := real_data("teeth.csv.gz")) is None:
        return
    teeth = teeth.drop(columns=["tooth", "furc_max"])
    study = designs.Study(teeth, "Surv(time, event) ~ . + (1 | id)", {}, "cox")
    if has_r("glmnet"):
        x = pd.get_dummies(teeth.drop(columns="id"), drop_first=True)
        yield _beside_glmnet("Cox, teeth, 65,228 × 51", study, x, 1)
    if has_r("coxme"):
        study = study._replace(formula=f"Surv(time, event) ~ {TEETH} + (1 | id)")
        with r_peer("coxme", teeth, study.formula) as (theirs, _):
            times = race([call(partial(_with_errors, study)), theirs], 1)
        yield row("Cox, teeth, six columns, lam=0", "coxme", *times)


def outcomes() -> Iterator[Row]:
    yield from _ordinal()
    yield from _cox()
