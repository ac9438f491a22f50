"""Families beyond the classic ones, against mgcv's answers from reference/families.R, and statsmodels."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import special, stats
from statsmodels.genmod import families
from statsmodels.othermod.betareg import BetaModel

from gkrls_causal import (
    GKRLSClassifier,
    GKRLSRegressor,
    GKRLSWarning,
    InputError,
    dml_plr,
    gkrls,
)
from gkrls_causal.engine.families.continuous import Tweedie
from tests.findings import finding, warns
from tests.models.mgcv_cases import FRAME, NEW_FAMILIES, RECORDED, fitted

pytestmark = pytest.mark.filterwarnings("error::gkrls_causal.GKRLSWarning", "error::RuntimeWarning")

COUNTS = FRAME.assign(lost=FRAME.trials - FRAME.won, share=FRAME.won / FRAME.trials)


@pytest.mark.parametrize("name", NEW_FAMILIES)
def test_a_fit_and_its_own_parameters_equal_mgcvs(name):
    model, expected = fitted(name), RECORDED[name]
    predictions, b = model.predict_interval(FRAME.head(15), vcov="bayes"), model.tidy(vcov="bayes").iloc[1]
    assert model.converged_
    assert_allclose([model.edf_, model.scale_], expected["edf"] + expected["scale"], rtol=1e-3)
    assert_allclose(list(model.family_parameters_.values()), expected["parameters"], rtol=1e-3)
    assert_allclose(predictions.estimate, expected["prediction"], rtol=1e-4)
    # mgcv 1.8-41 leaves the weights out of the t's expected information.
    if name != "weighted_t":
        assert_allclose([b.estimate, b.std_error], expected["b"], rtol=1e-3)
        assert_allclose(predictions.std_error, expected["prediction_se"], rtol=1e-3)


@pytest.mark.parametrize("power", [1.02, 1.5, 1.98])
@pytest.mark.parametrize("scale", [1e-3, 0.1, 30])
def test_the_tweedie_density_is_that_of_a_poisson_sum_of_gammas(power, scale):
    family = Tweedie("log", (special.logit((power - 1.01) / 0.98), np.log(scale)))
    y, counts = np.array([0.7, 1.0, 2.5]), np.arange(1, 70_000 if scale < 0.01 else 3000)[:, None]
    events, shape = 1 / (scale * (2 - power)), (2 - power) / (power - 1)
    terms = stats.poisson.logpmf(counts, events) + stats.gamma.logpdf(
        y, counts * shape, scale=scale * (power - 1)
    )
    found = -family.likelihood(np.append(y, 0), np.zeros((4, 1))).loss
    assert_allclose(found, [*special.logsumexp(terms, axis=0), -events], rtol=1e-7, atol=1e-7)


def test_every_way_of_giving_trials_is_the_logit_of_the_single_trials():
    # The recorded counts depend on other columns too, so beside these two they are overdispersed.
    won = np.random.default_rng(0).binomial(COUNTS.trials, special.expit(COUNTS.x1 / 4 - 1))
    counts = COUNTS.assign(won=won, lost=COUNTS.trials - won, share=won / COUNTS.trials)
    single = counts.loc[counts.index.repeat(counts.trials)]
    single = single.assign(success=(single.groupby(level=0).cumcount() < single.won).astype(int))
    expected = smf.logit("success ~ b + x1", single.reset_index(drop=True)).fit(disp=0)
    for model in [
        gkrls("cbind(won, lost) ~ b + x1", family="binomial").fit(counts),
        gkrls("share ~ b + x1", family="binomial", trials="trials").fit(counts),
        gkrls("~ b + x1", family="binomial", trials=counts.trials).fit(counts, counts.share),
        GKRLSRegressor("~ b + x1", family="binomial").fit(counts, counts[["won", "lost"]]),
    ]:
        assert_allclose(
            model.tidy(vcov="bayes")[["estimate", "std_error"]].T, [expected.params, expected.bse], rtol=1e-5
        )
    effect, margin = model.marginal_effects("x1", weighted=True, vcov="bayes"), expected.get_margeff()
    assert_allclose([effect.estimate, effect.std_error], [margin.margeff[1], margin.margeff_se[1]], rtol=1e-4)


def test_counts_and_trials_are_no_covariates_unless_the_formula_names_them():
    columns = COUNTS[["share", "trials", "x1"]]
    model = gkrls("share ~ kernel()", family="binomial", trials="trials", bandwidth="paper").fit(columns)
    assert list(model.feature_names_in_) == ["x1"]
    model = gkrls("share ~ log(trials)", family="binomial", trials="trials").fit(columns)
    assert list(model.tidy().term) == ["Intercept", "log(trials)"]


def test_rows_without_trials_are_left_out_in_memory_and_in_dask():
    empty = COUNTS.index % 7 == 0
    frame = COUNTS.assign(won=COUNTS.won * ~empty, lost=COUNTS.lost * ~empty)
    model = gkrls("cbind(won, lost) ~ b + x1", family="quasibinomial")
    expected = model.fit(frame[~empty], sample_weight="w").tidy(cluster="county")
    for table in (dd.from_pandas(frame, 2), frame):
        found = model.fit(table, sample_weight="w").coefficients(cluster="county")
        assert_allclose([found.values, found.std_error], expected[["estimate", "std_error"]].T, rtol=1e-6)
        assert finding(found, "no_trials").values == {"n_rows": 72}
    assert np.array_equal(np.isnan(pickle.loads(pickle.dumps(model)).residuals()), empty)


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.SpecificationWarning")
@pytest.mark.parametrize(
    ("outcome", "options", "family"),
    [
        ("share", {"family": "binomial", "trials": "trials", "bandwidth": "paper"}, families.Binomial()),
        ("y_share", {"family": "quasibinomial"}, families.Binomial()),
        ("y_overdispersed", {"family": "quasipoisson"}, families.Poisson()),
    ],
)
def test_weighted_and_clustered_sandwiches_equal_statsmodels(outcome, options, family):
    formula, weights = f"{outcome} ~ b + x1", COUNTS.w * COUNTS.get(options.get("trials"), 1)
    model = gkrls(formula, **options).fit(COUNTS, sample_weight="w")
    peer, groups = (
        smf.glm(formula, COUNTS, family=family, var_weights=weights),
        pd.factorize(COUNTS.county)[0],
    )
    robust = peer.fit(cov_type="HC0")
    clustered = peer.fit(cov_type="cluster", cov_kwds={"groups": groups, "use_correction": False})
    assert_allclose(
        model.tidy(vcov="hc0")[["estimate", "std_error"]].T, [robust.params, robust.bse], rtol=1e-4
    )
    factor = np.sqrt((groups.max() + 1) / groups.max())
    assert_allclose(
        model.tidy(cluster="county", vcov="robust_bayes").std_error, clustered.bse * factor, rtol=1e-4
    )


def test_the_beta_sandwich_equals_statsmodels():
    peer = BetaModel.from_formula("y_share ~ b + x1", FRAME).fit(cov_type="HC0", disp=0)
    found = gkrls("y_share ~ b + x1", family="beta").fit(FRAME).tidy(vcov="hc0")
    # The precision is REML's here and maximum likelihood's there.
    assert_allclose(found[["estimate", "std_error"]].T, [peer.params[:3], peer.bse[:3]], rtol=2e-3)


def test_the_t_sandwich_is_right_when_the_noise_differs_between_groups():
    rng = np.random.default_rng(0)
    noisy = rng.random(20_000) < 0.2
    y = rng.standard_t(5, len(noisy)) * np.where(noisy, 5, 1)
    model = gkrls("y ~ noisy", family="scaled_t").fit(pd.DataFrame({"y": y, "noisy": 1 * noisy}))
    df, sigma = model.family_parameters_.values()
    width = df * sigma**2
    score, slope = y / (width + y**2), (width - y**2) / (width + y**2) ** 2
    variance = sum(np.sum(score[x] ** 2) / np.sum(slope[x]) ** 2 for x in (noisy, ~noisy))
    assert_allclose(model.tidy(vcov="hc0").std_error[1], np.sqrt(variance), rtol=0.01)


def draw(family, rng, eta):
    """An outcome, its mean, and the model's options."""
    n, chance, mean = len(eta), special.expit(eta), np.exp(eta)
    if family == "binomial":
        trials = rng.integers(1, 20, n)
        return rng.binomial(trials, chance) / trials, chance, {"trials": trials}
    if family == "tweedie":
        return rng.gamma(1.5 * rng.poisson(mean**0.6 / 0.6), 0.4 * mean**0.4), mean, {}
    if family == "scaled_t":
        return 1e6 * (eta + 0.3 * rng.standard_t(3.5, n) - 50), 1e6 * (eta - 50), {}
    if family == "gaussian":
        return 1e-6 * (mean + rng.normal(size=n)), 1e-6 * mean, {"link": "log"}
    if family == "quasipoisson":
        return 3 * rng.poisson(mean), 3 * mean, {}
    return rng.beta(10 * chance, 10 * (1 - chance)), chance, {}


@pytest.mark.parametrize(
    "family", ["binomial", "quasibinomial", "quasipoisson", "tweedie", "beta", "scaled_t", "gaussian"]
)
def test_learned_bandwidths_find_an_interaction_and_its_effects_in_any_unit(family):
    rng = np.random.default_rng(0)
    X = rng.uniform(-1.5, 1.5, size=(1000, 3))

    slope = np.sin(2 * X[:, 0]) + 0.4
    y, mean, options = draw(family, rng, slope * X[:, 1])
    model = gkrls(family=family, n_jobs=1, **options).fit(X, y, rng.uniform(0.5, 1.5, len(X)))
    assert model.converged_
    assert np.std(model.predict(X) - mean) < 0.3 * np.std(mean)
    truth = np.mean(draw(family, rng, slope * (X[:, 1] + 1e-5))[1] - mean) / 1e-5
    effect = model.marginal_effects(1, cluster=np.arange(len(X)) // 10)
    assert abs(effect.estimate - truth) < 3 * effect.std_error


@pytest.mark.parametrize("name", ["tweedie", "beta", "scaled_t", "log_gaussian"])
def test_prediction_intervals_hold_their_share_of_outcomes(name):
    model, y = fitted(name), FRAME[NEW_FAMILIES[name][0].split()[0]]
    found = model.predict_interval(interval="prediction", level=0.6)
    assert abs(np.mean(y > found.conf_high) - 0.2) < 0.04
    assert np.mean(y < found.conf_low) < 0.24 and np.mean(y <= found.conf_low) > 0.16


def test_one_gross_outlier_does_not_move_a_t_fit_and_normal_noise_gives_a_normal_one():
    spoiled = FRAME.assign(y_heavy=FRAME.y_heavy.where(FRAME.index > 0, 1e7))
    with pytest.warns(GKRLSWarning, match="wild value"):
        model = gkrls(**fitted("scaled_t").get_params()).fit(spoiled)
    assert np.std(model.predict() - fitted("scaled_t").predict()) < 0.05 * FRAME.y_heavy.std()
    light = FRAME.assign(y=FRAME.x1 + stats.norm.cdf(FRAME.noise))
    model = gkrls("y ~ s(x1)", family="scaled_t").fit(light)
    assert model.converged_ and model.family_parameters_["df"] > 1000
    assert_allclose(model.predict(), gkrls("y ~ s(x1)").fit(light).predict(), atol=1e-3)


def test_a_level_with_only_successes_is_reported_as_separated():
    frame = COUNTS.assign(lost=COUNTS.lost * (COUNTS.state != "b"), won=COUNTS.won + 1)
    with warns("separated"):
        assert not gkrls("cbind(won, lost) ~ state", family="binomial").fit(frame).converged_


def test_rare_counts_are_smoothed_as_much_by_quasi_poisson_as_by_poisson():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(400, 3))
    y = rng.poisson(np.exp(np.sin(2 * X[:, 0]) + X[:, 1] * X[:, 2] / 2) / 20)
    quasi, plain = (gkrls(family=family).fit(X, y) for family in ("quasipoisson", "poisson"))
    assert quasi.edf_ < 1.25 * plain.edf_ and 0.7 < quasi.scale_ < 1.3


def test_a_distant_origin_changes_only_the_intercept_of_a_t_fit():
    near, far = (gkrls(f"y_heavy + {x} ~ s(x1)", family="scaled_t").fit(FRAME) for x in (0, 10**9))
    assert_allclose(far.predict() - 10**9, near.predict(), atol=1e-4)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y_growth - 9 * (state == 'b') ~ state", {"link": "log"}, "average zero or less"),
        ("y_count ~ x1", {"family": "tweedie"}, "power is at its lower limit"),
        ("2 * x1 ~ x1", {"family": "scaled_t"}, "almost exactly"),
    ],
)
def test_a_fit_at_the_edge_of_its_family_gets_a_warning(formula, options, message):
    outcome, right = formula.split("~")
    with pytest.warns(GKRLSWarning, match=message):
        gkrls(f"~ {right}", **options).fit(FRAME, FRAME.eval(outcome))


def test_a_summary_says_when_counts_vary_more_than_their_family_allows():
    formula = NEW_FAMILIES["quasibinomial"][0]
    assert "'quasibinomial'" in gkrls(formula, family="binomial", bandwidth="paper").fit(FRAME).summary()
    assert "'quasibinomial'" not in fitted("counts").summary()


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("cbind(won, lost) ~ b", {"family": "poisson"}, "cbind.*needs family='binomial'"),
        ("cbind(won) ~ b", {"family": "binomial"}, "two counts"),
        ("cbind(won, absent) ~ b", {"family": "binomial"}, "no column 'absent'"),
        ("cbind(won, state) ~ b", {"family": "binomial"}, "failures.*state"),
        ("cbind(won, won - trials) ~ b", {"family": "binomial"}, "failures.*negative values"),
        ("cbind(won / 2, lost) ~ b", {"family": "binomial"}, "successes.*not whole"),
        ("cbind(0 * won, lost) ~ b", {"family": "binomial"}, "some successes and some failures"),
        ("cbind(0 * won, 0 * lost) ~ b", {"family": "binomial"}, "zero trials"),
        ("cbind(won, lost) ~ b", {"family": "binomial", "trials": 3}, "already give the trials"),
        ("won ~ b", {"family": "binomial", "trials": "trials"}, "must be a proportion.*cbind"),
        ("share ~ b", {"family": "binomial", "trials": 7}, "not a whole number of successes"),
        ("share ~ b", {"family": "binomial", "trials": -1}, "trials must be a finite number above 0"),
        ("share ~ b", {"family": "binomial", "trials": [1, 2]}, "trials"),
        ("share ~ b", {"family": "binomial"}, "For proportions pass trials="),
        ("share ~ b", {"family": "beta", "trials": "trials"}, "trials= needs family='binomial'"),
        ("share ~ b", {"family": "beta"}, "exactly 0 or 1. Use family='quasibinomial'"),
        ("100 * y_share ~ b", {"family": "beta"}, "Divide percentages by 100"),
        ("won ~ b", {"family": "quasibinomial"}, "outside 0 to 1.*cbind"),
        ("x1 ~ b", {"family": "tweedie"}, "values of y are negative"),
        ("x1 ~ b", {"family": "quasipoisson"}, "values of y are negative"),
        ("0 * x1 ~ b", {"family": "tweedie"}, "zero in every row"),
        ("x1 - 5 ~ b", {"link": "log"}, "needs a positive mean"),
        ("x1 * (x1 > 1) ~ b", {"family": "scaled_t"}, "needs a continuous outcome"),
        ("x1 ~ b", {"family": "scaled_t", "link": "log"}, "link must be one of 'identity'"),
        ("x1 ~ b", {"family": "scat"}, "family must be one of.*'scaled_t'"),
    ],
)
def test_an_outcome_that_does_not_suit_its_family_is_refused(formula, options, message):
    with pytest.raises(InputError, match=message):
        gkrls(formula, **options).fit(COUNTS)


def test_trials_are_refused_where_they_would_be_ignored():
    with pytest.raises(InputError, match="Use GKRLSRegressor"):
        GKRLSClassifier("cbind(won, lost) ~ b", family="binomial").fit(COUNTS)
    with pytest.raises(InputError, match="needs counts"):
        GKRLSRegressor("share ~ b", family="binomial").fit(COUNTS)
    for family in ("binomial", "quasibinomial"):
        with pytest.raises(InputError, match="causal call cannot have trials"):
            dml_plr("share", "x1", ["x2"], data=COUNTS, learner=gkrls(family=family, trials="trials"))
    for name in ("counts", "quasipoisson"):
        with pytest.raises(InputError, match="needs the outcome's distribution"):
            fitted(name).predict_interval(interval="prediction")


def test_zeros_and_ones_with_trials_may_be_rare_counts_and_get_a_warning():
    with pytest.warns(GKRLSWarning) as raised:
        gkrls("y_binary ~ b", family="binomial", trials="trials").fit(COUNTS)
    assert "all the row's trials succeeded" in str(raised[0].message)
