"""The Anderson-Rubin set holds just the effects that a dense test, made anew at each, does not reject."""

import numpy as np
import pytest
from scipy import stats

from gkrls_causal import InputError, dml_pliv, load, stack
from tests.designs.test_instruments import BOTH, FRAME, PLAIN, late, pliv
from tests.findings import codes, finding
from tests.studies import instrumented

pytestmark = pytest.mark.filterwarnings("ignore::gkrls_causal.DataWarning", "error::RuntimeWarning")

EFFECTS = 2 + np.tan(np.linspace(-1.57, 1.57, 301))


def weakened(strength, seed, direct=0.0):
    frame = instrumented(300, seed)
    amount = frame.amount - (1 - strength) * (frame.dose + 0.7 * frame.other)
    return frame.assign(
        amount=amount, y_amount=frame.y_amount + 2 * (amount - frame.amount) + direct * frame.other
    )


def statistic(left, effects, clusters=None):
    """Wald's, with the HC0 variance, or with that of refitting without each of the `clusters`."""
    v = left.filter(like="instrument").to_numpy()
    error = left.outcome.to_numpy() - left.filter(like="treatment").to_numpy() @ np.atleast_1d(effects)
    slopes = np.linalg.lstsq(v, error)[0]
    moves = v @ np.linalg.inv(v.T @ v) * (error - v @ slopes)[:, None]
    if clusters is not None:
        kept = [clusters != g for g in np.unique(clusters)]
        moves = (np.array([np.linalg.lstsq(v[x], error[x])[0] for x in kept]) - slopes) * (
            1 - 1 / len(kept)
        ) ** 0.5
    return slopes @ np.linalg.solve(moves.T @ moves, slopes)


def holds(intervals, effects=EFFECTS):
    return [any(low <= x <= high for low, high in intervals) for x in effects]


def shape(intervals):
    return tuple(np.isfinite(intervals).ravel().tolist())


def test_sets_of_every_shape_are_exact():
    shapes = set()
    cases = [(strength, seed, z, 0) for strength in (1, 0.1, 0) for seed in range(3) for z in ("dose", BOTH)]
    for strength, seed, z, direct in [*cases, (1, 0, BOTH, 1)]:
        result = pliv(weakened(strength, seed, direct), z=z, n_folds=2, **PLAIN)
        left, size, found = result.residuals(), np.size(z), result.robust_conf_set(0.9)
        critical, ends = stats.chi2.ppf(0.9, size), [x for x in np.ravel(found) if np.isfinite(x)]
        assert [statistic(left, x) for x in ends] == pytest.approx([critical] * len(ends), rel=1e-8)
        assert holds(found, EFFECTS[::10]) == [statistic(left, x) <= critical for x in EFFECTS[::10]]
        assert result.robust_p_value(1.5) == pytest.approx(stats.chi2.sf(statistic(left, 1.5), size))
        shapes.add(shape(found))
    assert shapes >= {(), (True, True), (False, False), (False, True, True, False)}


@pytest.mark.parametrize("z", ["dose", BOTH])
def test_with_few_clusters_the_test_is_the_jackknifes_with_their_effective_number(z):
    frame = weakened(0.5, 0)
    frame["village"] //= 2
    result, size = pliv(frame, z=z, cluster="village"), np.size(z)
    [ends] = result.robust_conf_set()
    low, high = (statistic(result.residuals(), x, frame.village.to_numpy()) for x in ends)
    assert low == pytest.approx(high, rel=1e-8)
    # That of 15 equal clusters, and that of 6.
    least, most = (stats.f.ppf(0.95, size, df - size + 1) * df * size / (df - size + 1) for df in (14, 5))
    assert least < low < most


def test_more_instruments_than_clusters_can_test_leave_the_whole_line():
    frame = FRAME.assign(village=FRAME.village % 3)
    result = pliv(frame, z=[*BOTH, "z"], cluster="village", n_folds=3)
    assert result.robust_conf_set() == [(-np.inf, np.inf)]


def test_the_set_of_the_late_is_fiellers():
    result = late(**PLAIN)
    found, z = result.nuisance, FRAME.z
    weight = z / found.propensity - (1 - z) / (1 - found.propensity)
    for end in result.robust_conf_set()[0]:
        low, high = (found[f"outcome_{arm}"] - end * found[f"treatment_{arm}"] for arm in (0, 1))
        score = high - low + weight * (FRAME.y - end * FRAME.took - np.where(z, high, low))
        assert abs(score.mean()) / stats.sem(score, ddof=0) == pytest.approx(stats.norm.ppf(0.975))


@pytest.mark.parametrize("n_repeats", [3, 4])
def test_with_repeats_it_is_what_half_of_them_accept(n_repeats):
    frame = weakened(0.3, 1)
    result = pliv(frame, n_repeats=n_repeats, n_folds=2)
    own = [pliv(frame, folds=folds).robust_conf_set() for folds in result.folds.T]
    effects = np.r_[EFFECTS, *(np.ravel(x) + step for x in own for step in (-1e-6, 1e-6))]
    votes = np.sum([holds(x, effects) for x in own], axis=0)
    assert len(set(votes)) > 2
    assert holds(result.robust_conf_set(), effects) == (votes >= n_repeats / 2).tolist()


def test_with_several_treatments_it_is_the_shadow_of_the_joint_set():
    result = pliv(d=["amount", "second"], z=BOTH, **PLAIN)
    left, [ends] = result.residuals(), result.robust_conf_set(term="second")
    others = result.values[0] + result.std_error[0] * np.linspace(-4, 4, 201)
    least = [min(statistic(left, [x, end]) for x in others) for end in ends]
    assert least == pytest.approx([stats.chi2.ppf(0.95, 2)] * 2, rel=1e-3)


@pytest.mark.parametrize("options", [{}, {"cluster": ["village", "year"]}])
def test_the_set_follows_the_units_of_every_column_and_a_change_of_the_effect(options):
    frame = weakened(0.4, 2)
    moved = frame.assign(y_amount=1e12 * (frame.y_amount + 50 * frame.amount), amount=frame.amount / 1e6)
    moved = moved.assign(dose=1e9 * (moved.dose + moved.other))
    expected, found = (pliv(x, z=BOTH, **options) for x in (frame, moved))
    assert np.ravel(found.robust_conf_set()) / 1e18 - 50 == pytest.approx(
        np.ravel(expected.robust_conf_set())
    )
    assert found.first_stage().f_statistic == pytest.approx(expected.first_stage().f_statistic)


def test_treatments_whose_sum_is_an_instrument_have_a_set_all_the_same():
    frame = FRAME.assign(rest=FRAME.other - FRAME.amount, second=FRAME.second + 2 * FRAME.z)
    result = pliv(frame, ["amount", "rest", "second"], [*BOTH, "z"], X=None)
    [low, high] = (x[2] for x in result.conf_int())
    assert result.robust_p_value(result.values[2], term=2) == pytest.approx(1)
    assert result.robust_p_value(low, term=2) > 0.05 > result.robust_p_value(high + 5 * (high - low), term=2)


def test_without_noise_the_set_is_the_effect_alone():
    [ends] = pliv(FRAME.assign(y_amount=2 * FRAME.amount + FRAME.a)).robust_conf_set()
    assert ends == pytest.approx((2, 2))


def test_a_weak_term_of_a_projection_has_the_set_of_a_dense_test():
    result = pliv(frame := weakened(0.3, 0), **PLAIN)
    found, left = result.best_linear_projection(frame[["dose"]].abs() > 1), result.residuals()
    basis = np.column_stack([np.ones(len(frame)), frame.dose.abs() > 1])
    z, d, y = (left[name].to_numpy() for name in ("instrument", "treatment", "outcome"))
    slope = -basis @ np.linalg.inv(basis.T @ (basis * (z * d)[:, None]))[1]
    assert "robust_interval" in codes(found)
    for end in (x[1] for x in found.conf_int(0.3)):
        # The intercept is solved for again, given this slope.
        level = z @ (y - end * d * basis[:, 1]) / (z @ d)
        errors, instrument = y - d * (basis @ [level, end]), z * slope
        moment = instrument @ errors
        parts = instrument * (errors - instrument * moment / (instrument @ instrument))
        assert abs(moment) / np.linalg.norm(parts) == pytest.approx(stats.norm.ppf(0.65), rel=0.01)


def test_a_contrast_of_weak_groups_adds_up_their_robust_intervals(tmp_path):
    frame = weakened(0.3, 0)
    groups = pliv(frame).group_effects(frame.index % 2)
    (low, high), gap = groups.conf_int(0.75), groups.contrast(1, 0)
    assert gap.conf_int(0.5) == pytest.approx((low[1] - high[0], high[1] - low[0]))
    assert np.isfinite(gap.conf_int(0.5)).all() and np.abs(gap.conf_int(1 - gap.p_value)).min() < 0.01
    assert gap.contrast([-1]).conf_int(0.5) == pytest.approx(groups.contrast(0, 1).conf_int(0.5))
    gap.save(tmp_path / "gap")
    groups.save(tmp_path / "groups")
    assert load(tmp_path / "gap").conf_int() == gap.conf_int()
    with pytest.raises(InputError, match="before saving"):
        load(tmp_path / "groups").contrast(1, 0)


def test_weak_groups_are_compared_by_the_least_of_their_joint_statistic():
    frame = weakened(0.1, 0)
    result, upper = pliv(frame, **PLAIN), (frame.a > 0).to_numpy()
    left = frame[["y_amount", "amount", "dose"]].set_axis(["outcome", "treatment", "instrument"], axis=1)
    left -= result.nuisance[left.columns]
    least = min(statistic(left[upper], x) + statistic(left[~upper], x) for x in EFFECTS)
    found = result.group_effects(upper)
    assert finding(found, "robust_test").values["p_value"] == pytest.approx(stats.chi2.sf(least, 2), abs=0.01)
    assert "wald_test" not in codes(found) and "robust_test" in codes(result.best_linear_projection("a"))


def test_a_stack_keeps_a_weak_instruments_interval_and_adjusts_by_holms_method(tmp_path):
    frame = weakened(0.1, 0)
    weak, strong = pliv(frame), pliv(instrumented(300, 0))
    both = stack({"strong": strong, "weak": weak})
    both.save(tmp_path / "both")
    for found in (both, load(tmp_path / "both")):
        assert np.transpose(found.conf_int()) == pytest.approx(np.array([strong.conf_int(), weak.conf_int()]))
    assert finding(both.adjusted_p_values(), "adjusted_p_values").values["method"] == "holm"


def test_an_instrument_too_weak_for_a_t_test_gets_both_intervals():
    rng = np.random.default_rng(0)
    z, hidden, noise = rng.normal(size=(3, 2000))
    d = 0.15 * z + hidden
    y = 0.3 * d + hidden + 0.3 * noise
    result = dml_pliv(y, d, z)
    assert 23.1 < result.first_stage().f_statistic < 104.7 and not result.warnings
    margin = stats.t.ppf(0.975, result.df) * result.std_error
    [(low, high)] = result.robust_conf_set()
    assert low < result.estimate - margin and high < result.estimate + margin
    assert result.conf_int() == pytest.approx((low, result.estimate + margin))
    assert result.p_value == pytest.approx(result.robust_p_value())
    both = stack({"a": result, "b": dml_pliv(y + noise, d, z)})
    assert both.conf_int()[0][0] == pytest.approx(low)
    assert "widened_interval" not in codes(dml_pliv(y, d, z, vcov="sandwich"))
