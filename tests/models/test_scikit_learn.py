import pickle
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from gkrls_causal import KRLS, gkrls, terms

EXEMPT = {
    "check_fit1d": "A one-dimensional X is one covariate.",
    "check_supervised_y_2d": "An (n, 1) outcome is ordinary, and earns no warning.",
    "check_sample_weight_equivalence_on_dense_data": "A sampling weight of 2 is not two observations.",
}


@pytest.mark.filterwarnings("ignore::gkrls_causal.GKRLSWarning")
@parametrize_with_checks(
    [
        gkrls(),
        gkrls(bandwidth="paper"),
        gkrls(family="binomial"),
        gkrls(family="multinomial", bandwidth="paper"),
        KRLS(),
    ],
    expected_failed_checks=lambda estimator: EXEMPT,
)
def test_estimator_checks(estimator, check):
    check(estimator)


def test_a_pickle_gives_the_same_answers_in_a_new_process(train, tmp_path):
    model = gkrls("y ~ poly(x2, 2) + s(x3) + re(county) + kernel(x1, log(income))").fit(train)
    (tmp_path / "model").write_bytes(pickle.dumps(model))
    load = "import pickle; model = pickle.load(open('model', 'rb'))"
    script = f"{load}; print(model.marginal_effects('x1', cluster='county').std_error)"
    printed = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, check=True
    ).stdout
    assert float(printed) == model.marginal_effects("x1", cluster="county").std_error


def test_clones_pipelines_and_grid_searches_give_the_plain_answer(train):
    X, model = (
        train[["x1", "x2", "x3"]],
        gkrls(terms=[terms.kernel(0, 1), terms.linear(2)], bandwidth="paper"),
    )
    expected = clone(model).fit(X, train.y).predict(X)
    assert_allclose(make_pipeline(StandardScaler(), model).fit(X, train.y).predict(X), expected, atol=1e-6)
    search = GridSearchCV(model, {"bandwidth": ["paper", 1e-4]}, cv=3).fit(X, train.y)
    assert_array_equal(search.predict(X), expected)


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_the_number_of_threads_changes_no_digit(family):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(13_000, 3))
    y = X[:, 0] * X[:, 1] + rng.normal(size=13_000) > 0
    one, many = (
        gkrls(family=family, n_jobs=n_jobs).fit(X, y).marginal_effects(vcov="hc1") for n_jobs in (1, 3)
    )
    assert_array_equal([one.estimate, one.std_error], [many.estimate, many.std_error])


def test_a_fitted_model_shows_its_inference_in_a_notebook(train):
    model = gkrls("y ~ b + kernel(x1)")
    assert "std_error" not in model._repr_mimebundle_()["text/html"]
    assert "std_error" in model.fit(train)._repr_mimebundle_()["text/html"]
