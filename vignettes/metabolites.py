# ---
# jupyter:
#   kernelspec: {display_name: Python 3, language: python, name: python3}
# ---

# %% [markdown]
# # Metabolites with gaps
#
# Kostic et al. (2015) measured metabolites in 103 stool samples of 19 infants. Which ones change as
# an infant grows? The data are in the collection of Muller, Algavi and Borenstein (2022), under the
# MIT licence. The first cell reads a tidy copy from the folder `PENMIXED_DATA`, or else downloads
# the collection's file, which needs the extra `penmixed[datasets]`. Only the tidy copy is tested,
# and the collection's file may name or include other metabolites.

# %%
import os
from pathlib import Path

import numpy as np
import pandas as pd

import penmixed as pm

URL = "https://raw.githubusercontent.com/borenstein-lab/microbiome-metabolome-curated-data/"
URL += "1d0694b65bc6dffead6fc21d32b562551cf981cf/"
URL += "data/processed_data/KOSTIC_INFANTS_DIABETES_2015/.RData"
if (tidy := Path(os.environ.get("PENMIXED_DATA", "."), "infants.csv.gz")).is_file():
    table = pd.read_csv(tidy, index_col="sample")
    samples, signals = table[["subject", "age_days"]], table.iloc[:, 6:]
else:
    import pooch
    import rdata

    study = rdata.read_rda(pooch.retrieve(URL, None, fname="kostic_2015.RData"))
    names = {"Subject": "subject", "Age": "age_days"}
    samples = study["metadata"].set_index("Sample").rename(columns=names)[list(names.values())]
    signals = study["mtb"].set_index("Sample").astype(float)
data = samples.join(np.log(signals.where(signals > 0))).copy()
print(f"{signals.isna().mean(axis=None):.0%} of the signals are missing.")
print(f"{len(data.dropna())} of {len(data)} samples are complete.")

# %% [markdown]
# ## Keep the rows
#
# Dropping the samples with a gap would leave nothing to fit. `missing="impute"` fills each gap from
# the sample's other metabolites and the infant's other samples, without looking at the age.

# %%
formula = "age_days ~ . + (1 | subject)"
first = pm.lmm(formula, data, missing="impute").best_subset()
first.plot_missing()

# %% [markdown]
# The gaps run down certain columns, and not across whole samples as a failed assay would. The
# metabolites with many gaps are the faint ones, which points to a detection limit.

# %%
gaps = pd.cut(signals.isna().mean(), [-1, 0, 0.2, 1], labels=["none", "up to 20%", "more"])
signals.median().groupby(gaps, observed=True).median().round().to_frame("typical signal")

# %% [markdown]
# ## Fill them below the limit
#
# `below_limit=True` takes each metabolite's smallest value for its limit. In the summary, `Filled`
# says how much of each selected column was filled in. Trust a column less where that share is high.
# Here both fits choose the same metabolites, which have no gaps, but which could be compared with
# all the others only because the rows were kept.

# %%
model = pm.lmm(formula, data, missing=pm.Impute(below_limit=True))
res = model.best_subset()
res.summary()

# %% [markdown]
# The filled values of the metabolite with most gaps lie below all that were measured.

# %%
worst = signals.isna().sum().idxmax()
kind = data[worst].isna().map({True: "filled", False: "measured"}).rename(worst)
res.impute(data)[worst].groupby(kind).agg(["count", "min", "median", "max"]).round(1)

# %% [markdown]
# ## Predict the age of a new infant
#
# One infant is held back. The fit fills the gaps of its samples with what it learned from the
# others, and the intervals allow for that.

# %%
is_new = data["subject"] == data["subject"].mode()[0]
trained = pm.lmm(formula, data[~is_new], missing=pm.Impute(below_limit=True)).fit()
new = data[is_new].sort_values("age_days")
trained.predict_interval(new.drop(columns="age_days")).assign(age=new["age_days"]).round()
