"""`kbal_panel` against its own weights, plain differences and known truths."""

import warnings

import numpy as np
import pytest
from scipy.special import expit
from sklearn.linear_model import LinearRegression

from benchmarks.panel_designs import COVARIATES, trajectories, with_gaps
from gkrls_causal import InputError, OverlapWarning, dml_did, kbal_panel, stack
from tests.findings import codes, finding
from tests.panels import IDS, NEVER, staggered, wide

pytestmark = pytest.mark.filterwarnings("error::gkrls_causal.GKRLSWarning")


def fit(frame, X=None, **options):
    return kbal_panel("y", "d", X, data=frame, **IDS | options)


@pytest.mark.parametrize("demean", [True, False])
def test_the_weights_give_the_paths_the_event_study_and_the_estimate(demean):
    frame = staggered({3: 12, 4: 8, NEVER: 80}, n_periods=6)
    (y, first), result = wide(frame), fit(frame, ["a"], demean=demean, adjust=False)
    weights, paths, gaps = result.cohort_weights(), result.paths().set_index(["cohort", "time"]), {}
    assert (weights >= 0).all().all() and weights.sum().tolist() == pytest.approx([1, 1])
    for cohort in (3, 4):
        own = y.sub(y.iloc[:, :cohort].mean(axis=1) * demean, axis=0)
        gaps[cohort] = own[first == cohort].mean() - weights[cohort] @ own[first == NEVER]
        assert (paths.treated - paths.weighted)[cohort].tolist() == pytest.approx(gaps[cohort].tolist())
    assert result.estimate == pytest.approx((12 * gaps[3][3:].sum() + 8 * gaps[4][4:].sum()) / 52)
    assert result.event_study(window=(0, 0)).estimate == pytest.approx(0.6 * gaps[3][3] + 0.4 * gaps[4][4])
    assert result.weights.tolist() == pytest.approx((weights @ [36 / 52, 16 / 52]).tolist())
    table, a = result.balance(cohort=4), frame.groupby("unit").a.first()
    assert table.mean_control["a"] == pytest.approx(weights[4] @ a[first == NEVER])
    assert (len(table), len(result.balance())) == (5, 4)


def test_with_nothing_to_balance_it_is_the_plain_difference_of_differences():
    frame = staggered({1: 20, NEVER: 30}, n_periods=2)
    result, expected = fit(frame), dml_did("y", "d", data=frame, **IDS)
    assert result.estimate == pytest.approx(expected.estimate)
    assert result.std_error == pytest.approx(expected.std_error, rel=0.02)


@pytest.mark.parametrize("share", [0, 0.1])
def test_it_finds_an_effect_where_trends_are_not_parallel_even_with_gaps(share):
    rng = np.random.default_rng(0)
    frame = with_gaps(rng, trajectories(rng, 400, 10, {7: 100}), share)
    frame = frame.assign(y=frame.y - frame.effect + frame.d)
    result, plain = fit(frame, COVARIATES), dml_did("y", "d", data=frame, **IDS)
    assert abs(result.estimate - 1) < 2.5 * result.std_error < abs(plain.estimate - 1)
    assert result.nuisance.untreated_outcome[frame.d.to_numpy() == 1].mean() == pytest.approx(
        frame.y[frame.d == 1].mean() - result.estimate
    )


def test_one_treated_unit_takes_its_error_from_placebos():
    frame = staggered({6: 1, NEVER: 30}, n_periods=9)
    result = fit(frame)
    placebos = result.placebos()
    assert len(placebos) == 30 and result.df == pytest.approx(29, abs=4)
    assert result.std_error == pytest.approx(placebos.estimate.std(), rel=0.25)
    n_larger = (placebos.estimate.abs() >= abs(result.estimate)).sum()
    assert finding(result, "placebo_rank").values == {"n_placebos": 30, "n_larger": n_larger}
    with pytest.raises(InputError, match="too few units"):
        stack({"a": result, "b": result})


def test_a_cohort_that_nobody_resembles_is_warned_of():
    frame = staggered({4: 30, NEVER: 60}, n_periods=6, noise=0.1)
    frame["y"] += 1.5 * frame.time * (frame["first"] == 4)
    with pytest.warns(OverlapWarning):
        result = fit(frame)
    assert codes(result, "warning") == ["remaining_bias"]


def test_it_needs_units_that_are_never_treated():
    with pytest.raises(InputError, match=r"no comparison units that are never treated.*time = 3"):
        fit(staggered({2: 10, 3: 10}))


def test_a_covariate_that_only_the_treated_have_is_warned_of():
    frame = staggered({3: 12, NEVER: 80}, n_periods=6)
    with pytest.warns(OverlapWarning, match="outside the range of 'south'"):
        fit(frame.assign(south=(frame["first"] == 3) * 1.0), ["south"])


def test_the_influence_gives_the_sandwich_error():
    def error(result):
        return np.linalg.norm(result.influence().d.groupby(frame.unit.to_numpy()).sum()) / len(frame)

    frame = staggered({1: 20, NEVER: 30}, n_periods=2)
    (y, first), result = wide(frame), fit(frame)
    changes = (y[1] - y[0]).groupby(first)
    # The comparisons' residuals are scaled to noise, so theirs is the unbiased variance.
    variances = changes.var(ddof=0)[1] / 20 + changes.var()[NEVER] / 30
    assert error(result) == pytest.approx(np.sqrt(variances))
    frame = staggered({3: 100, 4: 80, NEVER: 200}, n_periods=6)
    result = fit(frame, ["a"])
    assert error(result) == pytest.approx(result.std_error, rel=0.02)
    same = stack({"one": result, "other": fit(frame.eval("y = 2 * y"), ["a"])})
    assert same.covariance[0, 1] == pytest.approx(2 * result.std_error**2)


def test_the_outcome_model_removes_what_weights_cannot_reach():
    frame = staggered({3: 30, NEVER: 60}, n_periods=5, noise=0.01).eval("a = a + 3 * (first == 3)")
    frame["y"] = frame.a * (frame.time >= 3) + 2 * frame.d
    with pytest.warns(OverlapWarning):
        paired, plain = (fit(frame, ["a"], kernel="linear", adjust=x) for x in (True, False))
    assert paired.estimate == pytest.approx(2, abs=1e-4) and plain.estimate > 3


@pytest.mark.parametrize("seed", range(3))
def test_a_long_tail_in_a_covariate_leaves_the_rest_of_it_balanced(seed):
    r = np.random.default_rng(seed)
    u, p, x = np.repeat(np.arange(400), 6), np.tile(np.arange(6), 400), r.normal(size=400)
    d = r.binomial(1, expit(x))[u] * (p >= 3)
    y = d + x[u] * (p >= 3) + r.normal(size=2400)
    with warnings.catch_warnings(action="ignore"):
        result = kbal_panel(y, d, np.exp(3 * x)[u], unit=u, time=p)
    assert abs(result.estimate - 1) < 3 * result.std_error < 0.6


@pytest.mark.parametrize("call", [kbal_panel, dml_did])
def test_a_unit_counts_once_in_the_effective_sample_size(call):
    frame = staggered({2: 6, 4: 6, NEVER: 20}, n_periods=6)
    options = {"comparison": "never_treated", "learner": LinearRegression()} if call is dml_did else {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", OverlapWarning)
        ess = call("y", "d", ["a"], data=frame, **IDS, **options).balance().ess
    # The treated count by their rows under treatment: six units have 4, and six have 2.
    assert ess.before.tolist() == pytest.approx([20, 36**2 / (6 * 16 + 6 * 4)])
    assert ess.after["comparison"] <= 20
