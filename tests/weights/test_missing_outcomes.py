"""Outcomes that are missing at random given the covariates and the arm."""

import pickle

import dask.dataframe as dd
import doubleml
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.dummy import DummyClassifier, DummyRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression

from gkrls_causal import InputError, dml_ate, dml_plr, rlearner
from tests.findings import codes, warns
from tests.studies import COVARIATES, linear, logistic, paper, parametric, study

ADJUST = {"missing_outcome": "adjust", "response_learner": logistic()}


def lost(frame):
    """The treated drop out where their effect is large."""
    chance = expit(1.2 - frame.a * np.where(frame.d, 0.8, 0.2))
    return frame.assign(y=frame.y.where(np.random.default_rng(1).random(len(frame)) < chance))


@pytest.fixture
def gaps(frame):
    return lost(frame)


def ate(frame, d="d", **options):
    return dml_ate("y", d, COVARIATES, data=frame, **parametric(**ADJUST) | options)


class InEachArm(ClassifierMixin, BaseEstimator):
    """DoubleML's model of response gets the arm as its last column."""

    def fit(self, X, y):
        self.classes_ = np.array([0, 1])
        self.models_ = [logistic().fit(X[X[:, -1] == arm, :-1], y[X[:, -1] == arm]) for arm in (0, 1)]
        return self

    def predict(self, X):
        return self.predict_proba(X).argmax(axis=1)

    def predict_proba(self, X):
        control, treated = (model.predict_proba(X[:, :-1]) for model in self.models_)
        return np.where(X[:, -1:] == 1, treated, control)


def test_the_adjusted_effect_equals_doublemls_sample_selection_model(gaps):
    ours = ate(gaps)
    filled = gaps.assign(seen=gaps.y.notna() * 1, y=gaps.y.fillna(0))
    data = doubleml.DoubleMLSSMData(filled, "y", "d", COVARIATES, s_col="seen")
    theirs = doubleml.DoubleMLSSM(
        data, LinearRegression(), InEachArm(), logistic(), draw_sample_splitting=False
    )
    theirs.set_sample_splitting(
        [(np.flatnonzero(ours.folds != k), np.flatnonzero(ours.folds == k)) for k in range(5)]
    ).fit()
    assert_allclose([ours.estimate, ours.std_error], [theirs.coef[0], theirs.se[0]], rtol=1e-8)
    assert_allclose(ours.scores(), theirs.psi_elements["psi_b"].ravel(), atol=1e-8)
    assert ours.n_obs == len(gaps)


def test_the_weighted_and_clustered_att_is_the_textbook_one(gaps):
    result = ate(gaps, estimand="att", sample_weight="w", cluster="village", vcov="sandwich")
    n, d = result.nuisance, gaps.d
    residual = (gaps.y - np.where(d, n.outcome_treated, n.outcome_control)).fillna(0)
    weight = np.where(d, 1 / n.response_treated, -n.propensity / (1 - n.propensity) / n.response_control)
    signal = d * (n.outcome_treated - n.outcome_control) + weight * residual
    estimate = gaps.w @ signal / (gaps.w @ d)
    totals = (gaps.w * (signal - d * estimate)).groupby(gaps.village).sum() / (gaps.w @ d)
    assert_allclose([result.estimate, result.std_error], [estimate, np.sqrt(totals @ totals * 30 / 29)])
    assert_allclose(ate(gaps, sample_weight="w", cluster="village").effect(estimand="att").estimate, estimate)
    training = gaps[(result.folds != 0) & (d == 1)]
    model = logistic().fit(training[COVARIATES], training.y.notna(), training.w / training.w.mean())
    held_out = result.folds == 0
    assert_allclose(n.response_treated[held_out], model.predict_proba(gaps[held_out][COVARIATES])[:, 1])


@pytest.mark.filterwarnings("ignore::gkrls_causal.OverlapWarning")
@pytest.mark.parametrize("wrong", [{"learner": DummyRegressor()}, {"response_learner": DummyClassifier()}])
def test_either_the_outcome_or_the_weights_may_be_modelled_wrongly(wrong):
    gaps = lost(study(20_000))
    result, complete = ate(gaps, n_folds=2, **wrong), ate(gaps.dropna(), n_folds=2)
    truth = ate(study(20_000), n_folds=2).estimate
    assert abs(result.estimate - truth) < 2.5 * result.std_error < abs(complete.estimate - truth)


def test_with_nothing_missing_adjusting_changes_no_number(frame):
    result, plain = ate(frame), dml_ate("y", "d", COVARIATES, data=frame, **parametric())
    assert result.conf_int() == plain.conf_int()
    assert "no_missing_outcome" in codes(result)


def test_an_arm_with_few_gaps_or_none_gets_its_rate_of_response(gaps, frame):
    gaps["y"] = gaps.y.where(gaps.arm == "cash", frame.y)
    food = gaps.index[gaps.arm == "food"]
    gaps.loc[food[:3], "y"] = np.nan
    found = ate(gaps, "arm", control="none").nuisance
    assert (found.response_none == 1).all()
    assert_allclose(found.response_food, 1 - 3 / len(food))
    assert found.response_cash.std() > 0.05


def test_diagnostics_use_only_the_outcomes_that_are_known(gaps):
    result = ate(gaps)
    treated = gaps.y.notna() & (gaps.d == 1)
    assert result.fit_scores().n_obs["outcome_treated"] == treated.sum()
    assert (result.residuals().outcome_treated.notna() == treated).all()
    moved = ate(gaps.assign(y=gaps.y + 1000))
    assert_allclose(moved.sensitivity().conf_bounds, result.sensitivity().conf_bounds)
    assert moved.warnings == result.warnings == ()


def test_a_binary_outcome_keeps_its_risk_ratio_and_other_gaps_follow_missing(gaps):
    gaps["y"] = (gaps.y > 1).astype("boolean").mask(gaps.y.isna())
    gaps.loc[:4, "a"] = np.nan
    result = ate(gaps, missing="drop", learner=logistic())
    means = result.arm_means().estimate
    assert result.n_obs == len(gaps) - 5
    assert result.risk_ratio().estimate == pytest.approx(means[1] / means[0])
    assert "5 missing values were imputed, in 'a'." in ate(gaps, missing="indicator").notes


def test_small_chances_of_response_are_warned_of(frame):
    frame["y"] = frame.y.mask((frame.d == 1) & (frame.b > 0.8))
    with warns("poor_response"):
        result = ate(frame)
    assert not result.effect(subset=frame.b < 0.5).warnings


def test_balancing_weights_are_divided_by_the_chance_of_response(gaps, frame):
    complete = dml_ate("y", "d", COVARIATES, data=frame, balancing="kbal", **linear()).nuisance.weight
    found = ate(gaps, balancing="kbal", treatment_learner=None).nuisance
    chance = np.where(gaps.d, found.response_treated, found.response_control)
    assert_allclose(found.weight, complete * gaps.y.notna() / chance)


def test_the_r_loss_is_that_of_the_rows_with_an_outcome(gaps):
    result = rlearner(
        "y", "d", COVARIATES, data=gaps, effect_learner=LinearRegression(), **parametric(**ADJUST)
    )
    n, seen = result.nuisance, gaps.y.notna()
    chance = n.propensity * n.response_treated + (1 - n.propensity) * n.response_control
    e = n.propensity * n.response_treated / chance
    u, v = gaps.y - e * n.outcome_treated - (1 - e) * n.outcome_control, gaps.d - e
    X = sm.add_constant(gaps[COVARIATES])
    assert_allclose(result.cate(gaps), sm.WLS((u / v)[seen], X[seen], (v**2 / chance)[seen]).fit().predict(X))
    assert_allclose(result.conf_int(), ate(gaps).conf_int())


@pytest.mark.parametrize("outcome_model", ["by_arm", "pooled"])
def test_the_default_r_learner_gives_every_row_an_effect(gaps, outcome_model):
    gaps.loc[7, "b"] = np.nan
    options = {"missing": "drop", "missing_outcome": "adjust", "outcome_model": outcome_model}
    result = pickle.loads(pickle.dumps(rlearner("y", "d", ["a", "b", "region"], data=gaps, **options)))
    intervals, kept = result.cate_interval(), gaps.drop(7)
    assert intervals.estimate.isna().tolist() == (gaps.index == 7).tolist()
    pd.testing.assert_frame_equal(intervals.drop(7).reset_index(drop=True), result.cate_interval(kept))
    assert np.corrcoef(np.delete(result.cate(), 7), kept.a)[0, 1] > 0.8
    assert result.calibration_test().p_value < 0.05
    assert not result.warnings


def test_a_fold_may_have_no_outcome_at_all(gaps):
    folds = np.where(gaps.y.isna() & (gaps.index % 4 == 0), 3, gaps.index % 3)
    result = rlearner("y", "d", ["a", "b"], data=gaps, folds=folds, missing_outcome="adjust")
    assert np.isfinite(result.cate()).all()
    assert result.conf_int()[0] < 1.15 < result.conf_int()[1]


def test_a_dask_frame_gives_the_same_answer(gaps):
    options = {"learner": paper(), "propensity": "e", "n_folds": 2, "missing_outcome": "adjust"}
    near, far = (
        rlearner("y", "d", ["a", "region"], data=x, **options) for x in (gaps, dd.from_pandas(gaps, 2))
    )
    assert_allclose(far.conf_int(), near.conf_int(), rtol=1e-5)
    assert_allclose(far.cate_interval().compute(), near.cate_interval(), atol=1e-4)


@pytest.mark.parametrize("call", [dml_ate, rlearner, dml_plr])
def test_the_error_for_a_missing_outcome_points_to_the_adjustment(gaps, call):
    with pytest.raises(InputError, match=r'y has \d+ missing values.*missing_outcome="adjust"'):
        call("y", "d", COVARIATES, data=gaps)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({}, {"missing_outcome": "drop"}, 'must be "adjust" or None.*missing="drop"'),
        ({}, {"missing_outcome": None}, "response_learner needs"),
        ({"y": np.nan}, {}, "y has 600 missing values .NaN., and no others"),
        ({"y": lambda x: x.y.mask(x.d == 1)}, {}, "y is known in only 0 of the .* rows with d = 1"),
        ({"y": lambda x: x.y.mask(x.index == 0, np.inf)}, {}, "1 infinite value"),
        ({"y": lambda x: x.y * 0 + 3}, {}, "the same value in all"),
        ({"d": lambda x: x.d.mask(x.index == 0)}, {}, "d has 1 missing value"),
        ({"c": lambda x: x.y.isna()}, {}, "'c' of X is whether the outcome was seen"),
        ({"c": lambda x: x.y.fillna(0)}, {}, "'c' of X is y itself"),
        (
            {"y": lambda x: x.y.mask((x.d == 1) & (x.year > 3))},
            {"folds": "half"},
            "0 known outcomes with d = 1",
        ),
    ],
)
def test_bad_input_is_refused(gaps, change, options, message):
    with pytest.raises(InputError, match=message):
        ate(gaps.assign(half=(gaps.year > 3) * 1, **change), **options)


def test_a_group_is_judged_by_its_known_outcomes(gaps):
    result = ate(gaps)
    thin = gaps.y.isna() | (gaps.index < 12)
    with warns("thin_groups"):
        result.group_effects(thin)
    with pytest.raises(InputError, match="no row with a known outcome"):
        result.effect(subset=gaps.y.isna())


def test_a_subset_that_seldom_responds_is_judged_by_the_whole_studys_rate():
    rng = np.random.default_rng(0)
    hard, d = np.arange(3000) < 600, rng.integers(2, size=3000)
    y = np.where(rng.random(3000) < np.where(hard, 0.04, 0.9), rng.normal(size=3000), np.nan)
    learners = {"learner": LinearRegression(), "response_learner": LogisticRegression(C=100)}
    with warns("poor_response") as raised:
        result = dml_ate(y, d, hard[:, None], propensity=0.5, missing_outcome="adjust", **learners)
    assert raised[0].values == {"n_small": 600, "n": 3000}
    with warns("poor_response") as raised:
        result.effect(subset=hard)
    assert raised[0].values == {"n_small": 600, "n": 600}
