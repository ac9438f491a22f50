"""What follows a panel's fit, against R's did, HonestDiD, separate fits and counts by hand."""

import json
import pickle
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from sklearn.linear_model import LinearRegression

from gkrls_causal import DataWarning, InputError, SizeError, compare, dml_did, dml_panel, kbal_panel, load
from gkrls_causal.designs.staggered import large
from tests.findings import codes, finding
from tests.panels import IDS, NEVER, staggered

pytestmark = pytest.mark.filterwarnings("error::gkrls_causal.GKRLSWarning")

REFERENCE = Path(__file__).parents[1] / "reference"
PANEL = pd.read_csv(REFERENCE / "event_study.csv")
R, HONEST = (json.loads((REFERENCE / f"{x}.json").read_text()) for x in ("event_study", "honest_did"))
STUDIES = {
    "staggered": "time > 0",
    "one_cohort": "first != 5 & time <= 6",
    "one_period": "first != 5 & time <= 4",
}


def did(frame, X=None, call=dml_did, **options):
    return call("y", "d", X, data=frame, **IDS | options)


def both(found):
    return np.column_stack([found.values, found.std_error])


def test_groups_and_binned_ends_are_those_of_r():
    result = did(PANEL, vcov="sandwich")
    assert both(result.group_effects(PANEL.kind)) == pytest.approx(
        np.array([*R["groups"].values()]), abs=1e-9
    )
    binned = result.event_study(window=(-2, 1), bin_ends=True)
    assert both(binned)[[0, -1]] == pytest.approx(np.array([*R["bins"].values()]), abs=1e-9)
    assert both(binned)[1:-1] == pytest.approx(both(result.event_study(window=(-1, 0))))
    assert finding(binned, "treated_counts").values["counts"] == [PANEL[PANEL.d == 1].unit.nunique()] * 4


@pytest.mark.parametrize("call", [dml_did, kbal_panel])
def test_a_bin_from_adoption_on_is_the_estimate_and_takes_in_nothing_earlier(call):
    result = did(PANEL, call=call)
    assert both(result.event_study(window=(0, 0), bin_ends=True)) == pytest.approx(both(result))


@pytest.mark.parametrize("case", HONEST, ids=lambda x: f"{x['study']}-{x['multiple']}")
def test_trend_sensitivity_is_honestdids(case):
    """Within a step of its grid, plus 1% of the interval, since it simulates a critical value."""
    result = did(PANEL.query(STUDIES[case["study"]]), vcov="sandwich", base_period="universal")
    assert result.event_study().covariance == pytest.approx(
        np.array(R[case["study"]]["covariance"]), abs=1e-9
    )
    time = case["weights"].index(1) if 1 in case["weights"] else None
    row = result.trend_sensitivity(case["multiple"], event_time=time).tidy().iloc[0]
    tolerance = case["step"] + 0.01 * (case["high"] - case["low"])
    assert [row.conf_low, row.conf_high] == pytest.approx([case["low"], case["high"]], abs=tolerance)


@pytest.mark.parametrize("sizes", [{3: 30, 4: 20, NEVER: 40}, {3: 1, 4: 2, NEVER: 30}])
def test_parallel_trends_give_the_usual_interval_and_the_breakdown_value_reaches_zero(sizes):
    result = did(staggered(sizes, noise=0.3).eval("y = y - 0.3 * a * time"))
    found = result.trend_sensitivity(level=0.9)
    table = result.trend_sensitivity([0, found.breakdown], level=0.9).tidy()
    assert (table.conf_low[0], table.conf_high[0]) == pytest.approx(result.conf_int(0.9), abs=1e-3)
    assert found.breakdown > 0 and table.conf_low[1] == pytest.approx(0, abs=1e-3)


@pytest.mark.parametrize("anticipation", [0, 1])
@pytest.mark.parametrize("base_period", ["varying", "universal"])
def test_without_noise_the_interval_is_the_largest_drift_times_the_periods_since(base_period, anticipation):
    frame = staggered({4: 10, NEVER: 10}, n_periods=6)
    frame["y"] = 10 * frame.d + (frame["first"] == 4) * np.array([0, 0.5, 0.25, 0.25, 0.25, 0.25])[frame.time]
    found = did(frame, base_period=base_period, anticipation=anticipation).trend_sensitivity(2)
    reach = 2 * 0.5 * (1.5 + anticipation)
    assert found.tidy().iloc[0, 1:].tolist() == pytest.approx([10 - reach, 10 + reach] * 2)
    assert found.breakdown == pytest.approx(20 / reach, rel=1e-3)


@pytest.mark.parametrize(
    "call, options",
    [
        (dml_did, {"sample_weight": "w", "comparison": "never_treated"}),
        (dml_did, {"unit": None, "group": "unit"}),
        (dml_did, {"X": ["a"], "learner": LinearRegression(), "balancing": "kbal", "folds": "fold"}),
        (kbal_panel, {"kernel": "linear"}),
        (dml_panel, {"constant_effect": True, "sample_weight": "w", "cluster": "unit"}),
    ],
)
def test_each_group_is_its_own_fit(call, options):
    frame = staggered({2: 4, 3: 40, NEVER: 70}).eval("w = 1 + unit % 3").eval("fold = unit % 5")
    result = pickle.loads(pickle.dumps(did(frame, call=call, **options)))
    found = result.group_effects(frame.unit % 2)
    apart = [both(did(frame[frame.unit % 2 == x], call=call, **options))[0] for x in (0, 1)]
    assert both(found) == pytest.approx(np.array(apart), rel=1e-6)
    assert finding(found, "wald_test").values["p_value"] == pytest.approx(found.contrast(1, 0).p_value)


@pytest.mark.parametrize("n_treated, call", [(1, dml_did), (15, dml_did), (15, dml_panel)])
def test_the_contrast_is_the_triple_difference_in_which_a_states_shocks_cancel(n_treated, call):
    rng, (state, young, time) = np.random.default_rng(0), np.indices((40, 2, 2)).reshape(3, -1)
    frame = pd.DataFrame({"state": state, "young": young, "time": time, "unit": 2 * state + young})
    frame["d"] = (state < n_treated) * time
    frame["y"] = (
        (frame.d + 2 * time) * young + 3 * rng.normal(size=(40, 2))[state, time] + rng.normal(size=160)
    )
    found = did(frame, call=call, cluster="state").group_effects(young).contrast("1", "0")
    changes = pd.DataFrame(
        {"y": frame.y.to_numpy().reshape(40, 4) @ [1, -1, -1, 1], "d": np.arange(40) < n_treated}
    )
    expected = smf.ols("y ~ d", changes).fit(cov_type="HC2" if n_treated > 1 else "nonrobust")
    assert found.estimate == pytest.approx(expected.params.iloc[1])
    assert found.std_error == pytest.approx(expected.bse.iloc[1], rel=0.05 if call is dml_panel else 1e-6)


@pytest.mark.parametrize("call", [dml_did, kbal_panel, dml_panel])
def test_a_group_without_comparisons_gets_nan_and_it_is_an_error_if_all_do(call):
    frame = staggered({3: 40, NEVER: 60})
    result = did(frame, call=call)
    with pytest.warns(DataWarning):
        found = result.group_effects(np.where((frame.unit < 9) & (frame["first"] == 3), "alone", "rest"))
    assert np.isnan(found.values).tolist() == [True, False]
    assert finding(found, "groups_without_estimate").values == {"groups": ["alone"]}
    with warnings.catch_warnings(action="ignore"), pytest.raises(InputError, match="none can be"):
        result.group_effects(frame["first"])


@pytest.mark.parametrize("call", [dml_did, kbal_panel, dml_panel])
def test_groups_are_pooled_over_imputations_and_cannot_be_imputed(call):
    frame = staggered({2: 30, NEVER: 40}, n_periods=3).assign(
        b=lambda x: (x.b > 0).mask(x.unit % 9 == 0) * 1.0
    )
    options = {"kernel": "linear"} if call is kbal_panel else {"learner": LinearRegression()}
    result = did(frame.astype({"b": float}), ["b"], call, missing="impute", **options)
    assert both(result.group_effects(np.zeros(len(frame)))) == pytest.approx(both(result))
    with pytest.raises(InputError, match="has missing values"):
        result.group_effects("b")


@pytest.mark.parametrize(
    "ask, cause",
    [
        (lambda x: x.group_effects(PANEL.time), "varies among the rows with unit"),
        (lambda x: x.group_effects(PANEL.kind[:9]), "rows|index"),
        (lambda x: x.group_effects(PANEL.kind.mask(PANEL.unit == 1)), "missing value"),
        (lambda x: x.group_effects(PANEL.unit), "over 100 values"),
        (lambda x: x.event_study(bin_ends=True), "needs the ends"),
        (lambda x: x.event_study(window=(-1, 1), bin_ends="yes"), "bin_ends"),
        (lambda x: x.group_time(window=(2, 1)), "window must be"),
        (lambda x: x.trend_sensitivity(-1), "multiples must be"),
        (lambda x: x.trend_sensitivity("all"), "multiples must be"),
        (lambda x: x.trend_sensitivity([]), "multiples is empty"),
        (lambda x: x.trend_sensitivity(level=95), "level must be"),
        (lambda x: x.trend_sensitivity(window=(0, 2)), "both before and under"),
        (lambda x: x.trend_sensitivity(event_time=-1), "from 0 to 3"),
        (lambda x: did(staggered({1: 9, NEVER: 20})).trend_sensitivity(), "no cohort has two"),
    ],
)
def test_bad_input_is_refused_with_its_cause(ask, cause):
    with pytest.raises(InputError, match=cause):
        ask(did(PANEL))


@pytest.mark.parametrize("share", [1, 0.95])
def test_a_lone_units_p_values_and_intervals_agree_with_the_count_of_placebos(share):
    frame = staggered({4: 1, NEVER: 39}, n_periods=7)
    frame = frame[(frame["first"] == 4) | (np.random.default_rng(0).random(280) < share)]
    result = did(frame, call=kbal_panel)
    sizes = np.sort(result.placebos().estimate.abs())
    assert result.p_value == (1 + np.sum(sizes >= abs(result.estimate))) / 40 == result.by_cohort().p_value
    assert result.conf_int() == pytest.approx(result.estimate + np.array([-1, 1]) * sizes[-2])
    assert result.conf_int(0.99) == (-np.inf, np.inf)
    events = result.event_study(window=(0, 2))
    gaps = result.placebo_paths().pivot(index="unit", columns="event_time", values="gap")
    change, theirs = events.contrast(2, 0), (gaps[2] - gaps[0]).dropna().abs()
    assert change.p_value == (1 + np.sum(theirs >= abs(change.estimate))) / (1 + len(theirs))
    assert (events.simultaneous_conf_int()[1] >= events.conf_int()[1]).all()
    for level in (0.5, 0.8, 0.9, 0.95):
        table = events.tidy(level)
        assert (table.conf_low * table.conf_high > 0).tolist() == (table.p_value < 1.000001 - level).tolist()


def test_a_lone_unit_that_is_noisier_than_its_placebos_is_not_ranked_as_their_like():
    frame = staggered({10: 1, NEVER: 30}, n_periods=12).assign(y=np.random.default_rng(0).normal(size=372))
    usual, noisy = (
        did(frame.assign(y=frame.y * np.where(frame["first"] < NEVER, x, 1)), call=kbal_panel)
        for x in (0.9, 4)
    )
    assert "placebo_scale" in set(codes(noisy)) - set(codes(usual))
    assert np.ptp(noisy.conf_int()) > 2 * np.ptp(usual.conf_int())


def test_imputing_a_covariate_leaves_the_outcome_as_it_was():
    frame = staggered({2: 30, NEVER: 40}, n_periods=3).assign(b=lambda x: x.b.mask(x.unit % 9 == 0))
    result = did(frame, ["b"], kbal_panel, kernel="linear", demean=False, missing="impute")
    assert result.paths().treated.tolist() == pytest.approx(
        frame[frame["first"] == 2].groupby("time").y.mean().tolist()
    )


def test_each_result_is_the_same_after_loading(tmp_path):
    result, lone = did(PANEL), did(staggered({3: 1, NEVER: 20}), call=kbal_panel)
    trends, panel = result.trend_sensitivity(), did(PANEL, call=dml_panel, constant_effect=True)
    for each in (
        result.group_effects(PANEL.kind),
        panel.group_effects(PANEL.kind),
        lone,
        lone.event_study(),
        trends,
    ):
        each.save(tmp_path / "saved")
        loaded = load(tmp_path / "saved")
        assert str(loaded) == str(each) and loaded.tidy().equals(each.tidy())
    assert loaded.breakdown == trends.breakdown


@pytest.mark.parametrize("sizes", [{2: 30, 3: 20, NEVER: 40}, {2: 2, 3: 3, NEVER: 4}])
def test_unclustered_effects_are_the_same_alone_as_together(sizes):
    result = did(staggered(sizes), unit=None, group="first")
    alone = [both(result.event_study(window=(x, x)))[0] for x in range(3)]
    assert both(result.event_study(window=(0, 2))) == pytest.approx(np.array(alone))


def test_a_large_table_is_its_windows_side_by_side(monkeypatch, tmp_path):
    result = did(staggered(dict.fromkeys(range(8, 30), 2) | {NEVER: 20}, n_periods=30))
    whole, part = result.group_time(), result.group_time(window=(0, 1))
    rows = np.flatnonzero(np.isin(np.subtract(whole.grid["time"], whole.grid["cohort"]), (0, 1)))
    assert len(whole.values) == 638 and both(whole)[rows] == pytest.approx(both(part))
    monkeypatch.setattr(large, "MOST_JOINT_TERMS", 600)
    assert both(whole.contrast(*rows[-2:])) == pytest.approx(both(part.contrast(-2, -1)))
    assert len(whole.adjusted_p_values("holm").tidy()) == 638
    with pytest.raises(SizeError, match="window="):
        whole.simultaneous_conf_int()
    monkeypatch.undo()
    whole.save(tmp_path / "saved")
    assert load(tmp_path / "saved").covariance[np.ix_(rows, rows)] == pytest.approx(part.covariance)


def test_a_comparison_says_that_a_lone_units_interval_counts_placebos(tmp_path):
    result = did(staggered({4: 1, NEVER: 20}, n_periods=6), call=kbal_panel)
    result.save(tmp_path / "lone")
    loaded = load(tmp_path / "lone")
    for table in (compare([result]), compare([loaded]), loaded.summary(0.9)):
        assert "count of placebos" in table.to_markdown() and "t with" not in table.to_markdown()


def test_a_groups_name_is_refused_clearly_without_covariates():
    with pytest.raises(InputError, match=r"there are no covariates\. Pass the column itself"):
        did(staggered({2: 10, NEVER: 20}, n_periods=3)).group_effects("a")


def test_the_early_noise_of_one_late_adopter_is_no_drift_unless_the_window_asks_for_it():
    frame = staggered({3: 10, 6: 1, NEVER: 10}, n_periods=7)
    drift = (frame["first"] == 3) * 0.5 * frame.time.clip(0, 1) + 4 * frame.eval("first == 6 and time == 0")
    result = did(frame.assign(y=10 * frame.d + drift), comparison="never_treated")
    found, whole = result.trend_sensitivity(1), result.trend_sensitivity(1, window=(-9, 9))
    assert finding(found, "thin_times").values["first"] == -2 and "thin_times" not in codes(whole)
    largest = [finding(x, "relative_magnitudes").values["largest"] for x in (found, whole)]
    assert largest == pytest.approx([0.5 * 10 / 11, 4])
