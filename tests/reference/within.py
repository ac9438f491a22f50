"""Makes within.json and within.csv, with pyfixest. Run from this folder."""

import json
from itertools import product

import numpy as np
import pandas as pd
import pyfixest as pf

rng = np.random.default_rng(0)
# An unbalanced panel of 3 brands in 30 stores over 8 weeks.
data = pd.DataFrame(product(range(30), range(3), range(8)), columns=["store", "brand", "week"])
data = data[rng.random(len(data)) < 0.8].reset_index(drop=True)
own = rng.normal(size=(30, 3))[data.store, data.brand] + rng.normal(size=(3, 8))[data.brand, data.week]
a, b, z, hidden, noise = rng.normal(size=(5, len(data)))
data = data.assign(a=a + own / 2, b=1 * (b > 0), z=z + own / 2, w=rng.uniform(0.3, 3, len(data)))
data["d"] = data.z + data.a / 2 + own / 2 + hidden
data["y"] = data.d + data.a - data.b + own + hidden + noise
data = data.round(4)
data.to_csv("within.csv", index=False)

MODELS = {"ols": "y ~ d + a + b | {}", "iv": "y ~ a + b | {} | d ~ z"}
EFFECTS = {"one": "store", "two": "store + week", "crossed": "store^brand + brand^week"}
answers = {}
for model, effects, weights in product(MODELS, EFFECTS, [None, "w"]):
    formula = MODELS[model].format(EFFECTS[effects])
    options = {"weights": weights, "demeaner": pf.MapDemeaner(fixef_tol=1e-12)}
    # Clustered errors have only the factor G / (G - 1), as ours do under vcov="sandwich".
    clustered = pf.feols(formula, data, {"CRV1": "store"}, ssc=pf.ssc(k_adj=False), **options)
    answers[f"{model} {effects} {weights}"] = {
        "estimate": clustered.coef()["d"],
        "clustered": clustered.se()["d"],
        "hc1": pf.feols(formula, data, "hetero", **options).se()["d"],
    }
with open("within.json", "w", encoding="utf-8") as file:
    json.dump(answers, file)
