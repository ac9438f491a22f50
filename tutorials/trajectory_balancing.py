# %% [markdown]
# # Trajectory balancing with one treated state
#
# From 1993 Texas greatly expanded its prisons. How many more Black men did it imprison as a result? Most
# states are far smaller than Texas, so their plain mean is a doubtful comparison. The data are from
# Cunningham's "Causal Inference: The Mixtape", for 1985 to 2000.

# %%
from pathlib import Path
from textwrap import fill

import causaldata

from gkrls_causal import compare, dml_did, kbal_panel, plots

OUTPUT = Path(globals().get("__file__", ".")).parent / "output"
OUTPUT.mkdir(exist_ok=True)

states = causaldata.texas.load_pandas().data.eval("expansion = statefip == 48 and year >= 1993")
panel = {"unit": "statefip", "time": "year", "data": states}

# %% [markdown]
# ## Weighting the other states
#
# The weights make the other states' path from 1985 to 1992 look like that of Texas. States are known by
# their FIPS codes.

# %%
result = kbal_panel("bmprison", "expansion", **panel)
print(result, end="\n\n")
print(result.weights.nlargest(5).round(2), end="\n\n")
plots.paths(result).figure.savefig(OUTPUT / "texas_paths.png")

# %% [markdown]
# ## Placebos
#
# One state has no spread of its own. So each other state is put in its place, and balanced in the same way.

# %%
placebos = result.placebos()
print(placebos.sort_values("estimate").tail(3).round(), end="\n\n")

# %% [markdown]
# ## Beside plain difference-in-differences

# %%
plain = dml_did("bmprison", "expansion", **panel)
print(compare({"Trajectory balancing": result, "Plain": plain}), end="\n\n")

# %% [markdown]
# ## Interpretation

# %%
reading = (
    f"From 1993 to 2000 Texas held about {round(result.estimate, -3):,.0f} more Black men than its weighted "
    f"comparison. No placebo comes near that: the largest is {placebos.estimate.abs().max():,.0f}. Plain "
    f"difference-in-differences gives {round(plain.estimate, -3):,.0f}, with a wider interval, so the "
    "finding does not hang on the weights. Both intervals are borrowed from other states, and raised because "
    "Texas varied more than they did before 1993."
)
print(fill(reading, 96))
