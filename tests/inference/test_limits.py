"""Intervals under weak instruments, of risks and of ratios, and horizons after a curve has ended."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit
from sklearn.linear_model import LinearRegression, LogisticRegression

from gkrls_causal import InputError, compare, dml_ate, dml_pliv, dml_survival, dose_response, load
from tests.findings import codes

pytestmark = pytest.mark.filterwarnings("ignore::gkrls_causal.GKRLSWarning")

LOGITS = {"learner": LogisticRegression(), "treatment_learner": LogisticRegression()}


@pytest.mark.slow
def test_weak_instrument_interval():
    """The reported interval covers 95%, as the robust set does."""
    covered = []
    for seed in range(5000, 5200):
        z, u, e = np.random.default_rng(seed).normal(size=(3, 500))
        d = 0.06 * z + u
        row = dml_pliv(d + 0.95 * u + 0.3 * e, d, z).tidy().iloc[0]
        covered.append(row.conf_low <= 1 <= row.conf_high)
    assert np.mean(covered) > 0.9, np.mean(covered)


@pytest.mark.slow
def test_limits_of_a_rare_risk():
    """A risk's interval lies within 0 and 1."""
    r = np.random.default_rng(2)
    X = r.normal(size=(3000, 4))
    d = r.binomial(1, expit(-2 + X[:, 0]))
    y = r.binomial(1, expit(-4.5 + 0.7 * X[:, 0] - 0.7 * d))
    assert (dml_ate(y, d, X).arm_means().tidy().conf_low >= 0).all()


@pytest.mark.slow
def test_contrast_of_ratios():
    """Two risk ratios are compared by their ratio."""
    r = np.random.default_rng(0)
    arm = r.choice(["none", "a", "b"], 3000)
    y = r.binomial(1, np.select([arm == "a", arm == "b"], [0.3, 0.6], 0.4))
    ratios = dml_ate(y, arm, r.normal(size=3000), control="none").risk_ratio()
    assert ratios.contrast("a vs none", "b vs none").estimate == pytest.approx(0.5, abs=0.07)


def test_horizon_after_an_arm_has_all_died():
    """Nobody is censored, so the restricted means are 5.5 and 9."""
    times, d = np.r_[np.tile(np.arange(1, 11), 4), np.tile(np.arange(2, 21, 2), 4)], np.repeat([0, 1], 40)
    assert dml_survival(times, np.ones(80), d, horizon=12).estimate == pytest.approx(3.5)


def reloaded(result, folder):
    result.save(folder / "result.gkrls")
    return load(folder / "result.gkrls")


def instrumented(strength):
    """Each row has a twin with the opposite instrument, so the first stage is exactly `strength`."""
    z, u, e = np.tile(np.random.default_rng(0).normal(size=(3, 200)), 2)
    z[200:] *= -1
    d = strength * z + u
    return d + u + e, d, z


@pytest.mark.parametrize("strength", [0.02, 0.2])
def test_a_weak_instrument_gets_the_robust_set_wherever_its_interval_is_shown(strength, tmp_path):
    result = dml_pliv(*instrumented(strength))
    ends = np.ravel(result.robust_conf_set(0.9))[[0, -1]]
    assert np.isfinite(ends).all() == (strength > 0.1) and "robust_interval" in codes(result, "caveat")
    for each in (result, reloaded(result, tmp_path)):
        assert_allclose(each.conf_int(0.9), ends)
        assert each.p_value == result.robust_p_value()
        assert_allclose(compare({"iv": each}, level=0.9).tidy()[["conf_low", "conf_high"]].iloc[0], ends)
        assert_allclose(each.simultaneous_conf_int(0.9), ends)
    assert ("inf" in str(result.summary().to_latex())) == (strength < 0.1)
    assert np.isfinite(result.plot().get_xlim()).all()


def test_a_strong_instrument_keeps_the_usual_interval():
    result = dml_pliv(*instrumented(1.0))
    assert_allclose(result.conf_int(), stats.norm.interval(0.95, result.estimate, result.std_error))


def test_weak_instruments_that_disagree_still_get_an_interval():
    y, d, z = instrumented(0.15)
    other = np.random.default_rng(1).normal(size=400)
    result = dml_pliv(y + 9 * other, d, np.column_stack([z, other]))
    assert result.robust_conf_set(0.5) == []
    assert_allclose(result.conf_int(0.5), result.contrast(0).conf_int(0.5))


def test_a_group_with_a_weak_instrument_gets_its_own_robust_set():
    east = np.arange(400) % 2
    y, d, z = instrumented(np.where(east, 0.25, 2.0))
    result = dml_pliv(y, d, z, east, learner=LinearRegression())
    groups = result.group_effects(east)
    low, high = groups.conf_int()
    assert_allclose([low[1], high[1]], result.effect(subset=east == 1).robust_conf_set()[0], rtol=0.01)
    assert_allclose([low[0], high[0]], groups.contrast(0).conf_int())


def test_risks_stay_within_their_range_at_any_level_and_after_loading(tmp_path):
    x, d = np.random.default_rng(0).normal(size=400), np.arange(400) % 2
    y = np.where(np.arange(400) < 4, 1 - d, d)
    curve = dose_response(1 * (x > 0), x, np.cos(np.arange(400)), learner=LinearRegression())
    for result in (dml_ate(y, d, x, **LOGITS).arm_means(), curve):
        saved = reloaded(result, tmp_path)
        for ends in (result.conf_int(0.999), result.simultaneous_conf_int()):
            assert (np.min(ends), np.max(ends)) == (0, 1)
        assert_allclose(saved.conf_int(0.999), result.conf_int(0.999))
        assert_allclose(saved.simultaneous_conf_int(), result.simultaneous_conf_int())


def test_a_ratio_of_ratios_is_the_ratio_against_the_other_arm(tmp_path):
    rng = np.random.default_rng(0)
    arm, x = rng.choice(["none", "a", "b"], 600), rng.normal(size=600)
    y = rng.binomial(1, np.where(arm == "a", 0.3, 0.5))
    folds = np.arange(600) % 3
    ratios, expected = (
        dml_ate(y, arm, x, control=c, folds=folds, **LOGITS).risk_ratio() for c in ("none", "b")
    )
    for each in (ratios, reloaded(ratios, tmp_path)):
        found = each.contrast("a vs none", "b vs none")
        assert found.terms == ("(a vs none) / (b vs none)",)
        assert_allclose(
            found.tidy().iloc[0, 1:].astype(float), expected.tidy().iloc[0, 1:].astype(float), 1e-6
        )


def test_a_late_horizon_needs_the_curve_to_have_reached_zero():
    times, d = np.tile(np.arange(1.0, 21), 2), np.repeat([0, 1], 20)
    with pytest.raises(InputError, match="no row with d = 1 was followed beyond 20"):
        dml_survival(times, np.arange(40) < 39, d, horizon=25)
    with pytest.raises(InputError, match="no row survives"):
        dml_survival(times, np.ones(40), d, horizon=25, target="probability")
    lone = dml_survival(times, (times < 5) | (times == 20), d, horizon=25)
    assert "thin_follow_up" in codes(lone, "warning")
