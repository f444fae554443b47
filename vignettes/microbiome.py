# ---
# jupyter:
#   kernelspec: {display_name: Python 3, language: python, name: python3}
# ---

# %% [markdown]
# # A microbiome: a diagnosis, and read counts
#
# Romero et al. (2014) sequenced 900 vaginal samples of 54 women. The data are distributed in the R
# package NBZIMM, under the MIT licence. The first cell downloads them, which needs the extra
# `penmixed[datasets]`, unless the folder `PENMIXED_DATA` holds a tidy copy.

# %%
import os
from pathlib import Path

import numpy as np
import pandas as pd

import penmixed as pm

URL = "https://raw.githubusercontent.com/nyiuab/NBZIMM/"
URL += "becd0bffe13822d528a696a81bfe4628e92d340d/data/Romero.RData"
if (tidy := Path(os.environ.get("PENMIXED_DATA", "."), "romero.csv.gz")).is_file():
    table = pd.read_csv(tidy).copy()
    samples, counts = table[["subject", "nugent", "reads"]], table.iloc[:, 5:]
else:
    import pooch
    import rdata

    study = rdata.read_rda(pooch.retrieve(URL, None))["Romero"]
    names = {"Subect_ID": "subject", "Nugent.Score": "nugent", "Total.Read.Counts": "reads"}
    samples = study["SampleData"].rename(columns=names)[list(names.values())].reset_index(drop=True)
    counts = pd.DataFrame(study["OTU"]).reset_index(drop=True)
taxa = np.log1p(1e4 * counts.div(samples["reads"], axis=0))

# %% [markdown]
# ## Which taxa go with a high Nugent score?
#
# A score of 7 or more indicates bacterial vaginosis. Each woman has her own baseline risk.

# %%
model = pm.glmm("I(nugent >= 7) ~ . - reads + (1 | subject)", samples.join(taxa), family="binomial")
res = model.fit()
res.summary(ratios=True)

# %% [markdown]
# These taxa rise and fall together, and the lasso shares one effect among them. Without shrinkage,
# a single one says nearly as much.

# %%
model.best_subset().summary(ratios=True)

# %% [markdown]
# ## One taxon's counts
#
# The offset turns counts into a share of the reads. Sequencing counts vary far more than a Poisson
# model allows, so that nearly every taxon seems to matter, and the summary's last note says why.

# %%
others = taxa.drop(columns="Atopobium.vaginae")
table = samples.drop(columns="nugent").assign(count=counts["Atopobium.vaginae"]).join(others)
formula = "count ~ . + offset(log(reads)) + (1 | subject)"
poisson = pm.glmm(formula, table, family="poisson").fit(progress=False)
print(len(poisson.selected), "taxa.", str(poisson.summary()).split("\n\n")[-1])

# %%
res = pm.glmm(formula, table, family="negbinomial").fit(progress=False)
res.summary(ratios=True)

# %%
res.plot_diagnostics()

# %% [markdown]
# The quantile residuals are close to normal. On the right they fall with the prediction: a taxon
# cannot have more than all the reads, which a log link does not know.
