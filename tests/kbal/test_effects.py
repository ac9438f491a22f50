"""Estimates from the weights, and their standard errors."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy.special import expit
from sklearn.linear_model import LinearRegression

from gkrls_causal import dml_ate, gkrls, kbal_weights
from gkrls_causal.kbal.regression import ridge_fit
from gkrls_causal.weights.arms import RIESZ
from tests.kbal.dense import confounded, gap, share


def test_the_fixed_weight_error_is_that_of_a_weighted_regression():
    X, treat, y = confounded(0)
    weights, cluster = kbal_weights(X, treat), np.arange(len(y)) // 10
    model = sm.WLS(y, sm.add_constant(treat), weights=np.asarray(weights))
    robust = model.fit(cov_type="HC0")
    clustered = model.fit(cov_type="cluster", cov_kwds={"groups": cluster, "use_correction": False})
    effect = weights.effect(y, adjust=False, vcov="fixed")
    assert (effect.estimate, effect.std_error) == pytest.approx((robust.params[1], robust.bse[1]))
    effect = weights.effect(y, adjust=False, vcov="fixed", cluster=cluster)
    assert (effect.std_error, effect.df) == pytest.approx((clustered.bse[1] * np.sqrt(30 / 29), 29))


@pytest.mark.parametrize("estimand", ["att", "ate"])
@pytest.mark.parametrize("objective", ["entropy", "empirical_likelihood"])
def test_with_few_constraints_the_error_is_the_jackknife_that_rebalances_without_each_cluster(
    estimand, objective
):
    X, treat, y = confounded(1, n=2000)
    y = y + X.a**2 + treat * X.b  # Neither linear nor a constant effect, so that every term matters.
    cluster, sampling = np.arange(2000) // 50, np.random.default_rng(0).uniform(0.5, 2, 2000)

    def weights(keep):
        options = {"kernel": "linear", "estimand": estimand, "objective": objective}
        return kbal_weights(X, treat, sample_weight=sampling * keep, **options)

    left_out = [gap(np.nan_to_num(weights(cluster != g).weights), treat) @ y for g in range(40)]
    jackknife = np.sqrt(39 * np.var(left_out))
    assert weights(1).effect(y, adjust=False, cluster=cluster).std_error == pytest.approx(jackknife, rel=0.08)


def test_with_few_constraints_the_error_agrees_with_the_bootstrap_and_is_under_the_fixed_one():
    X, treat, y = confounded(2, n=1500)
    weights = kbal_weights(X, treat, dims=8, sketch_size=60)
    estimated, bootstrap = (
        weights.effect(y, adjust=False),
        weights.effect(y, adjust=False, vcov="bootstrap", n_draws=500),
    )
    assert estimated.std_error == pytest.approx(bootstrap.std_error, rel=0.1)
    assert estimated.std_error < 0.7 * weights.effect(y, adjust=False, vcov="fixed").std_error


@pytest.mark.parametrize("cluster_size", [1, 3, 12])
def test_left_out_residuals_equal_those_from_refitting(monkeypatch, cluster_size):
    monkeypatch.setattr("gkrls_causal.kbal.regression._PENALTIES", np.zeros(1))
    rng = np.random.default_rng(0)
    Z, prior = np.column_stack([np.ones(48), rng.normal(size=(48, 5))]), rng.uniform(size=5)
    y, w, cluster = rng.normal(size=48), rng.uniform(size=48), rng.permutation(48) // cluster_size

    def residual(i):
        kept = w * (cluster != cluster[i])
        return y[i] - Z[i] @ np.linalg.solve(Z.T * kept @ Z + np.diag(np.r_[0, 2 / prior]), Z.T * kept @ y)

    fit = ridge_fit(Z, prior, y, w, cluster, least_penalty=2)
    np.testing.assert_allclose(fit.residuals, [residual(i) for i in range(48)], atol=1e-7)


def clustered(seed):
    """Treatment, a covariate and a shock are shared within each of 50 clusters."""
    rng, cluster = np.random.default_rng(seed), np.arange(200) // 4
    x, shock = rng.normal(size=(2, 50))
    treat = rng.binomial(1, expit(0.5 * x - 0.3))[cluster]
    X = np.column_stack([x[cluster], rng.normal(size=200)])
    return X, treat, X.sum(axis=1) + treat + shock[cluster] + rng.normal(size=200), cluster


@pytest.mark.filterwarnings("ignore::gkrls_causal.OverlapWarning")
@pytest.mark.parametrize(
    "design", [lambda seed: (*confounded(seed, n=200), None), clustered], ids=["rows", "clusters"]
)
def test_intervals_cover_and_errors_match_the_spread_of_the_estimates(design):
    effects = []
    for seed in range(120):
        X, treat, y, cluster = design(seed)
        effects.append(
            kbal_weights(X, treat, sketch_size=60).effect(y, adjust=False, cluster=cluster).tidy().iloc[0]
        )
    covered = np.mean([each.conf_low < 1 < each.conf_high for each in effects])
    error = np.sqrt(np.mean([each.std_error**2 for each in effects]))
    assert covered >= 0.9
    assert 0.85 < error / np.std([each.estimate for each in effects]) < 1.3


@pytest.mark.parametrize(("vcov", "adjust"), [("sandwich", False), ("fixed", False), ("sandwich", True)])
def test_the_influence_function_gives_the_sandwich_error(vcov, adjust):
    X, treat, y = confounded(0)
    sampling = np.random.default_rng(0).uniform(0.5, 2, 300) * (np.arange(300) > 4)
    weights, cluster = kbal_weights(X, treat, sample_weight=sampling), np.arange(300) // 10
    plain, grouped = (
        weights.effect(y, adjust=adjust, vcov=vcov),
        weights.effect(y, adjust=adjust, vcov=vcov, cluster=cluster),
    )
    assert np.linalg.norm(plain.influence()) / 300 == pytest.approx(plain.std_error)
    totals = np.bincount(cluster, grouped.influence().iloc[:, 0])
    assert np.linalg.norm(totals) / 300 * np.sqrt(30 / 29) == pytest.approx(grouped.std_error)
    assert plain._found.solution.method == vcov


def test_with_fixed_weights_two_way_clusters_add_the_two_one_way_variances():
    X, treat, y = confounded(0)
    weights, ways = kbal_weights(X, treat), [np.arange(300) // 10, np.arange(300) % 30]
    expected = np.hypot(
        *(weights.effect(y, adjust=False, cluster=way, vcov="fixed").std_error for way in ways)
    )
    assert weights.effect(y, adjust=False, cluster=ways, vcov="fixed").std_error == pytest.approx(expected)


def test_the_cluster_bootstrap_sees_a_shock_that_the_row_bootstrap_misses():
    X, treat, y, cluster = clustered(0)
    weights = kbal_weights(X, treat, kernel="linear")
    by_cluster = weights.effect(y, adjust=False, cluster=cluster, vcov="bootstrap", n_draws=400).std_error
    assert by_cluster == pytest.approx(weights.effect(y, adjust=False, cluster=cluster).std_error, rel=0.15)
    assert by_cluster > 1.2 * weights.effect(y, adjust=False, vcov="bootstrap").std_error


@pytest.mark.parametrize("estimand", ["att", "atc", "ate"])
def test_the_doubly_robust_effect_weights_the_residuals_of_cross_fitted_models(estimand):
    X, treat, y = confounded(3)
    folds = np.arange(len(y)) % 3
    means = np.empty((2, len(y)))
    for arm, fold in np.ndindex(2, 3):
        training = (treat == arm) & (folds != fold)
        means[arm, folds == fold] = LinearRegression().fit(X[training], y[training]).predict(X[folds == fold])
    weights = kbal_weights(X, treat, estimand=estimand)
    target = share(np.ones(len(y)), {"att": treat == 1, "atc": treat == 0, "ate": treat >= 0}[estimand])
    control, treated = (target @ m + share(weights, treat == arm) @ (y - m) for arm, m in enumerate(means))
    effect = weights.effect(y, learner=LinearRegression(), folds=folds)
    a = share(weights, treat == 1) + share(weights, treat == 0)
    assert effect.estimate == pytest.approx(treated - control)
    assert effect.df == pytest.approx((a @ a) ** 2 / (a**4).sum())


@pytest.mark.parametrize("balance_on", ["covariates", "outcome"])
def test_the_pairing_is_dml_ate_with_kernel_balancing(balance_on):
    X, treat, y = confounded(4)
    options = {"learner": gkrls(bandwidth="paper"), "balance_on": balance_on, "cluster": np.arange(300) // 5}
    paired = kbal_weights(X, treat).effect(y, **options)
    dml = dml_ate(y, treat, X, estimand="att", balancing="kbal", **options)
    assert paired.conf_int() == pytest.approx(dml.conf_int())
    assert abs(paired.estimate - 1) < 3 * paired.std_error


def test_a_weight_in_the_outcome_s_kernel_ignores_its_own_fold_s_outcomes():
    X, treat, y = confounded(5, n=240)
    weights, folds = kbal_weights(X, treat), np.arange(240) % 2

    def ratios(outcome):
        effect = weights.effect(outcome, learner=gkrls(), balance_on="outcome", folds=folds)
        return effect._repeats[0].split.data.rows.collect()[RIESZ]

    first, second = ratios(y), ratios(y + (folds == 0) * 10 * X.c**2)
    np.testing.assert_array_equal(first[folds == 0], second[folds == 0])
    assert np.abs(first - second)[folds == 1].max() > 0.1
