# ---
# jupyter:
#   kernelspec: {display_name: Python 3, language: python, name: python3}
# ---

# %% [markdown]
# # Nested and crossed factors
#
# Simulated essay marks: pupils sit in classes, classes in schools, and each essay goes to one of
# 15 examiners, who mark across schools. Three of 200 questionnaire items go with the mark.

# %%
import numpy as np
import pandas as pd

import penmixed as pm

rng = np.random.default_rng(2)
school, room, examiner = np.arange(900) // 45, np.arange(900) // 15, rng.integers(15, size=900)
items = pd.DataFrame(rng.normal(size=(900, 200))).add_prefix("item")
mark = 60 + 2 * items["item3"] - 1.5 * items["item40"] + items["item77"] + rng.normal(0, 4, 900)
mark += rng.normal(0, 4, 20)[school] + rng.normal(0, 2, 60)[room] + rng.normal(0, 3, 15)[examiner]
labels = {"school": school + 1, "class": np.array([*"ABC"])[room % 3], "examiner": examiner + 1}
data = pd.concat([pd.DataFrame({"mark": mark} | labels), items], axis=1)
data.iloc[:3, :6]

# %% [markdown]
# Every school has a class A, and they are different classes. `school/class` says so: it stands
# for the two factors `school` and `school:class`. Crossing needs no notation.

# %%
res = pm.lmm("mark ~ . + (1 | school/class) + (1 | examiner)", data).fit(criterion="ebic")
res.summary()

# %%
res.plot_ranef()

# %% [markdown]
# The lasso shrinks. A refit of the selected columns by REML undoes that, and equals lme4's fit
# of them. The true standard deviations are 4, 2, 3 and 4; with 20 schools and 15 examiners, two
# of the estimates are rough.

# %%
res.refit().summary()

# %% [markdown]
# A row may be known in one factor and new in another. It gets the effects that are known.

# %%
pupil = data.iloc[[0] * 3].set_axis(["as observed", "new class", "new school"])
pupil = pupil.assign(school=[1, 1, 99], **{"class": ["A", "D", "A"]})
res.predict(pupil).round(1)
