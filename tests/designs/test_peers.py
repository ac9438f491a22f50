"""`gkrls()` as the learner inside other libraries. Every true effect here is 1."""

import doubleml
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.ensemble import StackingRegressor
from sklearn.linear_model import LinearRegression

from gkrls_causal import dml_plr
from tests.studies import paper

N = 800
SAMPLES = [(np.flatnonzero(np.arange(N) % 2 != k), np.flatnonzero(np.arange(N) % 2 == k)) for k in (0, 1)]


@pytest.fixture(scope="module")
def rows():
    rng = np.random.default_rng(0)
    a, b, hidden = rng.uniform(-2, 2, (3, N))
    z = 1.0 * (rng.random(N) < expit(np.cos(2 * a)))
    taken, noise = 1.0 * (3 * z + hidden > 1.5), 0.5 * rng.normal(size=N)
    outcomes = {
        "y": z + 2 * np.cos(2 * a) + noise,
        "y_taken": taken + 2 * np.cos(2 * a) + 0.3 * hidden + noise,
    }
    return pd.DataFrame({"a": a, "b": b, "z": z, "taken": taken, **outcomes})


@pytest.mark.parametrize("name", ["PLR", "IRM", "PLIV", "IIVM", "DID"])
@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
def test_doubleml_models_find_the_effect_with_gkrls_learners(rows, name):
    mean, chance = paper(), paper(family="binomial")
    learners = {"PLR": [mean] * 2, "PLIV": [mean] * 3, "IIVM": [mean, chance, chance]}.get(
        name, [mean, chance]
    )
    if "IV" in name:
        data = doubleml.DoubleMLData(rows, "y_taken", "taken", ["a", "b"], z_cols="z")
    else:
        data = (doubleml.DoubleMLDIDData if name == "DID" else doubleml.DoubleMLData)(
            rows, "y", "z", ["a", "b"]
        )
    model = getattr(doubleml, f"DoubleML{name}")(data, *learners, n_folds=2, draw_sample_splitting=False)
    model.set_sample_splitting(SAMPLES).fit()
    assert abs(model.coef[0] - 1) < 3 * model.se[0] < 0.4
    if name == "PLR":
        ours = dml_plr("y", "z", ["a", "b"], data=rows, learner=mean, folds=np.arange(N) % 2)
        assert ours.estimate == pytest.approx(model.coef[0], rel=1e-8)


def test_econml_finds_the_effect_with_gkrls_learners(rows):
    from econml.dml import LinearDML

    model = LinearDML(
        model_y=paper(), model_t=paper(family="binomial"), discrete_treatment=True, random_state=0
    )
    low, high = model.fit(rows.y, rows.z, W=rows[["a", "b"]]).ate_interval(alpha=0.003)
    assert 0.7 < low < 1 < high < 1.3


def test_a_stack_with_gkrls_removes_the_confounding_that_a_line_leaves(rows):
    stack = StackingRegressor([("kernel", paper()), ("line", LinearRegression())], cv=2)
    stacked, line = (dml_plr("y", "z", ["a", "b"], data=rows, learner=x) for x in (stack, LinearRegression()))
    assert abs(stacked.estimate - 1) < 3 * stacked.std_error < abs(line.estimate - 1)
