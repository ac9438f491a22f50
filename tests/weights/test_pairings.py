"""Kernel balancing in `dml_plr` and `rlearner`."""

import pickle

import dask.dataframe as dd
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.dummy import DummyRegressor

from gkrls_causal import InputError, dml_ate, dml_plr, make_folds, rlearner
from gkrls_causal.kbal.pairing import balanced_residuals
from tests.findings import finding
from tests.studies import COVARIATES, linear, paper, parametric


def test_balanced_residuals_solve_the_dense_problem():
    rng = np.random.default_rng(0)
    v, factor, exact = rng.normal(size=(60, 1)), rng.normal(size=(60, 8)), rng.normal(size=(60, 1))
    w, cluster = rng.uniform(0.5, 1.5, 60), np.arange(60) // 6
    v += 2 * (cluster[:, None] % 2) - 1
    penalty = np.sum(np.bincount(cluster, w * v[:, 0]) ** 2) / (w @ v[:, 0] ** 2)
    weighted, fixed = w[:, None] * factor, w[:, None] * np.column_stack([np.ones(60), exact])
    system = np.block([[weighted @ weighted.T + penalty * np.diag(w), fixed], [fixed.T, np.zeros((2, 2))]])
    expected = np.linalg.solve(system, np.append(penalty * w * v[:, 0], [0, 0]))[:60]
    assert_allclose(balanced_residuals(v, factor, exact, w, [cluster])[:, 0], expected)


@pytest.mark.parametrize("d", [["d"], ["dose"], ["d", "dose"]])
def test_the_balanced_residual_is_an_instrument_for_the_plain_one(frame, d):
    options = linear(balancing="kbal", sample_weight="w", vcov="sandwich")
    result = dml_plr("y", d, COVARIATES, data=frame, **options)
    u, *v = result.residuals().to_numpy().T
    v, a = np.array(v), result.nuisance.filter(like="weight").to_numpy().T * frame.w.to_numpy()
    theta = np.linalg.solve(a @ v.T, a @ u)
    influence = np.linalg.solve(a @ v.T, a * (u - theta @ v))
    assert_allclose(result.values, theta)
    assert_allclose(result.covariance, influence @ influence.T)
    assert result.sensitivity(term=len(d) - 1).estimate == pytest.approx(theta[-1])


@pytest.mark.parametrize("d", ["d", "dose"])
def test_balancing_removes_confounding_that_the_treatments_model_missed(frame, d):
    frame["y"] = frame[d] + 2 * frame.a + 3 * np.sin(frame.b) + frame.c
    blind = {"learner": paper(penalty=300.0), "treatment_learner": DummyRegressor()}
    plain = dml_plr("y", d, COVARIATES, data=frame, **blind)
    paired = dml_plr("y", d, COVARIATES, data=frame, balancing="kbal", **blind)
    assert abs(paired.estimate - 1) < abs(plain.estimate - 1) / 3
    after = [x.balance().filter(regex="(smd|correlation)_after").abs().max().item() for x in (plain, paired)]
    assert after[1] < after[0] / 3


def test_a_balanced_residual_ignores_its_own_folds_outcomes(frame):
    folds = make_folds(len(frame), n_folds=2)
    options = {"balancing": "kbal", "learner": paper(), "folds": folds}
    first, second = (
        dml_plr(y, frame.dose, frame[COVARIATES], **options).nuisance.weight
        for y in (frame.y, frame.y + (folds == 0) * 3 * np.sin(3 * frame.c))
    )
    assert_allclose(first[folds == 0], second[folds == 0])
    assert not np.allclose(first[folds == 1], second[folds == 1])


def test_the_default_pairing_follows_the_units_and_survives_a_pickle(frame):
    result = pickle.loads(pickle.dumps(dml_plr("y", "dose", ["a", "b"], data=frame, balancing="kbal")))
    scaled = dml_plr(frame.y * 10, frame.dose / 100 + 5, frame[["a", "b"]], balancing="kbal")
    assert_allclose(scaled.conf_int(), np.multiply(result.conf_int(), 1000), rtol=1e-3)
    assert finding(result, "balanced_residuals").values["in_outcome"]
    assert result.effect(subset=frame.a > 0).estimate == pytest.approx(
        result.group_effects(frame.a > 0).values[1]
    )


@pytest.mark.parametrize("balance_on", ["covariates", "outcome"])
def test_the_r_learners_average_and_groups_are_those_of_dml_ate(frame, balance_on):
    options = {"data": frame, "learner": paper(), "balancing": "kbal", "balance_on": balance_on, "n_folds": 2}
    ours = rlearner("y", "d", COVARIATES, propensity="e", **options)
    average = dml_ate("y", "d", COVARIATES, **options)
    assert_allclose(ours.conf_int(), average.conf_int())
    assert_allclose(ours.group_effects(frame.a > 0).conf_int(), average.group_effects(frame.a > 0).conf_int())
    plain = rlearner("y", "d", COVARIATES, data=frame, learner=paper(), propensity="e", n_folds=2)
    assert_allclose(ours.cate(), plain.cate())
    assert ours.overlap().equals(plain.overlap())


def test_a_last_stage_with_a_log_link_is_refused(frame):
    with pytest.raises(InputError, match="an effect can be any number"):
        rlearner("y", "d", COVARIATES, data=frame, effect_learner=paper(link="log"))


def test_what_a_pairing_cannot_do_is_refused(frame):
    with pytest.raises(InputError, match="needs a gkrls learner"):
        dml_plr("y", "d", COVARIATES, data=frame, **linear(balancing="kbal", balance_on="outcome"))
    with pytest.raises(InputError, match='needs balancing="kbal"'):
        dml_plr("y", "d", COVARIATES, data=frame, balance_on="outcome")
    with pytest.raises(InputError, match="balancing must be"):
        rlearner("y", "d", COVARIATES, data=frame, **parametric(balancing="entropy"))
    with pytest.raises(InputError, match='Use outcome_model="by_arm"'):
        rlearner(
            "y", "d", COVARIATES, data=frame, balancing="kbal", balance_on="outcome", outcome_model="pooled"
        )
    with pytest.raises(InputError, match="needs all rows in memory"):
        dml_plr("y", "d", COVARIATES, data=dd.from_pandas(frame, 1), balancing="kbal")
    with pytest.raises(InputError, match='no counterpart of balancing="kbal"'):
        dml_plr("y", "d", COVARIATES, data=frame, **linear(balancing="kbal")).to_doubleml()
