"""The peer libraries, set up as their own examples set them up, untuned."""

import io
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn import ensemble


def forests(seed, **options):
    options |= {"min_samples_leaf": 5, "random_state": seed}
    return ensemble.RandomForestRegressor(**options), ensemble.RandomForestClassifier(**options)


def doubleml(kind, y, d, X, learners, seed):
    """The estimate, its standard error and its 95% interval, from "plr" or "ate"."""
    import doubleml as dml
    from sklearn.model_selection import StratifiedKFold

    model_class = dml.DoubleMLPLR if kind == "plr" else dml.DoubleMLIRM
    data = dml.DoubleMLData.from_arrays(np.asarray(X, float), np.asarray(y, float), np.asarray(d, float))
    model = model_class(data, *learners, draw_sample_splitting=False)
    model.set_sample_splitting(list(StratifiedKFold(5, shuffle=True, random_state=seed).split(X, d))).fit()
    return model.coef[0], model.se[0], *model.confint().iloc[0]


def t_learner(y, d, X, new, seed):
    """The difference of two early-stopped LightGBM models, at the rows `new`."""
    from benchmarks.boosting import fit

    control, treated = (fit(X[d == arm], y[d == arm], "l2").predict(new) for arm in (0, 1))
    return pd.DataFrame({"estimate": treated - control})


def bart(y, d, X, new, seed):
    """The effects at the rows `new` with their intervals, from dbarts."""
    with tempfile.TemporaryDirectory() as folder:
        train = pd.DataFrame({"y": y, "d": np.asarray(d, int)}).join(pd.DataFrame(X).add_prefix("x"))
        train.to_csv(Path(folder) / "train.csv", index=False)
        pd.DataFrame(new).add_prefix("x").to_csv(Path(folder) / "new.csv", index=False)
        command = ["Rscript", Path(__file__).with_name("bart.R"), folder, str(seed)]
        return pd.read_csv(io.StringIO(subprocess.check_output(command, text=True)))
