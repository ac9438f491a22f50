"""The weights solve the problems that they claim to."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize
from scipy.spatial.distance import pdist

from gkrls_causal import ConvergenceWarning, SizeError, kbal_weights
from gkrls_causal.kbal.solver import basis
from gkrls_causal.kernels.bandwidth import maxvar_bandwidth
from tests.findings import codes, warns
from tests.kbal.dense import confounded, gap, kernel, leading_vectors, norm, scaled, share


def primal(objective, gradient, columns, target):
    """Minimise over weights with mean 1 whose mean of `columns` is `target`, by a general-purpose solver."""
    n = len(columns)
    A, b = np.column_stack([np.ones(n), columns]).T / n, np.r_[1, target]
    constraint = {"type": "eq", "fun": lambda w: A @ w - b, "jac": lambda w: A}
    options = {"ftol": 1e-13, "maxiter": 1000}
    bounds = [(1e-9, None)] * n
    return minimize(
        objective, np.ones(n), jac=gradient, bounds=bounds, constraints=constraint, options=options
    ).x


@pytest.mark.parametrize("objective", ["entropy", "empirical_likelihood"])
def test_weights_are_the_closest_to_the_base_weights_that_balance_the_eigenvectors(objective):
    X, treat, _ = confounded(0, n=90)
    base = np.random.default_rng(1).uniform(0.5, 2, 90)
    q = base[treat == 0] / base[treat == 0].mean()
    V = leading_vectors(kernel(scaled(X), 5), 5)
    distance = {
        "entropy": (lambda w: w @ np.log(w / q), lambda w: np.log(w / q) + 1),
        "empirical_likelihood": (lambda w: -q @ np.log(w), lambda w: -q / w),
    }[objective]
    expected = primal(*distance, V[treat == 0], V[treat == 1].mean(axis=0))
    weights = kbal_weights(X, treat, bandwidth=5, dims=5, objective=objective, base_weight=base).weights
    np.testing.assert_allclose(weights[treat == 0], expected, atol=1e-4)
    np.testing.assert_allclose(weights[treat == 1], 1)


@pytest.mark.parametrize("penalty", [None, 0.05])
def test_penalised_weights_minimise_the_squared_bound_plus_their_variance(penalty):
    X, treat, _ = confounded(0, n=90)
    K, control = kernel(scaled(X), 5), treat == 0
    rho, n = penalty or 1 - K.mean(), control.sum()
    Q, pull = K[control][:, control] + rho * np.eye(n), K[control][:, ~control].mean(axis=1) * n
    expected = primal(lambda w: w @ Q @ w - 2 * pull @ w, lambda w: 2 * (Q @ w - pull), np.empty((n, 0)), [])
    weights = kbal_weights(X, treat, bandwidth=5, objective="bias_bound", penalty=penalty)
    assert weights.penalty == pytest.approx(rho)
    np.testing.assert_allclose(weights.weights[control], expected, atol=1e-4)


def test_the_linear_kernel_is_entropy_balancing():
    X, treat, _ = confounded(0, n=90)
    x = X.to_numpy()
    expected = primal(lambda w: w @ np.log(w), lambda w: np.log(w) + 1, x[treat == 0], x[treat == 1].mean(0))
    weights = kbal_weights(X, treat, kernel="linear")
    np.testing.assert_allclose(weights.weights[treat == 0], expected, atol=1e-4)
    assert weights.bias_bound < 1e-6
    assert weights.bias_bound_before == pytest.approx(np.linalg.norm(gap(np.ones(90), treat) @ scaled(X)))


@pytest.mark.parametrize("estimand", ["att", "atc", "ate"])
def test_each_arm_matches_the_weighted_target_and_the_bound_sums_their_distances(estimand):
    X, treat, _ = confounded(1)
    sampling = np.random.default_rng(0).uniform(0.5, 2, len(X))
    weights = kbal_weights(X, treat, estimand=estimand, sample_weight=sampling)
    K = kernel(scaled(X), weights.bandwidth)
    target = share(sampling, {"att": treat == 1, "atc": treat == 0, "ate": treat >= 0}[estimand])
    gaps = [share(weights, treat == arm) - target for arm in (0, 1)]
    np.testing.assert_allclose(gaps @ leading_vectors(K, weights.n_dims), 0, atol=1e-5)
    assert weights.bias_bound == pytest.approx(sum(norm(K, a) for a in gaps), rel=1e-6)
    assert weights.bias_bound_before == pytest.approx(norm(K, gap(sampling, treat)))
    assert [weights.weights[treat == arm].mean() for arm in (0, 1)] == pytest.approx([1, 1])


def test_the_atc_is_the_att_with_the_arms_swapped():
    X, treat, y = confounded(2)
    atc, swapped = (
        kbal_weights(X, treat, estimand="atc").effect(y, adjust=False),
        kbal_weights(X, 1 - treat).effect(y, adjust=False),
    )
    assert (atc.estimate, atc.std_error) == pytest.approx((-swapped.estimate, swapped.std_error))


def test_the_path_holds_each_dimension_s_own_solution_and_the_best_is_chosen():
    X, treat, _ = confounded(3)
    weights = kbal_weights(X, treat)
    path = weights.path.set_index("dims")
    assert list(path.index) == list(range(len(path)))
    assert path.bias_bound.idxmin() == weights.n_dims
    seven = kbal_weights(X, treat, dims=7)
    assert path.loc[7, ["bias_bound", "l1", "ess"]].tolist() == pytest.approx(
        [seven.bias_bound, seven.l1, seven.ess]
    )
    assert kbal_weights(X, treat, max_dims=7).path.dims.max() == 7


def test_effective_size_and_the_rows_with_most_weight_match_a_hand_count():
    # One control in the first cell must stand for half of the treated, and nine share the other half.
    cell, treat = np.r_[0, [1] * 9, [0] * 5, [1] * 5], np.repeat([0, 1], 10)
    weights = kbal_weights(cell, treat)
    assert weights.ess == pytest.approx(1 / (0.25 + 9 / 18**2))
    assert weights.n_carrying_90 == 9


@pytest.mark.parametrize("objective", ["entropy", "empirical_likelihood", "bias_bound"])
def test_exact_columns_have_equal_means(objective):
    X, treat, _ = confounded(4)
    X["region"] = np.random.default_rng(0).choice(list("nsew"), len(X))
    a = gap(kbal_weights(X, treat, exact=["region", 0], objective=objective), treat)
    np.testing.assert_allclose(a @ pd.get_dummies(X[["a", "region"]]).to_numpy(float), 0, atol=1e-7)
    assert abs(a @ X.b) > 1e-5


def test_each_level_of_a_factor_enters_times_the_root_of_a_half():
    X, treat, _ = confounded(5)
    region = np.random.default_rng(0).integers(4, size=len(X))
    K = kernel(np.column_stack([scaled(X), np.eye(4)[region] * np.sqrt(0.5)]), 6)
    weights = kbal_weights(X.assign(region=region), treat, bandwidth="paper", categorical="region")
    assert weights.bandwidth == 6
    assert weights.bias_bound == pytest.approx(norm(K, gap(weights, treat)))


def test_categories_alone_give_post_stratification():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"sex": rng.choice(["f", "m"], 400), "region": rng.choice(list("abc"), 400)})
    treat = rng.binomial(1, np.where((X.sex == "f") & (X.region == "a"), 0.7, 0.3))
    treated_share = pd.Series(treat).groupby([X.sex, X.region]).transform("mean")
    odds = (treated_share / (1 - treated_share))[treat == 0]
    np.testing.assert_allclose(kbal_weights(X, treat).weights[treat == 0], odds / odds.mean(), atol=1e-6)


def test_the_maxvar_bandwidth_beats_its_neighbours_on_heavy_tailed_data():
    points = scaled(np.random.default_rng(0).standard_t(2, size=(300, 3)))
    best, distances = maxvar_bandwidth(points), pdist(points, "sqeuclidean")
    lower, at, higher = (np.exp(-distances / (best * factor)).var() for factor in (0.999, 1, 1.001))
    assert lower < at > higher


def test_the_sensitivity_table_repeats_the_call_at_each_bandwidth():
    X, treat, y = confounded(6)
    table = (
        kbal_weights(X, treat, exact="a", bandwidth=4)
        .bandwidth_sensitivity(y, adjust=False)
        .set_index("bandwidth")
    )
    direct = kbal_weights(X, treat, exact="a", bandwidth=8).effect(y, adjust=False)
    assert list(table.index) == [1, 2, 4, 8, 16]
    assert table.loc[8, ["estimate", "std_error"]].tolist() == pytest.approx(
        [direct.estimate, direct.std_error]
    )


def test_weights_that_cannot_reach_the_balance_asked_for_say_so_everywhere():
    X, treat, y = confounded(7, n=100)
    with pytest.warns(ConvergenceWarning):
        weights = kbal_weights(X, treat, dims=70)
    assert not weights.converged
    assert "balance_out_of_reach" in codes(weights.balance())
    with pytest.warns(ConvergenceWarning):
        assert {"balance_out_of_reach", "unconverged_weights"} <= set(
            codes(weights.effect(y, adjust=False), "warning")
        )


@pytest.mark.filterwarnings("ignore::gkrls_causal.ConvergenceWarning")
@pytest.mark.parametrize("options", [{}, {"kernel": "linear"}, {"objective": "bias_bound"}, {"exact": True}])
@pytest.mark.parametrize("shift", [0.6, 5])
def test_treated_rows_outside_the_controls_range_get_a_warning_and_finite_weights(options, shift):
    treat = np.repeat([0, 1], 150)
    X = np.random.default_rng(0).uniform(size=(300, 2)) + np.outer(treat, [shift, 0])
    with warns("poor_overlap"):
        weights = kbal_weights(X, treat, **options)
    assert np.isfinite([*weights.weights, weights.bias_bound, weights.ess]).all()


@pytest.mark.parametrize("size", [15, 200])
def test_past_the_exact_size_the_bound_is_a_labelled_estimate_under_a_true_upper_bound(monkeypatch, size):
    monkeypatch.setattr(basis, "EXACT_ROWS", 500)
    monkeypatch.setattr(basis, "_PIVOT_ROWS", 800)
    X, treat, y = confounded(8, n=1500)
    weights = kbal_weights(X, treat, sketch_size=size)
    K = kernel(scaled(X), weights.bandwidth)
    true = norm(K, gap(weights, treat))
    assert not weights.bound_is_exact
    assert "sketched_bound" in codes(weights.effect(y, adjust=False))
    assert true <= weights.bias_bound_upper
    assert weights.sketch_error >= np.linalg.eigvalsh(K)[:-size].sum() / len(K)
    if size == 200:
        assert weights.bias_bound == pytest.approx(true, rel=0.01)


def test_thirty_thousand_rows_recover_the_effect_whatever_the_threads():
    X, treat, y = confounded(9, n=30_000)
    one, two = (kbal_weights(X, treat, sketch_size=60, n_jobs=n_jobs) for n_jobs in (1, 2))
    np.testing.assert_array_equal(one.weights, two.weights)
    effect = one.effect(y, adjust=False)
    assert abs(effect.estimate - 1) < 3 * effect.std_error < 0.06
    assert one.balance().kernel_imbalance["before"] == pytest.approx(one.bias_bound_before, rel=0.01)


def test_a_sketch_as_large_as_a_big_sample_is_refused():
    X, treat, _ = confounded(0, n=100_000, p=2)
    with pytest.raises(SizeError, match=r"GB.*smaller sketch_size"):
        kbal_weights(X, treat, sketch_size=100_000)
