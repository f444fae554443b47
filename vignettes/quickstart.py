# ---
# jupyter:
#   kernelspec: {display_name: Python 3, language: python, name: python3}
# ---

# %% [markdown]
# # Quickstart
#
# Simulated data: 150 rows in 25 groups, and 299 predictors. Only `x2` to `x5` matter, and the
# intercept and the slope of `x2` vary between groups.

# %%
import penmixed as pm

data = pm.datasets.simulate("H1", seed=0)
data.iloc[:3, :6]

# %% [markdown]
# The dot stands for all other columns. `fit` traces the lasso path, and BIC picks a step. The
# first fit after installing also compiles the solver, which takes some seconds.

# %%
res = pm.lmm("y ~ . + (1 + x2 | group)", data).fit()
print(res.summary())

# %% [markdown]
# The penalty weakens from left to right. The top axis counts the selected columns.

# %%
res.plot_path().savefig("bic_path.png", dpi=110)

# %% [markdown]
# Results are pandas objects. Predictions include the random effects of known groups.

# %%
res.fixef(nonzero=True)

# %%
res.ranef()["group"].head(3)

# %%
res.predict(data.head(3))
