# %% [markdown]
# # DoubleML and scikit-learn
#
# How much weight do people gain by giving up smoking? The NHEFS study weighed 1,566 smokers in 1971 and again
# in 1982. `gkrls()` is a scikit-learn estimator, so it can be scored, stacked and handed to DoubleML, and any
# scikit-learn estimator can be a learner here.

# %%
from textwrap import fill

import doubleml
import numpy as np
import pandas as pd
from causaldata import nhefs_complete
from sklearn.ensemble import RandomForestRegressor, StackingRegressor
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import KFold, cross_val_score

from gkrls_causal import compare, dml_plr, gkrls, make_folds

X = ["sex", "race", "age", "education", "smokeintensity", "smokeyrs", "exercise", "active", "wt71"]
study = nhefs_complete.load_pandas().data.rename(columns={"wt82_71": "gain", "qsmk": "quit"})
# DoubleML takes only numbers. These categories are binary or ordered.
smokers = study[["gain", "quit", *X]].astype(float)

# %% [markdown]
# ## Choose a learner by how well it predicts

# %%
forest = RandomForestRegressor(50, min_samples_leaf=10, max_features=0.5, random_state=0)
learners = {"Linear": LinearRegression(), "Forest": forest, "gKRLS": gkrls()}
splitter = KFold(5, shuffle=True, random_state=0)
r_squared = pd.Series(
    {name: cross_val_score(x, smokers[X], smokers.gain, cv=splitter).mean() for name, x in learners.items()}
)
print("Held-out R squared for weight gain", r_squared.round(3).to_string(), sep="\n", end="\n\n")

# %% [markdown]
# ## Any learner, on the same folds
#
# A stack blends several learners by cross-validation. It fits each many times, so its kernel has the quicker
# `bandwidth="paper"`.

# %%
members = [("line", LinearRegression()), ("kernel", gkrls(bandwidth="paper"))]
learners["Stack"] = StackingRegressor(members, cv=3)

folds = make_folds(len(smokers), strata=smokers.quit)
results = {
    name: dml_plr("gain", "quit", X, data=smokers, learner=x, folds=folds) for name, x in learners.items()
}
print(compare(results), end="\n\n")

# %% [markdown]
# ## To DoubleML, and gKRLS inside it
#
# `to_doubleml()` hands over our folds and predictions, with no refit.

# %%
exported = results["gKRLS"].to_doubleml()
print(exported.summary, end="\n\n")

# %% [markdown]
# Or let DoubleML do the cross-fitting, with gKRLS as its learner. With a fixed bandwidth the two libraries
# agree to rounding. A learned one can differ a little, since we keep it from extrapolating far.

# %%
data = doubleml.DoubleMLData(smokers, "gain", "quit", X)
fixed = gkrls(bandwidth="paper")
theirs = doubleml.DoubleMLPLR(data, fixed, fixed, draw_sample_splitting=False)
theirs.set_sample_splitting([(np.flatnonzero(folds != k), np.flatnonzero(folds == k)) for k in range(5)])
print(theirs.fit().summary, end="\n\n")

# %% [markdown]
# ## Interpretation

# %%
ours, estimates = results["gKRLS"], [result.estimate for result in results.values()]
raw_gap = smokers.groupby("quit").gain.mean().diff().iloc[1]
gap = abs(theirs.coef[0] - dml_plr("gain", "quit", X, data=smokers, learner=fixed, folds=folds).estimate)
reading = (
    f"If these covariates hold all the confounding, quitting adds {ours.estimate:.1f} kg (SE "
    f"{ours.std_error:.1f}), more than the raw gap of {raw_gap:.1f} kg. No learner predicts much of the gain "
    f"(R squared at most {r_squared.max():.2f}), and the choice hardly matters: the four estimates span "
    f"{np.ptp(estimates):.1f} kg, less than one standard error. On the same folds, DoubleML's own fit "
    f"differs from ours by {gap:.0e} kg."
)
print(fill(reading, 96))
