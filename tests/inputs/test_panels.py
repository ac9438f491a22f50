"""What the three panel calls accept as units, periods and treatments, and what they refuse."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

from gkrls_causal import DataWarning, InputError, dml_did, dml_panel, kbal_panel
from tests.panels import IDS, NEVER, staggered

pytestmark = pytest.mark.filterwarnings("error::gkrls_causal.GKRLSWarning")

STAGGERED = [dml_did, kbal_panel]
STEPS = np.array([0, 1, 2, 4, 5])
MONTHS = pd.period_range("2020-11", periods=6, freq="M")[STEPS]


@pytest.fixture
def frame():
    return staggered({2: 12, 3: 8, NEVER: 30})


def fit(call, frame, X=None, **options):
    if call is dml_panel:
        options["constant_effect"] = True
    return call("y", "d", X, data=frame, **IDS | options)


@pytest.mark.parametrize(
    "periods",
    [
        1990 + STEPS,
        MONTHS,
        MONTHS.to_timestamp(),
        MONTHS.to_timestamp(how="end").normalize().tz_localize("Europe/London"),
        MONTHS.to_timestamp().date,
        MONTHS.strftime("%Y-%m"),
        MONTHS.strftime("%Y%m").astype(int),
        np.round(2020 + STEPS / 12, 3),
        pd.date_range("2020-01-01", periods=6, freq="YS")[STEPS],
        pd.date_range("2020-01-01", periods=6, freq="QE")[STEPS],
        pd.date_range("2020-02-01", periods=6, freq="W")[STEPS],
        pd.to_timedelta(STEPS, "D"),
    ],
    ids=lambda periods: str(periods[0]),
)
def test_time_of_any_kind_is_counted_in_the_panels_periods(frame, periods):
    expected, timed = fit(dml_did, frame).event_study(), frame.assign(time=periods[frame.time.to_numpy()])
    dates = frame["first"].map(dict(enumerate(periods)))
    for result in (fit(dml_did, timed), dml_did("y", adoption=dates, data=timed, **IDS)):
        assert result.event_study().grid == expected.grid == {"event_time": [-2, -1, 0, 1, 2]}
        assert result.event_study().values == pytest.approx(expected.values)
        assert result.by_cohort().grid["cohort"] == list(periods[2:4])
    assert "00:00:00 " not in result.by_cohort().summary()


@pytest.mark.parametrize("call", STAGGERED)
@pytest.mark.parametrize(
    "periods", [1990 + STEPS, MONTHS, pd.date_range("2021-03-26", periods=6, tz="Europe/London")[STEPS]]
)
def test_elapsed_time_keeps_the_gaps(frame, call, periods):
    result = fit(call, frame.assign(time=periods[frame.time.to_numpy()]), event_time="elapsed")
    assert result.event_study(window=(0, 9)).grid == {"event_time": [0, 1, 2, 3]}


@pytest.mark.parametrize("call", [dml_panel, *STAGGERED])
@pytest.mark.parametrize(
    "names", [["Jan", "Feb", "Mar", "Apr", "May"], [f"wave {x}" for x in range(8, 13)],
              [f"2020-{x}" for x in range(8, 13)], ["11/2020", "12/2020", "01/2021", "02/2021", "03/2021"]]
)  # fmt: skip
def test_text_whose_order_is_not_certain_needs_one(frame, call, names):
    text = frame.assign(time=np.array(names)[frame.time])
    with pytest.raises(InputError, match=r"holds text .*order in time"):
        fit(call, text)
    ordered = text.assign(time=pd.Categorical(text.time, names, ordered=True))
    assert fit(call, ordered).estimate == fit(call, frame).estimate


@pytest.mark.parametrize("call", [dml_panel, *STAGGERED])
def test_the_form_of_the_table_changes_nothing(frame, call):
    expected = fit(call, frame)
    assumed = {"constant_effect": True} if call is dml_panel else {}
    named = frame.assign(unit="u" + frame.unit.astype(str), d=np.where(frame.d, "on", "off"))
    for result in (
        fit(call, frame.sample(frac=1, random_state=0)),
        fit(call, frame.set_index(["unit", "time"])),
        fit(call, pl.from_pandas(frame)),
        fit(call, named, treated="on"),
        call(frame.y.to_numpy(), frame.d == 1, unit=list(frame.unit), time=frame.time, **assumed),
    ):
        assert (result.estimate, result.std_error) == pytest.approx((expected.estimate, expected.std_error))


@pytest.mark.parametrize("call", [dml_panel, *STAGGERED])
@pytest.mark.parametrize(
    "change, options, message",
    [
        (lambda x: pd.concat([x, x[7:8]]), {}, "rows 7 and 250, .* both have unit = 1 and time = 2"),
        (lambda x: x.assign(unit=x.index), {}, "no unit is seen twice"),
        (lambda x: x[x.time == 3], {}, "Every row has time = 3"),
        (lambda x: x.assign(d=0), {}, "nothing to compare"),
        (lambda x: x.assign(y=1.0), {}, "same value in all"),
        (lambda x: x.assign(time=x.time.mask(x.index == 3)), {}, "time has 1 missing value"),
        (lambda x: x, {"X": ["a", "time"]}, "X has the column that is time"),
        (lambda x: x, {"unit": "state"}, "no column 'state'"),
    ],
)
def test_a_faulty_panel_is_refused(frame, call, change, options, message):
    with pytest.raises(InputError, match=message):
        fit(call, change(frame), **options)


@pytest.mark.parametrize("call", STAGGERED)
@pytest.mark.parametrize(
    "change, options, message",
    [
        ("d = d * (time < 4)", {}, r"switches off in 20 units: unit = \d+ .* not at time = 4 \(row \d+"),
        ("d = first * (first < 99)", {}, "If it is the period of adoption"),
        ("d = first < 99", {}, "If it marks the units that are ever treated"),
        ("d = d", {"anticipation": 3}, "allowing for anticipation=3"),
        ("c = time + 5 * (unit % 4)", {"cluster": "c"}, "unit = 0 are in more than one cluster"),
    ],
)
def test_a_treatment_that_is_not_adopted_once_is_refused(frame, call, change, options, message):
    with pytest.raises(InputError, match=message):
        fit(call, frame.eval(change), **options)


@pytest.mark.parametrize("call", STAGGERED)
def test_units_treated_from_the_start_are_named_and_left_out(frame, call):
    with pytest.warns(DataWarning, match="2 units are treated from the start.*unit = 0, 1"):
        result = fit(call, frame.assign(d=frame.d.mask(frame.unit < 2, 1)))
    expected = fit(call, frame[frame.unit >= 2])
    assert (result.estimate, result.std_error) == pytest.approx((expected.estimate, expected.std_error))
    assert (result.n_obs, len(result.nuisance)) == (240, 250)


@pytest.mark.parametrize("call", STAGGERED)
def test_a_dropped_row_still_dates_adoption(frame, call):
    result = fit(call, frame.assign(y=frame.y.mask(frame.time == 2)), missing="drop")
    assert result.by_cohort().grid == {"cohort": [2, 3]}
    assert result.event_study(window=(0, 9)).grid == {"event_time": [0, 1, 2]}


def test_a_group_must_be_treated_as_a_whole(frame):
    with pytest.raises(InputError, match="d varies among the rows with group = 0 and time = 2: row"):
        fit(dml_did, frame, unit=None, group=frame.unit.to_numpy() % 2)
