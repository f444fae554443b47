"""Writes format_<N>.pkl: one of each stored object, beside plain numbers to compare them with."""

import pickle

import numpy as np

import penmixed as pm
from penmixed.storage import FORMAT

data = pm.datasets.simulate(n_groups=10, p=7, q=2, seed=0).assign(
    arm=["a", "b", "c"] * 20, site=["north", "south"] * 30, w=np.linspace(1, 2, 60)
)
data.index = [f"row {k}" for k in range(60)]
data["y"] += 2 * (data["arm"] == "b")
data.loc["row 3", "x4"] = np.nan
formula = (
    "y ~ poly(x3, 2) + bs(x4, df=4) + x5 + C(arm, contr.sum) + site:x6 + offset(np.tanh(x7))"
    " + (1 + scale(x2) | group) + (1 | group:site)"
)
model = pm.lmm(formula, data, weights="w")
adaptive = model.fit(adaptive=True, criterion=pm.CV(3), n_steps=8)
arrays = pm.PenalizedLMM(data["y"], data[["x2", "x3"]].assign(one=1), data["group"])
screening = pm.screen_random_effects("y ~ x2 + x3 + x5 + x4 + arm", data, groups="group")
results = {
    "adaptive": adaptive,
    "first stage": adaptive.first_stage.at(4),
    "refit": adaptive.refit(),
    "given": model.fit(lam=[2, 1], penalty=pm.ElasticNet(l1_ratio=0.9)),
    "arrays": arrays.fit(lam=0),
}
data["ill"], data["visit"] = np.where(data["y"] > 1, "yes", "no"), np.arange(60) % 6
kinship = pm.kinship(data.groupby("group")[["x2", "x3", "x5"]].mean())
structured = pm.lmm(
    "y ~ I(x2 - mean(x2)) + ns(x3, 2) + x5 + (1 | group)",
    data,
    correlation=pm.AR1("visit"),
    relmat={"group": kinship},
    polygenic=True,
)
markers = data[["x3", "x5", "x6"]].add_prefix("m")
results |= {
    "subset": model.best_subset(max_selected=3),
    "binary": pm.glmm("ill ~ x2 + x3 + (1 | group)", data, family="binomial").fit(n_steps=8),
    "structured": structured.fit(n_steps=8),
    "candidates": pm.lmm("y ~ x2 + (1 | group)", data, candidates=markers).fit(n_steps=8),
}
rows = pm.lmm(
    "y ~ x3 + x4 + I(x4^2) + x5 + arm + (1 | group)",
    data,
    residuals="student",
    variance="~ site",
    missing=pm.Impute(below_limit=["x5"]),
)
results |= {
    "rows": rows.fit(n_steps=8),
    "slopes": pm.lmm("y ~ x2 + x3 + x5 + (1 | group)", data).best_subset(slopes="group"),
    "cluster": results["subset"].refit(cov_type="cluster"),
}
data["grade"], data["days"] = np.digitize(data["y"], [-2, 3]), np.exp(-data["y"] / 4).round(1) + 1
for name, left, family, more in (
    ("ordinal", "grade", "ordinal", {}),
    ("cox", "Surv(days, visit > 0)", "cox", {}),
    ("relatives", "ill", "binomial", {"relmat": {"group": kinship}}),
):
    outcome = pm.glmm(f"{left} ~ x3 + x5 + arm + (1 | group)", data, family=family, **more)
    results[name] = outcome.fit(n_steps=8)
stack = pm.lmm("y ~ x2 + x3 + x5 + arm + (1 | group)", data).stack(folds=3)
inclusion = model.inclusion(n_draws=50)
stability = model.stability_selection(n_subsamples=4)
stored = {
    "data": data.to_dict("list"),
    "results": results,
    "expected": {
        name: {
            "params": res.params.to_dict(),
            "fitted": res.fittedvalues.to_dict(),
            "cov_re": res.cov_re.to_numpy().tolist(),
            "path": res.path.to_dict("list"),
            "selected": res.selected,
        }
        for name, res in results.items()
    },
    "screening": (screening, screening.selected, screening.results.llf),
    "stability": (stability, stability.selected, stability.error_bound),
    "inclusion": (inclusion, inclusion.sets, inclusion.probabilities.to_dict()),
    "rows": (results["rows"].nu, results["rows"].variance_params.to_dict()),
    "slopes": (results["slopes"].slopes, results["slopes"].slope_evidence()["gain"].tolist()),
    "cluster": results["cluster"].bse.to_dict(),
    "thresholds": results["ordinal"].thresholds.to_dict(),
    "survival": results["cox"].predict_survival(data[:2], [2]).to_numpy().tolist(),
    "stack": (stack, stack.predict(data).to_dict(), stack.performance["error"].tolist()),
    "impute": pm.Impute(below_limit={"a": 1.0}),
    "correlations": [pm.AR1("t"), pm.CAR1("t", "g")],
    "settings": [pm.CV(3, one_se=True), pm.MCP(gamma=2), pm.SCAD(), pm.ElasticNet()],
}
with open(f"format_{FORMAT}.pkl", "xb") as file:
    pickle.dump(stored, file, protocol=4)
