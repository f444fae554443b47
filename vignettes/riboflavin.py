# ---
# jupyter:
#   kernelspec: {display_name: Python 3, language: python, name: python3}
# ---

# %% [markdown]
# # Riboflavin: from screening to inference
#
# Which genes go with the riboflavin production of *Bacillus subtilis*? The response is the log
# production rate, in 71 samples from 28 groups, each followed over time. There are 4,088 genes.
#
# The data are DSM's, published by Bühlmann, Kalisch and Meier (2014). These 71 rows are the widely
# published version. Schelldorfer, Bühlmann and van de Geer (2011) used 111 rows from the same
# groups, so their table cannot be reproduced from them.

# %%
import pandas as pd

import penmixed as pm

data = pm.datasets.fetch_riboflavin()
data.iloc[:3, :6]

# %% [markdown]
# ## A random intercept
#
# Samples of one group are alike, so the first model gives each group its own level.

# %%
simple = pm.lmm("y ~ . + (1 | group)", data).fit()
simple.plot_path()

# %% [markdown]
# BIC drifts down until just before the cut, where two dozen columns explain 71 rows. That is weak
# evidence for any one of them. Keep this in mind for all that follows.
#
# ## Which effects vary between groups?

# %%
screening = pm.screen_random_effects("y ~ .", data, groups="group", progress=False)
screening.summary()

# %%
screening.plot()

# %% [markdown]
# Several genes carry a variance of about 0.1 when tried alone. Jointly, most of those variances
# are zero: they described the same differences between groups. Which gene stands in for the
# others can change with `seed`, so read the survivors as representatives.
#
# ## The adaptive fit
#
# The second stage shrinks the large coefficients less, and drops some small ones.

# %%
model = pm.lmm(screening.formula, data)
res = model.fit(adaptive=True)
res.summary()

# %%
res.plot_coef_path()

# %%
variances = pd.Series([*res.cov_re.to_numpy().diagonal(), res.scale], [*res.cov_re, "residual"])
(variances / variances.sum()).round(2)

# %% [markdown]
# The slopes are on standardised genes, so these are shares of the variance that the fixed
# effects leave. Most of it lies between groups, where an ordinary lasso would count it as noise.
#
# ## Which genes are real?
#
# A lasso is a poor guide to that among correlated genes. A search over subsets needs far fewer.

# %%
simple.model.best_subset().summary()

# %% [markdown]
# One list still overstates what 71 rows can say. The posterior gives each gene a probability, and
# sets of genes that stand in for each other.

# %%
inclusion = simple.model.inclusion(progress=False)
inclusion.summary()

# %%
inclusion.plot()

# %% [markdown]
# Hardly any single gene is certain. The probability gathers on YOAB, on the YXL genes and on the
# ARG genes, whose members rise and fall together. Those groups are the short list for the next
# experiment.
#
# ## Predicting a new group
#
# For prediction, the many genes with a small effect matter too. The stack weighs fits with few
# genes against fits with many, and says what error to expect.

# %%
pm.lmm("y ~ . + (1 | group)", data).stack(folds=5, progress=False).summary()
