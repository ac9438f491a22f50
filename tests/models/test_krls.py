import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize_scalar
from scipy.spatial.distance import cdist, pdist
from sklearn.kernel_ridge import KernelRidge

from gkrls_causal import InputError, SizeError, gkrls, krls
from gkrls_causal.engine.solvers.spectrum import interpolated
from tests.conftest import REFERENCE
from tests.findings import codes

RECORDED = json.loads((REFERENCE / "krls.json").read_text())
COLUMNS = RECORDED["columns"]


@pytest.fixture
def small(train):
    return train.head(RECORDED["rows"])


def standardised(frame, like=None):
    like = frame if like is None else like
    return ((frame - like.mean()) / like.std()).to_numpy()


@pytest.mark.parametrize("name", RECORDED["cases"])
def test_every_quantity_equals_r(name, small, new):
    case = RECORDED["cases"][name]
    rtol = 1e-6 if "penalty" in case["options"] else 1e-3
    model = krls(small[COLUMNS], small.y, vcov="frequentist", **case["options"])
    effects = model.marginal_effects(vcov="frequentist")
    predictions = model.predict_interval(new, vcov="frequentist")
    assert_allclose(np.ravel(model.bandwidth_), case["bandwidth"], rtol=rtol)
    assert_allclose([model.penalty_, model.r2_], [case["penalty"], case["r2"]], rtol=rtol)
    assert_allclose(effects.estimate, case["effect"], rtol=rtol)
    # R's standard error for a binary column is sqrt(2) times the delta method's.
    assert_allclose(effects.std_error * [1, 1, 1, 1, np.sqrt(2)], case["effect_se"], rtol=rtol)
    assert_allclose(predictions.estimate, case["prediction"], rtol=rtol)
    assert_allclose(predictions.std_error, case["prediction_se"], rtol=rtol)


def test_the_manual_page_example_equals_r():
    frame = pd.read_csv(REFERENCE / "krls_manual_example.csv")
    model = krls("y ~ age + income + score", data=frame, vcov="frequentist")
    assert_allclose([model.bandwidth_, model.penalty_, model.r2_], [3.813, 0.222, 0.9563], rtol=1e-3)
    assert_allclose(model.tidy().estimate, [0.602118, -0.100883, -0.274292], rtol=1e-3)
    assert_allclose(model.tidy().std_error, [0.022834, 0.021381, 0.020456], rtol=1e-3)
    assert "penalty_at_bound" in codes(model.summary())
    quartiles = model.summary().parts[1][1]
    assert_allclose(quartiles["25%"], [0.3618781, -0.6924617, -0.3714887], rtol=1e-3)
    assert_allclose(model.individual_effects("age").estimate.median(), 0.7342455, rtol=1e-3)


def test_the_default_penalty_is_the_best_even_below_rs_range():
    frame = pd.read_csv(REFERENCE / "krls_manual_example.csv")
    X, y = frame[["age", "income", "score"]], frame.y - frame.y.mean()
    model = krls(X, frame.y)
    kernel = np.exp(-cdist(standardised(X), standardised(X), "sqeuclidean") / model.bandwidth_)

    def error(log_penalty):
        inverse = np.linalg.inv(kernel + np.exp(log_penalty) * np.eye(len(y)))
        return np.mean((inverse @ y / inverse.diagonal()) ** 2)

    best = minimize_scalar(error, bounds=(-9, 3), method="bounded")
    assert model.penalty_ == pytest.approx(np.exp(best.x), rel=0.02) and model.penalty_ < 0.2


def test_the_bayesian_covariance_is_that_of_equation_a4(small):
    model = krls(small[COLUMNS], small.y, bandwidth=5, penalty=0.5, vcov="bayes")
    z = standardised(small[COLUMNS])
    kernel = np.exp(-cdist(z, z, "sqeuclidean") / 5)
    hat = kernel @ np.linalg.inv(kernel + 0.5 * np.eye(200))
    variance = np.sum((small.y - model.predict()) ** 2) / (200 - np.trace(hat))
    assert_allclose(model.predict_interval().std_error, np.sqrt(variance * np.diag(hat)), rtol=1e-7)
    wide = model.predict_interval(interval="prediction")
    assert_allclose(wide.std_error, np.sqrt(variance * (1 + np.diag(hat))), rtol=1e-7)


def test_weighted_fit_equals_scikit_learn_kernel_ridge(small, new):
    model = krls(small[COLUMNS], small.y, bandwidth=5, penalty=0.5, sample_weight=3 * small.w)
    centre = np.average(small.y, weights=small.w)
    ridge = KernelRidge(alpha=0.5, kernel="rbf", gamma=1 / 5)
    ridge.fit(standardised(small[COLUMNS]), small.y - centre, sample_weight=small.w / small.w.mean())
    assert_allclose(model.predict(new), centre + ridge.predict(standardised(new[COLUMNS], small[COLUMNS])))


def test_leave_one_out_error_equals_refitting_without_each_row(small):
    frame = small.head(40)
    z, y = standardised(frame[COLUMNS]), (frame.y - frame.y.mean()).to_numpy()
    ridge = KernelRidge(alpha=0.5, kernel="rbf", gamma=1 / 5)
    errors = [y[i] - ridge.fit(np.delete(z, i, 0), np.delete(y, i)).predict(z[[i]])[0] for i in range(40)]
    model = krls(frame[COLUMNS], frame.y, bandwidth=5, penalty=0.5)
    assert model.loo_error_ == pytest.approx(np.mean(np.square(errors)))


def test_a_formula_with_a_factor_and_a_transform_equals_its_model_matrix(small):
    by_hand = pd.get_dummies(small[["x1", "state"]], drop_first=True, dtype=float).assign(square=small.x1**2)
    expected = krls(by_hand, small.y).predict()
    assert_allclose(krls("y ~ x1 + I(x1**2) + state", data=small).predict(), expected, atol=1e-6)
    assert_allclose(
        krls(small[["x1", "state"]].assign(q=small.x1**2), small.y).predict(), expected, atol=1e-6
    )


def test_nystrom_on_every_row_is_the_exact_fit(small):
    exact = krls(small[COLUMNS], small.y, penalty=0.5).marginal_effects()
    sketched = krls(small[COLUMNS], small.y, penalty=0.5, landmarks=np.arange(200)).marginal_effects()
    assert_allclose([sketched.estimate, sketched.std_error], [exact.estimate, exact.std_error], rtol=1e-5)


@pytest.mark.parametrize("method", ["loo", "gcv"])
def test_a_sketch_of_several_chunks_minimises_the_dense_criterion(method):
    rng, n = np.random.default_rng(0), 20_000
    X = pd.DataFrame(rng.normal(size=(n, 4)))
    y = (np.sin(X[0]) + rng.normal(size=n)).to_numpy()
    model = krls(X, y, bandwidth=4, landmarks=np.arange(60), method=method, penalty_bounds=(1e-4, 1e4))
    kernel, y = np.exp(-cdist(standardised(X), standardised(X)[:60], "sqeuclidean") / 4), y - y.mean()

    def error(penalty, method=method):
        smoother = np.linalg.solve(kernel.T @ kernel + penalty * kernel[:60], kernel.T)
        leverage = np.einsum("ij,ji->i", kernel, smoother)
        return np.mean(
            ((y - kernel @ (smoother @ y)) / (1 - (leverage if method == "loo" else leverage.mean()))) ** 2
        )

    best = minimize_scalar(lambda t: error(np.exp(t)), bounds=np.log([1e-4, 1e4]), method="bounded")
    # The search stops at a change of 1e-6 of the outcome's variance, in a sum for "loo" and a mean for "gcv".
    assert error(model.penalty_) - best.fun < 1e-5 * y.var() / (n if method == "loo" else 1)
    assert_allclose(model.loo_error_, error(model.penalty_, "loo"), rtol=1e-10)


@pytest.mark.parametrize("bounds", [(1e-10, 1e6), (0.5, 0.6)])
def test_the_interpolated_criterion_is_exact_but_for_rounding(bounds):
    values = np.geomspace(1e-12, 1e4, 30)

    def criterion(penalties):
        return np.mean((penalties[:, None] / (values + penalties[:, None])) ** 2, axis=1)

    penalties = np.geomspace(*bounds, 200)
    assert_allclose(list(map(interpolated(criterion, *bounds), penalties)), criterion(penalties), rtol=1e-12)


def test_landmarks_by_position_and_by_coordinates_agree(small):
    by_position = krls(small[COLUMNS], small.y, landmarks=np.arange(30))
    by_value = krls(small[COLUMNS], small.y, landmarks=small[COLUMNS].to_numpy()[:30])
    assert_allclose(by_value.predict(), by_position.predict())


@pytest.fixture(scope="module")
def sparse_truth():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(1300, 6))
    mean = np.sin(1.5 * X[:, 0]) + X[:, 1]
    y = mean[:300] + 0.5 * rng.normal(size=300)
    return lambda **options: (
        model := krls(X[:300], y, **options),
        np.std(model.predict(X[300:]) - mean[300:]),
    )


@pytest.mark.parametrize(
    "options",
    [
        {"method": "cv", "n_repeats": 2},
        {"method": "cv", "stratify": False},
        {"sketch": "subsample", "sketch_size": 150},
        {"sketch": "kmeans", "sketch_size": 150},
        {"sketch": "pivoted", "sketch_size": 150},
        {"n_bags": 20},
    ],
)
def test_each_variant_predicts_about_as_well_as_the_default(options, sparse_truth):
    assert sparse_truth(**options)[1] < 1.25 * sparse_truth()[1]


@pytest.mark.parametrize("ard", ["effect", "squared_effect", "tuned"])
def test_automatic_relevance_gives_the_covariates_that_matter_the_smallest_bandwidths(ard, sparse_truth):
    model, _ = sparse_truth(ard=ard, ard_cap=4)
    assert model.bandwidth_.iloc[:2].max() < model.bandwidth_.iloc[2:].min()


def test_tuning_widens_the_bandwidth_for_a_plane_and_narrows_it_for_a_wave():
    rng = np.random.default_rng(0)
    X, noise = rng.normal(size=(200, 2)), 0.3 * rng.normal(size=200)
    anchor = krls(X, noise).bandwidth_
    assert krls(X, X[:, 0] + noise, tune_bandwidth=True).bandwidth_ > anchor
    assert krls(X, np.sin(5 * X[:, 0]) + noise, tune_bandwidth=True).bandwidth_ < anchor
    assert krls(X, np.sin(5 * X[:, 0]) + noise, tune_bandwidth=[50, 0.4]).bandwidth_ == 0.4


def test_the_one_se_rule_takes_a_larger_penalty_from_the_grid(sparse_truth):
    grid = np.geomspace(0.01, 10, 25)
    best, cautious = (sparse_truth(method="cv", penalty_grid=grid, one_se=rule)[0] for rule in (False, True))
    assert cautious.penalty_ > best.penalty_
    assert cautious.penalty_ in grid


def test_median_imputation_equals_filling_by_hand(small):
    gappy = small[COLUMNS].mask((small.index < 9)[:, None] & (np.array(COLUMNS) == "x2"))
    by_hand = gappy.fillna(gappy.median()).assign(flag=gappy.x2.isna())
    assert_allclose(krls(gappy, small.y, missing="impute").predict(gappy), krls(by_hand, small.y).predict())


@pytest.mark.parametrize("fit", [krls, lambda X, y, **options: gkrls(bandwidth="paper", **options).fit(X, y)])
def test_too_many_given_landmarks_are_refused(fit):
    X = np.random.default_rng(0).normal(size=(40_000, 2))
    with pytest.raises(SizeError, match="40,000 landmarks"):
        fit(X, X[:, 0], landmarks=np.arange(len(X)))


def test_an_exact_fit_of_too_many_rows_is_refused_with_the_alternative():
    X = np.random.default_rng(0).normal(size=(100_000, 2))
    with pytest.raises(SizeError, match=r"373 GB.*sketch="):
        krls(X, X[:, 0])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bandwidth": -1}, "bandwidth"),
        ({"bandwidth": [1, 2]}, "2 values"),
        ({"penalty": 0}, "penalty"),
        ({"one_se": True}, "method='cv'"),
        ({"sigma": 2}, "no option 'sigma'"),
        ({"eigtrunc": 2}, "eigtrunc"),
    ],
)
def test_bad_options_are_named(options, message, small):
    with pytest.raises(InputError, match=message):
        krls(small[COLUMNS], small.y, **options)


def test_the_maxvar_bandwidth_makes_the_off_diagonal_entries_vary_most():
    rng = np.random.default_rng(0)
    X = rng.lognormal(size=(150, 4))
    distances = pdist(X / X.std(axis=0, ddof=1), "sqeuclidean")
    best = minimize_scalar(lambda b: -np.exp(-distances / b).var(), bounds=(1e-6, 2000), method="bounded")
    model = krls(X, np.sin(X[:, 0]) + rng.normal(size=150), bandwidth="maxvar")
    assert model.bandwidth_ == pytest.approx(best.x, rel=1e-4)
