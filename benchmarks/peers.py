"""The peer libraries, set up as their own examples set them up, untuned."""

import numpy as np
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


def t_learner(y, d, X, new):
    """The difference of two early-stopped LightGBM models, at the rows `new`."""
    from benchmarks.boosting import fit

    control, treated = (fit(X[d == arm], y[d == arm], "l2").predict(new) for arm in (0, 1))
    return treated - control


def bart(y, d, X, new, seed):
    """stochtree's BART with the treatment as a covariate (Hill 2011), at the rows `new`."""
    from stochtree import BARTModel

    model, options = BARTModel(), {"random_seed": seed, "num_threads": 1}
    model.sample(np.column_stack([X, d]), y, num_gfr=10, num_mcmc=300, general_params=options)
    control, treated = (
        model.predict(np.column_stack([new, np.full(len(new), arm)]), terms="y_hat", type="mean")
        for arm in (0.0, 1.0)
    )
    return treated - control


def causal_forest(y, d, X, seed):
    """EconML's CausalForestDML with forest nuisances, fitted."""
    from econml.dml import CausalForestDML

    outcome, treatment = forests(seed)
    model = CausalForestDML(
        model_y=outcome,
        model_t=treatment,
        discrete_treatment=True,
        cv=5,
        n_estimators=400,
        n_jobs=1,
        random_state=seed,
    )
    return model.fit(y, d, X=X)
