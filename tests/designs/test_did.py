"""`dml_did` against DoubleML, plain differences, Welch's test and known truths."""

import pickle

import numpy as np
import pandas as pd
import pytest
from doubleml.data import DoubleMLPanelData
from doubleml.did import DoubleMLDIDBinary, DoubleMLDIDCSBinary
from scipy import stats
from sklearn.linear_model import LinearRegression, LogisticRegression

from benchmarks import panel_designs
from gkrls_causal import DataWarning, GKRLSWarning, InputError, compare, dml_did
from tests.findings import codes, finding, warns
from tests.panels import IDS, NEVER, staggered, wide

pytestmark = pytest.mark.filterwarnings("error::gkrls_causal.GKRLSWarning")

LINEAR = {"learner": LinearRegression(), "treatment_learner": LogisticRegression(tol=1e-12, max_iter=1000)}


def did(frame, X=None, **options):
    return dml_did("y", "d", X, data=frame, **IDS | options)


def by_cell(result):
    return result.group_time().tidy().set_index(["cohort", "time"])


def doubleml_cell(kind, frame, cohort, base, period, **options):
    columns = frame.assign(first=frame["first"].replace(NEVER, np.inf))
    data = DoubleMLPanelData(columns, "y", "first", "time", "unit", ["a", "b"])
    model = kind(
        data, cohort, base, period, *LINEAR.values(), n_folds=3, draw_sample_splitting=False, **options
    )
    folds = model.data_subset.unit.to_numpy() % 3
    model.set_sample_splitting([(np.flatnonzero(folds != k), np.flatnonzero(folds == k)) for k in range(3)])
    model.fit()
    return [*model.coef, *model.se]


@pytest.mark.parametrize(
    "comparison, anticipation", [("never_treated", 0), ("not_yet_treated", 0), ("not_yet_treated", 1)]
)
def test_group_time_effects_and_their_errors_are_doublemls(comparison, anticipation):
    frame = staggered({2: 40, 4: 30, NEVER: 60}, drift=0.5)
    frame = frame[(frame["first"] < NEVER) | (frame.index % 11 > 0)]
    options = {"comparison": comparison, "anticipation": anticipation, "trim": 0.01, "vcov": "sandwich"}
    found = by_cell(did(frame, ["a", "b"], folds=frame.unit % 3, **options, **LINEAR))
    for (cohort, period), row in found.iterrows():
        if anticipation and period < cohort - anticipation:
            continue  # There DoubleML compares periods that are two apart.
        base = min(cohort - anticipation, period) - 1
        expected = doubleml_cell(
            DoubleMLDIDBinary, frame, cohort, base, period, control_group=comparison,
            anticipation_periods=anticipation,
        )  # fmt: skip
        assert [row.estimate, row.std_error] == pytest.approx(expected, abs=1e-8)


@pytest.mark.filterwarnings("ignore:.*panel data")
def test_repeated_cross_sections_are_doublemls():
    frame = staggered({1: 200, 2: 200, NEVER: 300}, n_periods=3)
    frame = frame[frame.time == np.random.default_rng(1).integers(3, size=700)[frame.unit]]
    options = {"unit": None, "group": "first", "trim": 0.01, "vcov": "sandwich", "folds": frame.unit % 3}
    for (cohort, period), row in by_cell(did(frame, ["a", "b"], **options, **LINEAR)).iterrows():
        cell = cohort, min(cohort, period) - 1, period
        expected = doubleml_cell(DoubleMLDIDCSBinary, frame, *cell, control_group="not_yet_treated")
        assert [row.estimate, row.std_error] == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("base_period", ["varying", "universal"])
def test_without_covariates_each_cell_is_welchs_comparison_of_changes(base_period):
    frame = staggered()
    (y, first), found = wide(frame), by_cell(did(frame, base_period=base_period))
    assert len(found) == 8
    for (cohort, period), row in found.iterrows():
        base = cohort - 1 if base_period == "universal" else min(cohort, period) - 1
        change, later = y[period] - y[base], (first > max(base, period)) & (first != cohort)
        ours, theirs = change[first == cohort], change[later]
        assert row.estimate == pytest.approx(ours.mean() - theirs.mean())
        assert row.statistic == pytest.approx(stats.ttest_ind(ours, theirs, equal_var=False).statistic)


def test_averages_count_cells_by_their_rows_and_have_the_jackknifes_covariance():
    frame = staggered({2: 25, 3: 15, NEVER: 30})
    y, first = wide(frame)

    def averages(y, first):
        cells = [
            (
                g,
                t,
                (first == g).sum(),
                (y[t] - y[g - 1])[first == g].mean() - (y[t] - y[g - 1])[first > t].mean(),
            )
            for g in (2, 3)
            for t in range(g, 5)
        ]
        g, t, n, effect = np.array(cells).T
        return [np.average(effect[x], weights=n[x]) for x in (n > 0, t == g, t == g + 1, g == 2, g == 3)]

    result = did(frame)
    events, cohorts = result.event_study(window=(0, 1)), result.by_cohort()
    assert [result.estimate, *events.values, *cohorts.values] == pytest.approx(averages(y, first))
    without = np.array([averages(y.drop(unit), first.drop(unit)) for unit in y.index])
    jackknife = np.cov(without.T, bias=True) * (len(y) - 1)
    assert result.std_error**2 == pytest.approx(jackknife[0, 0], rel=0.08)
    assert events.covariance == pytest.approx(jackknife[1:3, 1:3], rel=0.1)
    assert cohorts.covariance == pytest.approx(jackknife[3:, 3:], rel=0.1, abs=1e-3)


def test_a_lone_treated_unit_gets_the_pooled_t_test():
    frame = staggered({1: 1, NEVER: 20}, n_periods=2)
    (y, first), result = wide(frame), did(frame)
    expected = stats.ttest_ind(*((y[1] - y[0])[first == cohort] for cohort in (1, NEVER)))
    assert (result.p_value, result.df) == pytest.approx((expected.pvalue, 19))


def test_a_lone_unit_that_was_noisy_before_adoption_gets_a_wider_interval():
    frame = staggered({10: 1, NEVER: 30}, n_periods=11).assign(y=np.random.default_rng(0).normal(size=341))
    noisy = frame.assign(y=frame.y * np.where(frame["first"] < NEVER, 4, 1))
    assert did(noisy).std_error > 2 * did(frame).std_error


def test_cohorts_of_one_cover_and_their_pretrend_test_keeps_its_size():
    covered, rejected = [], []
    for seed in range(100):
        frame = staggered({2: 1, 3: 1, 4: 2, NEVER: 25}, seed=seed)
        result = did(frame.assign(y=frame.y - 0.3 * frame.a * frame.time))
        cells = result.group_time().tidy()
        truth = np.maximum(1 + cells.time - cells.cohort, 0)
        covered.append(((cells.conf_low < truth) & (truth < cells.conf_high)).mean())
        rejected.append(result.pretrend_test().p_value < 0.05)
    assert 0.93 < np.mean(covered) < 0.98
    assert np.mean(rejected) < 0.11


@pytest.mark.parametrize("size", [2, 60])
def test_the_pretrend_test_finds_a_trend_unless_it_is_anticipation(size):
    frame = staggered({4: size, NEVER: 60}, noise=0.3)
    frame["y"] += 3 * (frame.time == frame["first"] - 1) - 0.3 * frame.a * frame.time
    assert did(frame).pretrend_test().p_value < 0.001
    early = did(frame, anticipation=1)
    assert early.pretrend_test().p_value > 0.01
    assert early.event_study(window=(-1, 0)).values == pytest.approx([3, 1], abs=0.7)


def test_a_unit_with_a_gap_before_adoption_is_compared_with_its_last_untreated_row():
    frame = staggered(noise=0.0).eval("y = unit + time ** 2 + 2 * d")
    frame = frame[(frame.unit % 3 > 0) | (frame.time != frame["first"] - 1)]
    result = did(frame)
    assert (result.estimate, result.n_obs) == pytest.approx((2, len(frame)))
    assert not by_cell(result).index.has_duplicates


def test_whole_weights_act_as_copies_of_units_and_clusters_as_one():
    frame = staggered().assign(w=lambda x: 1 + x.unit % 2)
    copies = pd.concat([frame, frame[frame.w == 2].eval("unit = unit + 1000")])
    weighted = did(frame, sample_weight="w").event_study()
    clustered = did(copies, cluster=copies.unit.to_numpy() % 1000).event_study()
    assert weighted.values == pytest.approx(clustered.values)
    assert weighted.covariance == pytest.approx(clustered.covariance)


@pytest.mark.parametrize("balancing", ["propensity", "kbal"])
def test_the_defaults_remove_nonlinear_confounding(balancing):
    frame = panel_designs.adoption(np.random.default_rng(0), 800, 2, {1: 300})
    result = did(frame, ["a", "b", "c"], balancing=balancing)
    assert abs(result.estimate - 1) < 3 * result.std_error < (did(frame).estimate - 1) / 2
    table = result.balance()
    assert table.kernel_imbalance["after"] < table.kernel_imbalance["before"] / 2
    assert table.mean_treated_before["b"] == pytest.approx(frame.b[frame.d == 1].mean())
    assert (frame.y - result.nuisance.untreated_outcome)[frame.d == 1].mean() == pytest.approx(1, abs=0.3)


def test_covariates_under_treatment_are_never_used():
    frame = staggered(drift=0.5)
    spoiled = frame.assign(a=frame.a + frame.d * frame.y / 3)
    assert did(spoiled, ["a"], **LINEAR).estimate == did(frame, ["a"], **LINEAR).estimate


@pytest.mark.filterwarnings("error")
def test_a_covariate_that_all_units_share_changes_nothing():
    frame = staggered().eval("national = sin(time)")
    assert did(frame, ["national"]).estimate == pytest.approx(did(frame).estimate)


def test_repeats_imputation_factors_and_threads_work_together():
    frame = staggered({2: 3, NEVER: 40}, n_periods=3)
    frame = frame.assign(a=frame.a.mask(frame.unit % 9 == 0), kind=np.where(frame.b > 0, "high", "low"))
    result, threaded = (did(frame, ["a", "kind"], missing="indicator", n_repeats=3, n_jobs=n) for n in (1, 2))
    assert result.estimate == threaded.estimate == result.repeats().estimate.median()
    assert result.event_study().values[-1] == pytest.approx(result.estimate)
    assert result.folds.shape == (len(frame), 3)
    assert "balanced_cells" in codes(result)
    assert compare([result, did(frame)]).tidy().n_obs.tolist() == [len(frame)] * 2


def test_rows_without_comparisons_are_reported_or_refused():
    frame = staggered({2: 20, 4: 20})
    with pytest.warns(DataWarning):
        result = did(frame)
    assert finding(result, "no_comparisons").values == {"n_rows": 40, "n_treated": 80}
    assert result.by_cohort().grid == {"cohort": [2]}
    assert result.event_study().warnings == result.warnings != ()
    with pytest.raises(InputError, match=r"no comparison units.*by time = 4"):
        did(frame, comparison="never_treated")
    with pytest.raises(InputError, match=r"no comparison units.*unit = \d+ at time = 2"):
        did(staggered({2: 20}))


@pytest.mark.parametrize("balancing", ["propensity", "kbal"])
def test_a_covariate_that_gives_the_cohort_away_is_warned_of(balancing):
    frame = staggered({1: 60, NEVER: 60}, n_periods=2).assign(tell=lambda x: x.b + 9 * (x["first"] == 1))
    with pytest.warns(GKRLSWarning):
        result = did(frame, ["tell"], balancing=balancing, learner=LinearRegression())
    assert "'tell'" in finding(result, "poor_overlap").message


def test_cross_sections_of_states_are_clustered_by_state_and_match_their_means():
    frame = staggered({1: 25, 2: 175, NEVER: 400}, n_periods=3)
    frame["state"] = (
        frame.groupby("unit")["first"].first().rank(method="first")[frame.unit].to_numpy() // 25.001
    )
    result = did(frame, unit=None, group="state")
    means = did(frame.groupby(["state", "time"], as_index=False)[["y", "d"]].mean(), unit="state")
    assert result.group_time().values == pytest.approx(means.group_time().values)
    assert result.group_time().covariance == pytest.approx(means.group_time().covariance)
    adjusted = did(frame, ["a"], unit=None, group="state", learner=LinearRegression())
    assert adjusted.estimate == pytest.approx(frame.effect[frame.d == 1].mean(), abs=0.4)


@pytest.mark.parametrize("kept", [0, 0.25])
@pytest.mark.parametrize("shrinking", [0, 2])
def test_a_change_in_the_groups_shares_is_no_effect(kept, shrinking):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"group": rng.integers(4, size=4000), "time": rng.integers(2, size=4000)})
    frame["d"] = (frame.group < 2) * frame.time
    frame["y"] = 10.0 * frame.group + 3 * frame.time + 2 * frame.d + rng.normal(size=4000) / 10
    frame = frame[(frame.group != shrinking) | (frame.time == 0) | (rng.random(4000) < kept)]
    result = dml_did("y", "d", group="group", time="time", data=frame)
    assert result.estimate == pytest.approx(2, abs=0.03)
    assert "shares_held_fixed" in codes(result)


@pytest.mark.parametrize("ids", [{}, {"unit": None, "group": "first"}])
def test_the_influence_gives_the_sandwich_error_and_the_result_pickles(ids):
    frame = staggered({2: 30, 3: 20, NEVER: 40}).sample(frac=0.9, random_state=0).eval("w = 1 + unit % 3")
    result = did(frame, ["a"], vcov="sandwich", sample_weight="w", **ids, **LINEAR)
    parts = pickle.loads(pickle.dumps(result)).influence().d / len(frame)
    totals = parts if ids else parts.groupby(frame.unit.to_numpy()).sum()
    assert np.linalg.norm(totals) == pytest.approx(result.std_error)


def test_a_small_cohort_beyond_its_comparisons_has_the_extrapolated_trend_in_its_error():
    rng = np.random.default_rng(0)
    x = np.append(np.full(6, 3.0), np.linspace(-1, 1, 60))
    unit, time = np.divmod(np.arange(132), 2)
    y = x[unit] * time + 0.05 * rng.normal(size=132)
    with warns("poor_overlap"):
        result = dml_did(y, (unit < 6) * time, x[unit, None], unit=unit, time=time, n_folds=2)
    # The nearest comparisons have a trend of 1, and the treated one of 3.
    assert result.std_error == pytest.approx(2, rel=0.1)
