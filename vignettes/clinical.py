# ---
# jupyter:
#   kernelspec: {display_name: Python 3, language: python, name: python3}
# ---

# %% [markdown]
# # A clinical score, and a time to an event
#
# Two real studies, whose tidy copies are read from the folder `PENMIXED_DATA`:
#
# - `covid.csv.gz`: Lucas et al. (2020), from the R package `spaco` (LGPL >= 2.1).
# - `teeth.csv.gz`: Calhoun et al. (2018), from the R package `MST` (GPL-2).

# %%
import os
from pathlib import Path

import pandas as pd

import penmixed as pm

folder = Path(os.environ["PENMIXED_DATA"])
pd.set_option("display.max_colwidth", None)

# %% [markdown]
# ## Which immune measures go with severe COVID-19?
#
# The severity of 98 patients was scored from 1 to 5, on up to five days each. A step from 1 to 2
# need not be as large as one from 4 to 5, so the score is ordinal. A tenth of the 136 measures are
# missing. `icu` restates the score, and is left out.

# %%
covid = pd.read_csv(folder / "covid.csv.gz", index_col="sample").drop(columns="icu")
model = pm.glmm("score ~ . + (1 | subject)", covid, family="ordinal", missing="impute")
best = model.best_subset()
best.refit().summary()

# %% [markdown]
# An odds ratio above one means higher scores. More IL-6 goes with severe disease, and more HLA-DR
# on monocytes with mild disease. These p-values ignore that the two were picked from 140 columns.
# `debias` allows for that, and only IL-6 survives the adjustment beyond doubt.

# %%
best.debias().sort_values("pvalue").head(3)

# %% [markdown]
# One odds ratio for all four steps of the score is an assumption. `check` tests it, and finds
# nothing to mend.

# %%
best.check()

# %% [markdown]
# The probabilities of each score, for a typical patient with low, middling and high IL-6:

# %%
typical = covid[best.selected].median().to_dict()
patients = pd.DataFrame(typical | {"IL6": covid["IL6"].quantile([0.1, 0.5, 0.9])})
best.predict(patients, which="prob", random=False).round(2)

# %% [markdown]
# ## Which teeth are lost first?
#
# Each row is a tooth, followed until it was lost or last seen. The teeth of one patient share a
# risk, so the patient is a random effect, or frailty. The first 1,000 patients keep this quick.

# %%
teeth = pd.read_csv(folder / "teeth.csv.gz").drop(columns=["tooth", "furc_max"])
teeth = teeth[teeth["id"].isin(teeth["id"].unique()[:1000])]
model = pm.glmm("Surv(time, event) ~ . + (1 | id)", teeth, family="cox")
best = model.best_subset()
best.refit().summary()

# %% [markdown]
# A hazard ratio above one means earlier loss. The concordance is the share of pairs of teeth whose
# order of loss the model gets right. The figure without the random effects is the one that a new
# patient could hope for.
#
# Here is one tooth as it was measured, but with gum pockets of 2, 5 and 8 mm, in a typical patient.

# %%
tooth = teeth.iloc[[0, 0, 0]].assign(pocket_mean=[2, 5, 8]).set_index("pocket_mean", drop=False)
best.plot_survival(tooth, random=False)

# %%
best.predict_survival(tooth, [1, 3, 5], random=False).round(3)

# %% [markdown]
# A hazard ratio is assumed to hold over the whole follow-up. With this many events, `check` can see
# even small departures from that, and from straight lines.

# %%
best.check()
