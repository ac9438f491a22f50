"""Intervals where weights that were not paired cannot make an arm like the target."""

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist
from scipy.special import expit
from sklearn.linear_model import LinearRegression, LogisticRegression

from gkrls_causal import dml_ate, gkrls, kbal_panel, kbal_weights
from gkrls_causal.kernels.bandwidth import maxvar_bandwidth
from tests.findings import codes

pytestmark = pytest.mark.filterwarnings("ignore::gkrls_causal.GKRLSWarning")

LINES = {"learner": LinearRegression(), "n_folds": 2}
INVERSE = LINES | {"treatment_learner": LogisticRegression(C=100)}


def study(strength=8.0, n=300):
    """Only rows of low `a` are treated, so nothing shows the bend in the treated outcome above 0."""
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=(2, n))
    d = rng.binomial(1, expit(-strength * (a + 0.5)))
    effect = 1 + 1.5 * a.clip(0)
    y = a + b + d * effect + rng.normal(size=n)
    return pd.DataFrame({"a": a, "b": b, "d": d, "y": y, "effect": effect, "site": np.arange(n) % 25})


def ate(frame, **options):
    return dml_ate("y", "d", ["a", "b"], data=frame, **options)


def covers(result, truth):
    low, high = np.ravel(result.conf_int())
    return low < truth < high


def test_the_allowance_of_inverse_propensities_is_the_dense_formula():
    frame = study()
    result, plain = ate(frame, **INVERSE), ate(frame, vcov="sandwich", **INVERSE)
    x, found = frame[["a", "b"]].to_numpy(), result.nuisance
    x = x / x.std(axis=0, ddof=1)
    kernel = np.exp(-cdist(x, x, "sqeuclidean") / maxvar_bandwidth(x))
    arms, means = np.eye(2)[frame.d], found[["outcome_control", "outcome_treated"]].to_numpy()
    weights = arms / np.column_stack([1 - found.propensity, found.propensity])
    weights /= weights.sum(axis=0)
    gaps, spread = weights - 1 / 300, 1 - kernel.mean()
    after, before = (np.sqrt(np.diag(g.T @ kernel @ g)).sum() for g in (gaps, arms / arms.sum(0) - 1 / 300))
    excess = after**2 - spread * np.linalg.norm(gaps, axis=0).sum() ** 2
    noise = np.mean(np.sum(weights * (frame[["y"]].to_numpy() - means) ** 2, axis=0))
    expected = excess * (noise / spread + (np.ptp(np.sum(gaps * means, axis=0)) / max(before, after)) ** 2)
    [share] = [x.values["share"] for x in result.findings if x.code == "imbalance"]
    assert share * result.std_error**2 == pytest.approx(expected, rel=1e-4)
    assert result.estimate == plain.estimate
    assert "imbalance" not in codes(plain)


def test_only_the_rows_without_a_match_widen_an_interval():
    frame = study()
    result = ate(frame, **INVERSE)
    assert "imbalance" not in codes(ate(study(0.5), **INVERSE))
    assert "imbalance" not in codes(result.effect(estimand="overlap"))
    assert "imbalance" not in codes(result.effect(subset=frame.a.between(-0.8, -0.2)))
    assert covers(result.effect(subset=frame.a > -0.8), frame.effect[frame.a > -0.8].mean())
    assert result.effect(estimand="atc").std_error == pytest.approx(
        ate(frame, estimand="atc", **INVERSE).std_error
    )


def test_partitions_give_the_same_allowance():
    frame, options = study(), {"learner": gkrls("a + b"), "n_folds": 2}
    with dask.config.set(scheduler="synchronous"):
        remote = ate(dd.from_pandas(frame, npartitions=2), **options)
    assert "imbalance" in codes(remote)
    assert remote.std_error == pytest.approx(ate(frame, **options).std_error, rel=1e-4)


@pytest.mark.parametrize("X", [["a", "b"], ["a", "b", "site"]])
def test_balancing_allows_for_an_absent_arm_beside_a_learner_or_a_factor(X):
    frame = study().astype({"site": "category"})
    weights = kbal_weights(X, "d", data=frame, estimand="ate")
    result = weights.effect("y", **LINES)
    assert covers(result, frame.effect.mean())
    assert result.std_error > 1.5 * weights.effect("y", vcov="sandwich", **LINES).std_error


def test_a_wild_covariate_too_near_to_collapse_the_kernel_does_not_move_a_panels_estimate():
    units = study(-0.5, 500).assign(unit=np.arange(500))
    panel = pd.concat([units.assign(time=0, d=0, y=0.0), units.assign(time=1)], ignore_index=True)
    wild = panel.assign(a=panel.a.mask(panel.unit.isin(units.index[units.d == 1][:2]), 63))
    clean, found = (kbal_panel("y", "d", ["a", "b"], unit="unit", time="time", data=x) for x in (panel, wild))
    assert found.estimate == pytest.approx(clean.estimate, abs=clean.std_error / 2)


def test_an_interval_allows_for_the_kind_of_row_that_never_responded():
    frame = study(0.0, 1000)
    gaps = frame.assign(y=frame.y.where(frame.a < 0))
    options = LINES | {
        "propensity": 0.5,
        "missing_outcome": "adjust",
        "response_learner": LogisticRegression(),
    }
    assert not covers(ate(gaps, vcov="sandwich", **options), frame.effect.mean())
    result = ate(gaps, **options)
    assert covers(result, frame.effect.mean())
    assert "imbalance" not in codes(result.effect(subset=frame.a < -0.3))
