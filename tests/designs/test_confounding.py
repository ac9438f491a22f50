"""The default estimators under strong confounding and weak overlap, on designs with known effects."""

import causaldata
import numpy as np
import pytest
from scipy.special import expit

from gkrls_causal import InputError, dml_ate, dml_plr

pytestmark = pytest.mark.filterwarnings("ignore::gkrls_causal.GKRLSWarning")


def triage(seed, n=2500):
    """Treatment follows a score, and the outcome bends along that same score."""
    r = np.random.default_rng(seed)
    X = r.normal(size=(n, 30))
    score = X[:, 0] + X[:, 1] + 0.5 * (X[:, 2] > 0)
    d = r.binomial(1, expit(3 * score - 0.5))
    effect = 2 * (X[:, 3] > 0) - 2 * (X[:, 4] > 0.5)
    prognosis = 2 * score * np.exp(-(score**2) / 2) + X[:, 1]
    return X, d, prognosis + d * effect + 0.8 * r.normal(size=n), effect


def unlike_controls(seed, n=2500):
    """Few are treated, nearly all of them poor. Their outcome is flat in income, and the others' is not."""
    r = np.random.default_rng(seed)
    X = np.c_[r.gamma(3, 6, n), r.normal(size=(n, 5))]
    d = r.binomial(1, expit(2 - 0.55 * X[:, 0]))
    effect = 3 - 0.8 * X[:, 0]
    return X, d, 2 + 0.85 * X[:, 0] + X[:, 1] + d * effect + 8 * r.normal(size=n), effect


def covers(result, truth):
    low, high = result.conf_int()
    return low <= truth <= high


@pytest.mark.slow
def test_treatment_follows_the_prognosis():
    """Inverse propensities leave the ATT a bias of 0.5, which is three standard errors."""
    runs = [
        (dml_ate(y, d, X, estimand="att"), effect[d == 1].mean()) for X, d, y, effect in map(triage, range(8))
    ]
    assert abs(np.mean([result.estimate - truth for result, truth in runs])) < 0.2
    assert sum(covers(*run) for run in runs) >= 6


@pytest.mark.slow
def test_interval_allows_for_extrapolation():
    """The ATE is mostly extrapolated. Inverse propensities miss it by 6.7, with a standard error of 0.8."""
    runs = [(dml_ate(y, d, X), effect.mean()) for X, d, y, effect in map(unlike_controls, range(6))]
    assert sum(covers(*run) for run in runs) >= 5


@pytest.mark.slow
def test_no_row_carries_a_study_with_good_overlap():
    """True propensities lie in [0.18, 0.82], though fitted ones reach 0.001 in the tails."""
    errors = []
    for seed in range(10):
        r = np.random.default_rng(seed)
        X = r.normal(size=(5000, 4))
        d = r.binomial(1, expit(1.5 * np.cos(2 * X[:, 1])))
        errors.append(dml_ate(d + 2 * np.cos(2 * X[:, 1]) + r.normal(size=5000), d, X).std_error)
    assert max(errors) < 0.038, errors


def test_sharp_discontinuity_is_refused():
    """A threshold in X decides the treatment."""
    frame = causaldata.gov_transfers.load_pandas().data
    for call in (dml_plr, dml_ate):
        with pytest.raises(InputError, match="Income_Centered"):
            call("Support", "Participation", ["Income_Centered"], data=frame)


@pytest.mark.slow
def test_shared_tuning_does_not_learn_held_out_clusters():
    """The treatment is pure noise by cluster, so held-out predictions can explain none of it."""
    errors = []
    for seed in range(8):
        r, c = np.random.default_rng(seed), np.arange(400) // 10
        X, d = r.normal(size=(40, 20))[c], r.normal(size=40)[c]
        result = dml_plr(r.normal(size=40)[c] + r.normal(size=400), d, X, cluster=c)
        errors.append(np.mean((d - result.nuisance["treatment"]) ** 2) / d.var())
    assert np.mean(errors) > 0.98, np.mean(errors)
