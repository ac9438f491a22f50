import numpy as np
import pandas as pd
import pytest

from gkrls_causal import InputError, dml_did, kbal_panel, load, plots
from tests.panels import IDS, NEVER, staggered


def test_the_event_study_shows_each_estimate_inside_both_its_intervals():
    result = dml_did("y", "d", data=staggered(), **IDS)
    ax, events = plots.event_study(result, window=(-1, 1)), result.event_study(window=(-1, 1))
    points = np.vstack([line.get_xydata() for line in ax.lines[:2]])
    assert points == pytest.approx(np.column_stack([[-1, 0, 1], events.values]))
    for first, expected in enumerate([events.simultaneous_conf_int(), events.conf_int()]):
        ends = [line[:, 1] for lines in ax.collections[first::2] for line in lines.get_segments()]
        assert np.transpose(ends) == pytest.approx(np.array(expected))


@pytest.mark.parametrize("periods", [np.arange(5), pd.period_range("2020Q1", periods=5, freq="Q")])
def test_the_paths_are_those_of_all_treated_units_or_of_one_cohort(periods):
    frame = staggered({2: 10, 3: 20, NEVER: 40})
    result = kbal_panel("y", "d", data=frame.assign(time=periods[frame.time.to_numpy()]), **IDS)
    for cohort, rows in ((None, frame["first"] < NEVER), (periods[3], frame["first"] == 3)):
        treated, _, unweighted = (line.get_ydata() for line in plots.paths(result, cohort=cohort).lines[:3])
        assert treated == pytest.approx(frame[rows].groupby("time").y.mean().to_numpy())
        assert unweighted == pytest.approx(frame[frame["first"] == NEVER].groupby("time").y.mean().to_numpy())
    with pytest.raises(InputError, match="cohort must be one of"):
        plots.paths(result, cohort=17)


@pytest.mark.parametrize("anticipation", [0, 1])
def test_the_reference_period_and_the_bins_are_drawn_even_after_loading(anticipation, tmp_path):
    frame, base = staggered({4: 20, NEVER: 20}, n_periods=7), -1 - anticipation
    result = dml_did("y", "d", data=frame, base_period="universal", anticipation=anticipation, **IDS)
    events = result.event_study(window=(-3, 1), bin_ends=True)
    events.save(tmp_path / "events")
    for ax in (events.plot(), load(tmp_path / "events").plot()):
        assert ax.lines[-1].get_xydata().tolist() == [[base, 0]]
        assert [x.get_text() for x in ax.get_xticklabels()][::4] == ["≤\N{MINUS SIGN}3", "≥1"]
    varying = plots.event_study(dml_did("y", "d", data=frame, anticipation=anticipation, **IDS))
    assert list(varying.lines[-1].get_xdata()) == [base, base]


@pytest.mark.parametrize("periods", [np.arange(5), pd.period_range("2020Q1", periods=5, freq="Q")])
def test_the_placebos_paths_average_to_their_estimates(periods):
    frame = staggered({3: 1, NEVER: 20})
    result = kbal_panel("y", "d", data=frame.assign(time=periods[frame.time.to_numpy()]), **IDS)
    means = [line.get_ydata()[3:].mean() for line in plots.placebos(result).lines[:21]]
    assert means == pytest.approx([*result.placebos().estimate, result.estimate])
    with pytest.raises(InputError, match="cohort must be one of those with placebos"):
        plots.placebos(result, cohort=17)


def test_the_plot_of_trend_sensitivity_has_its_intervals_and_its_breakdown():
    found = dml_did("y", "d", data=staggered(), **IDS).trend_sensitivity()
    ax = found.plot()
    ends = [line[:, 1] for line in ax.collections[0].get_segments()]
    assert np.array(ends) == pytest.approx(found.tidy()[["conf_low", "conf_high"]].to_numpy())
    assert ax.lines[-1].get_xdata()[0] == found.breakdown
