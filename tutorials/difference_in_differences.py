# %% [markdown]
# # Difference-in-differences with staggered adoption
#
# Between 2005 and 2009, 21 American states passed "castle doctrine" laws, which widened the right to use
# lethal force in self-defence. Did homicides rise? The data are Cheng and Hoekstra's, for 50 states from 2000
# to 2010.

# %%
from pathlib import Path
from textwrap import fill

import causaldata

from gkrls_causal import compare, dml_did, plots

OUTPUT = Path(globals().get("__file__", ".")).parent / "output"
OUTPUT.mkdir(exist_ok=True)

states = causaldata.castle.load_pandas().data.sort_values("year")
# lag0 marks the year in which a law took effect. The treatment is 1 from then on.
states["law"] = states.groupby("sid").lag0.cummax()
panel = {"unit": "sid", "time": "year", "data": states}
X = ["unemployrt", "poverty"]

# %% [markdown]
# ## The effect
#
# Each cohort is compared with the states that had no such law yet, given their unemployment and poverty in
# the year before its own.

# %%
result = dml_did("l_homicide", "law", X, **panel)
print(result, end="\n\n")
print(result.balance()[["smd_before", "smd_after"]].round(2), end="\n\n")

# %% [markdown]
# ## Were trends parallel before the laws?

# %%
pretrend = result.pretrend_test()
print(pretrend, end="\n\n")
plots.event_study(result, window=(-6, 4)).figure.savefig(OUTPUT / "castle_event_study.png")

# %% [markdown]
# ## Cohorts
#
# The last cohort is one state. Its interval is borrowed from how much the comparison states vary.

# %%
sizes = states[states.law == 1].groupby("sid").year.min().value_counts().sort_index()
cohorts = result.by_cohort()
print(
    cohorts.tidy()[["cohort", "estimate", "conf_low", "conf_high"]].round(2).assign(states=sizes.to_numpy()),
    end="\n\n",
)

# %% [markdown]
# ## Other choices

# %%
results = {
    "With covariates": result,
    "No covariates": dml_did("l_homicide", "law", **panel),
    "Never treated only": dml_did("l_homicide", "law", comparison="never_treated", **panel),
    "By population": dml_did("l_homicide", "law", sample_weight="popwt", **panel),
}
print(compare(results), end="\n\n")

# %% [markdown]
# ## Interpretation

# %%
low, high = result.conf_int()
reading = (
    f"Homicides were {result.estimate:.2f} log points higher under the laws, with an interval from {low:.2f} "
    f"to {high:.2f}. The other choices give much the same. The test finds no trend before the laws "
    f"(p = {pretrend.p_value:.2f}), though with so few states it could miss one that matters. The cohort "
    "of one state has by far the widest interval, and says little by itself."
)
print(fill(reading, 96))
