# ---
# jupyter:
#   kernelspec: {display_name: Python 3, language: python, name: python3}
# ---

# %% [markdown]
# # A longitudinal study
#
# A simulated trial: 80 patients in three arms are seen up to six times, and 400 blood markers are
# measured at each visit. Two markers matter, and the high dose slows the decline. Each patient has
# a level and a slope of their own.

# %%
import numpy as np
import pandas as pd

import penmixed as pm

rng = np.random.default_rng(1)
patients = pd.DataFrame(
    {
        "patient": [f"P{k:02}" for k in range(80)],
        "arm": pd.Categorical(
            rng.choice(["placebo", "low", "high"], 80), ["placebo", "low", "high"]
        ),
        "site": rng.choice(["Bern", "Graz", "Lyon", "Oslo"], 80),
        "age": rng.integers(40, 80, 80),
    }
)
visits = patients.merge(pd.DataFrame({"year": np.arange(6) / 2}), how="cross")
markers = pd.DataFrame(rng.normal(size=(480, 400))).add_prefix("marker")
level, slope = rng.multivariate_normal([0, 0], [[9, -1.5], [-1.5, 1]], 80).repeat(6, axis=0).T
score = 50 + level + (slope - 3 + 1.5 * (visits["arm"] == "high")) * visits["year"]
score += 1.2 * markers["marker7"] - 0.8 * markers["marker21"] + rng.normal(size=480)
data = pd.concat([score.rename("score").mask(rng.random(480) < 0.05), visits, markers], axis=1)
data.iloc[:3, :8]

# %% [markdown]
# ## The fit
#
# The last visit of everyone, and all visits of the last ten patients, are held back. The
# treatment terms are the question of the trial, so they stay unpenalised; `year` is unpenalised
# because it has a random slope. The group penalty lets `site` enter whole or not at all.

# %%
is_new = data["patient"] >= "P70"
train, later, new = (
    data[~is_new & (data["year"] < 2.5)],
    data[~is_new & (data["year"] == 2.5)],
    data[is_new],
)
model = pm.lmm(
    "score ~ . + arm:year + (1 + year | patient)", train, unpenalized=["arm", "arm:year"]
)
res = model.fit(penalty="group", criterion="ebic")
res.summary()

# %%
res.plot_ranef()

# %%
res.plot_diagnostics()

# %% [markdown]
# ## The treatment effect
#
# `debias` allows for the search among the markers. The true differences in slope are 0 for the
# low dose and 1.5 for the high one.

# %%
res.debias("arm:year").round(3)

# %% [markdown]
# ## Prediction
#
# For a known patient, the prediction uses their own level and slope. A new patient gets the
# population's, and the error then includes all the variation between patients.

# %%
predictions = {
    "known patients, with their effects": res.predict(later),
    "known patients, population only": res.predict(later, random=False),
    "new patients": res.predict(new),
}
errors = {name: values - data["score"] for name, values in predictions.items()}
pd.DataFrame(errors).pow(2).mean().pow(0.5).round(2).to_frame("root mean squared error")
