# ---
# jupyter:
#   kernelspec: {display_name: Python 3, language: python, name: python3}
# ---

# %% [markdown]
# # Genomic prediction and selection
#
# A simulated breeding trial: 600 lines from 30 crosses, with 3,000 markers on ten chromosomes.
# Three markers have a large effect on yield, and all the others a tiny one. Neighbouring markers
# are inherited together, and lines of one cross are alike.

# %%
import numpy as np
import pandas as pd

import penmixed as pm

rng = np.random.default_rng(0)
cross = np.arange(600) // 20
parents = rng.random((30, 2, 3000)) < rng.uniform(0.2, 0.8, 3000)
# Along a chromosome, a line switches from one parent to the other about three times.
source = (rng.random((600, 3000)) < np.where(np.arange(3000) % 300, 0.01, 0.5)).cumsum(axis=1) % 2
alleles = parents[cross[:, None], source, np.arange(3000)]
lines = pd.Index([f"line {k}" for k in range(600)], name="line")
markers = pd.DataFrame(2 * alleles.astype(np.int8), lines).add_prefix("m")

effects = pd.Series(rng.normal(0, 0.025, 3000), markers.columns)
effects[["m400", "m1500", "m2600"]] = 0.7, -0.6, 0.5
genetic = markers @ effects
data = pd.DataFrame({"y": genetic + rng.normal(size=600), "line": lines, "cross": cross}, lines)
tested = rng.random(600) < 0.75
train, untested = data[tested], data[~tested]

# %% [markdown]
# ## Which markers have a large effect?
#
# The markers stay in their own matrix, as `candidates`. For files on disk, pass
# `pm.Plink("trial.bed", id="line")` instead. A first search takes no account of relatives.

# %%
naive = pm.lmm("y ~ 1", train, candidates=markers[tested]).best_subset()
naive.selected

# %% [markdown]
# It credits single markers with the sum of many tiny effects. A kinship matrix takes that part.

# %%
kinship = pm.kinship(markers)
model = pm.lmm("y ~ 1 + (1 | line)", train, candidates=markers[tested], relmat={"line": kinship})
best = model.best_subset()
best.summary()

# %% [markdown]
# The five false markers are gone, and the largest effect, `m400`, is found. The other two, `m1500`
# and `m2600`, do not stand out from their background in a trial of this size.

# %%
model.inclusion(n_draws=1000, progress=False).plot()

# %% [markdown]
# ## Predicting the lines that were not grown
#
# Without candidates, the kinship model is genomic BLUP: the untested lines are in the matrix, and
# are predicted through their relatives. The lasso uses a few markers, and `stack()` blends it with
# other fits. The table gives each prediction's correlation with the true genetic value.

# %%
blup = pm.lmm("y ~ 1 + (1 | line)", train, relmat={"line": kinship}).fit(lam=0, reml=True)
lasso = pm.lmm("y ~ 1", train, candidates=markers[tested]).fit()
stack = pm.lmm("y ~ 1", train, candidates=markers[tested]).stack(folds=5, progress=False)
predictions = pd.DataFrame(
    {
        "BLUP": blup.predict(untested),
        "lasso": lasso.predict(untested, candidates=markers[~tested]),
        "stack": stack.predict(untested, candidates=markers[~tested]),
        "best subset with kinship": best.predict(untested, candidates=markers[~tested]),
    }
)
predictions.corrwith(genetic[~tested]).round(2)

# %% [markdown]
# ## Choosing lines
#
# These five go on to the next trial. The intervals are for the yield of one plot, and come from
# the stack's held-out errors.

# %%
intervals = stack.predict_interval(untested, candidates=markers[~tested])
intervals.nlargest(5, "mean").assign(truth=genetic).round(2)
