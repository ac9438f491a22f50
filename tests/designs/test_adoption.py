"""Dates of adoption, gaps, groups and noiseless outcomes in the designs of staggered adoption."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from gkrls_causal import InputError, dml_did, dml_panel, kbal_panel
from tests.findings import codes, finding
from tests.panels import IDS, NEVER, staggered

pytestmark = pytest.mark.filterwarnings("error::gkrls_causal.GKRLSWarning")
both = pytest.mark.parametrize("call", [dml_did, kbal_panel])


def grid(units, periods):
    return np.divmod(np.arange(units * periods), periods)


def test_school_year_labels():
    rng = np.random.default_rng(4)
    times = pd.Index([f"{year}-{(year + 1) % 100:02d}" for year in range(2004, 2012)])
    unit, k = grid(150, len(times))
    first = rng.choice([3, 5, 99], 150)[unit]
    y = np.where(k >= first, 1 + k - first, 0) + 0.3 * rng.normal(size=len(k))
    found = dml_did(y, k >= first, unit=unit, time=times[k]).event_study().tidy().event_time.tolist()
    assert found == list(range(-4, 5))


@both
@pytest.mark.parametrize(
    "labels",
    [
        [1909, 1910, 1911, 1912, 2001, 2002, 2003, 2004],
        list(np.round(2010 + np.arange(8) / 12, 2)),
        [43831, 43862, 43891, 43922, 43952, 43983, 44013, 44044],
    ],
)
def test_consecutive_periods_however_they_are_coded(call, labels):
    r = np.random.default_rng(0)
    u, p = grid(300, 8)
    d = p >= np.array([2, 3, 5, 99])[u % 4]
    times = call(d + r.normal(size=2400), d, unit=u, time=np.array(labels)[p]).event_study().tidy().event_time
    assert times[times >= 0].tolist() == [0, 1, 2, 3, 4, 5]


@pytest.mark.parametrize("call", [dml_did, pytest.param(kbal_panel, marks=pytest.mark.slow)])
def test_adoption_in_a_period_that_is_absent(call):
    warnings.filterwarnings("ignore", ".*treated from the start")
    r = np.random.default_rng(0)
    u, p = grid(900, 12)
    start = np.array([4, 7, 99])[u % 3]
    t = pd.DataFrame({"u": u, "p": p, "d": p >= start, "start": start})
    t["effect"] = np.where(t.d, 1 + p - start, 0)
    t["y"] = t.effect + r.normal(size=900)[u] + 0.1 * r.normal(size=len(t))
    t = t[r.random(len(t)) > 0.25]
    for options in ({}, {"adoption": "start"}):
        result = call("y", "d", unit="u", time="p", data=t, **options)
        assert np.allclose(result.event_study(window=(0, 3)).values, [1, 2, 3, 4], atol=0.05)
        assert result.by_cohort().grid == {"cohort": [4, 7]}
        assert result.estimate == pytest.approx(t.effect[t.d].mean(), abs=0.05)
        assert ("undated_adoption" in codes(result)) == (not options)


@both
def test_anticipation_starts_from_the_earliest_date_that_a_gap_allows(call):
    frame = staggered({4: 30, NEVER: 30}, n_periods=7).eval("y = unit + time + 2 * d + (time == first - 1)")
    frame = frame[(frame["first"] == NEVER) | (frame.time != 4)]
    result = call("y", "d", data=frame, anticipation=1, **IDS)
    assert result.estimate == pytest.approx(2)
    assert finding(result, "undated_adoption").values == {"n_units": 30}
    with pytest.raises(InputError, match="adoption="):
        result.event_study()


@both
@pytest.mark.parametrize("never", [np.nan, np.inf, 0, 2050])
@pytest.mark.parametrize("early", [0, 0.5])
def test_dates_of_adoption_give_what_the_treatment_gives(call, never, early):
    frame = staggered({2: 12, 3: 8, NEVER: 30}).eval("time = time + 2000")
    frame["date"] = np.where(frame["first"] == NEVER, never, frame["first"] + 2000 - early)
    expected = call("y", "d", data=frame, **IDS).group_time()
    for d in ("d", None):
        found = call("y", d, adoption="date", data=frame, **IDS).group_time()
        assert found.grid == expected.grid
        assert np.array_equal(found.values, expected.values)


@both
@pytest.mark.parametrize(
    "d, dates, message",
    [
        ("d", lambda x: x["first"] + 1, "disagree in 20 rows"),
        (None, lambda x: x["first"].where(x.d == 1), "adoption varies among the rows with unit"),
        (None, lambda x: x["first"].replace(NEVER, 0), "could be a date or could mean never"),
        (None, lambda x: x["first"] + 2000, "must be on that scale"),
        (None, lambda x: x["first"].astype(str), "cannot be placed among the periods"),
        (None, lambda x: pd.to_datetime(x["first"], unit="D"), "cannot be placed among the periods"),
        (None, lambda x: None, "d is None"),
    ],
)
def test_doubtful_dates_are_refused(call, d, dates, message):
    frame = staggered({2: 12, 3: 8, NEVER: 30})
    with pytest.raises(InputError, match=message):
        call("y", d, adoption=dates(frame), data=frame, **IDS)


def test_dates_in_single_precision_are_their_periods():
    frame = staggered().assign(time=lambda x: np.float32(2000 + x.time / 10))
    result = dml_did("y", adoption=np.float32(2000 + frame["first"] / 10), data=frame, **IDS)
    assert result.by_cohort().grid == {"cohort": [2000.2, 2000.3]}


@pytest.mark.parametrize("call", [dml_did, kbal_panel, dml_panel])
def test_zero_weights_are_absent_from_a_panel(call):
    r = np.random.default_rng(0)
    u, p = grid(200, 6)
    kept = ~((u < 10) & (p == 5)) & (p != 1)
    t = pd.DataFrame({"u": u, "p": p, "d": (u < 80) & (p >= 3) & kept, "y": r.normal(size=1200)})
    weighted = call("y", "d", unit="u", time="p", data=t, sample_weight=kept * 1.0)
    subset = call("y", "d", unit="u", time="p", data=t[kept])
    assert (weighted.estimate, weighted.std_error) == pytest.approx((subset.estimate, subset.std_error))
    if call is not dml_panel:
        assert weighted.event_study().grid == subset.event_study().grid


@pytest.mark.parametrize("starts, rank", [([5, 7], 4), ([3, 5, 7], 6), ([5, 7, 99], 10)])
def test_pretrend_test_counts_its_rank(starts, rank):
    warnings.filterwarnings("ignore", ".*fewer than two untreated")
    r = np.random.default_rng(0)
    u, p = grid(600, 8)
    first = r.choice(starts, 600)
    y = r.normal(size=4800)
    assert dml_did(y, p >= first[u], unit=u, time=p).pretrend_test().n_terms == rank
    if len(starts) == 2:
        # It is then the comparison of two samples of changes.
        one, other = (np.diff(y.reshape(600, 8)[first == x, :5]) for x in starts)
        gap = one.mean(axis=0) - other.mean(axis=0)
        wald = gap @ np.linalg.solve(sum(np.cov(x.T, bias=True) / len(x) for x in (one, other)), gap)
        found = dml_did(y, p >= first[u], unit=u, time=p, vcov="sandwich").pretrend_test()
        assert found.p_value == pytest.approx(stats.chi2.sf(wald, 4))


@pytest.mark.parametrize("sizes", [{3: 60, 4: 40, NEVER: 80}, {3: 1, 4: 2, NEVER: 20}])
@pytest.mark.parametrize("options", [{}, {"X": ["a"]}, {"vcov": "sandwich"}, {"unit": None, "group": "unit"}])
def test_without_noise_only_a_real_trend_is_found(sizes, options):
    if "vcov" in options:
        warnings.filterwarnings("ignore", ".*of the estimate's variance")
    frame = staggered(sizes).eval("y = 100 * b + 0.1 * time ** 2 + effect")
    result = dml_did("y", "d", data=frame, **IDS | options)
    assert result.pretrend_test().p_value > 0.99
    assert (result.event_study(window=(-9, -1)).tidy().p_value > 0.9).all()
    drifting = frame.eval("y = y + 0.001 * time * (first < 99)")
    assert (
        dml_did("y", "d", data=drifting, comparison="never_treated", **IDS | options).pretrend_test().p_value
        < 0.05
    )


@pytest.mark.slow
@pytest.mark.parametrize("n_treated", [4, 7])
def test_did_with_eight_groups(n_treated):
    covered = []
    for seed in range(80):
        r = np.random.default_rng(seed)
        g, p = np.repeat(np.arange(8), 200), np.tile(np.repeat([0, 1], 100), 8)
        t = pd.DataFrame({"g": g, "p": p, "d": ((g < n_treated) & (p == 1)) * 1})
        t["y"] = t.d + 0.3 * r.normal(size=(8, 2))[g, p] + r.normal(size=1600)
        row = dml_did("y", "d", group="g", time="p", data=t).tidy().iloc[0]
        covered.append(row.conf_low <= 1 <= row.conf_high)
    assert np.mean(covered) > 0.87, np.mean(covered)


@pytest.mark.parametrize("vcov", ["auto", "sandwich"])
@pytest.mark.parametrize("low, high", [(20, 200), (95, 105)])
def test_group_levels_cancel_from_the_standard_error(vcov, low, high):
    r = np.random.default_rng(0)
    g, p = np.divmod(np.repeat(np.arange(80), r.integers(low, high, 80)), 2)
    d = (g < 20) * p
    y = d + r.normal(size=len(g))
    plain, shifted = (dml_did(x, d, group=g, time=p, vcov=vcov) for x in (y, y + 10 * r.normal(size=40)[g]))
    assert (shifted.estimate, shifted.std_error) == pytest.approx((plain.estimate, plain.std_error))


def test_cross_sections_of_a_binary_outcome_are_the_weighted_panel_of_their_means():
    r = np.random.default_rng(0)
    g, p = np.divmod(np.repeat(np.arange(80), r.integers(20, 200, 80)), 2)
    rows = pd.DataFrame({"g": g, "p": p, "d": (g < 20) * p, "y": r.binomial(1, r.uniform(0.05, 0.95, 40)[g])})
    means = rows.groupby(["g", "p"], as_index=False).agg(y=("y", "mean"), d=("d", "max"), n=("y", "size"))
    found = dml_did("y", "d", group="g", time="p", data=rows)
    expected = dml_did("y", "d", unit="g", time="p", data=means, sample_weight="n")
    assert (found.estimate, found.std_error) == pytest.approx((expected.estimate, expected.std_error))


def test_two_groups_get_the_variance_of_a_random_walk_in_their_gap():
    rng = np.random.default_rng(0)
    group, time = np.divmod(np.repeat(np.arange(16), 50), 8)
    d = group * (time >= 6)
    y = d + rng.normal(size=(2, 8)).cumsum(axis=1)[group, time] + rng.normal(size=800) / 1000
    steps = np.diff(np.diff(y.reshape(2, 8, 50).mean(axis=2), axis=0))[0, :5]
    result = dml_did(y, d, group=group, time=time)
    # The mean of two periods has the first step in full, and half of the second. Their shares add a little.
    assert (result.std_error**2, result.df) == pytest.approx((1.25 * np.mean(steps**2), 5), rel=0.01)
    late = time >= 5
    assert "groups_not_clustered" in codes(dml_did(y[late], d[late], group=group[late], time=time[late]))
