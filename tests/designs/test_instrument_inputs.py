"""What the instrumented designs refuse, and what they warn of."""

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LogisticRegression

from gkrls_causal import DataWarning, GKRLSWarning, InputError, dml_late, dml_pliv
from tests.designs.test_instruments import BOTH, FRAME, late, pliv
from tests.findings import codes
from tests.studies import COVARIATES

NOISE = np.random.default_rng(5).normal(size=len(FRAME))
ROW = np.arange(len(FRAME))


@pytest.mark.parametrize(
    ("fit", "columns", "options", "message"),
    [
        (late, {"z": 1}, {}, "z is 1 in all 600 rows"),
        (pliv, {"dose": 1.5}, {}, "z is 1.5 in all 600 rows"),
        (late, {"took": 0}, {}, "d is 0 in all 600 rows"),
        (late, {"z": FRAME.dose}, {}, "z has more than two values.*binary instrument.*dml_pliv"),
        (late, {"took": FRAME.arm}, {}, "'took'.*more than two values.*'cash'.*binary treatment"),
        (late, {"took": FRAME.took + 1}, {}, "Say which is the treated arm"),
        (late, {"z": FRAME.z.mask(ROW == 3)}, {}, "z has 1 missing value"),
        (late, {"z": 1 * (ROW < 3)}, {}, "z has 3 rows of arm 1 among 600, too few for 5 folds"),
        (late, {"c": 1 - FRAME.z}, {}, "'c' of X is z in other units"),
        (late, {"c": FRAME.took}, {}, r"'c' of X is d \('took'\) itself"),
        (late, {"y": 3 * FRAME.took}, {}, "y is a linear function of 'took'"),
        (late, {"z": ROW % 2, "took": ROW // 2 % 2}, {"X": None}, "first stage is exactly zero"),
        (late, {}, {"propensity": 0.5}, "propensity and instrument_learner were both given"),
        (late, {}, {"balancing": "kbal"}, "instrument_learner concerns propensities"),
        (
            late,
            {"z": FRAME.z + 1},
            {"propensity": 0.5, "instrument_learner": None},
            "must map each arm, 1, 2",
        ),
        (pliv, {}, {"z": None}, "z is None. Pass the instrument"),
        (pliv, {}, {"z": ["arm", "second"]}, "'arm'.*must hold numbers.*get_dummies"),
        (pliv, {}, {"d": "arm"}, "d must hold numbers.*a dummy for each level"),
        (pliv, {}, {"d": ["amount", "second"]}, "2 treatments but only 1 instrument"),
        (pliv, {}, {"z": ["dose", "dose"]}, r"z\[1\] \('dose'\) is a linear function of 'dose'"),
        (
            pliv,
            {"off": 1 - FRAME.z},
            {"z": ["z", "off"]},
            "'off'.*linear function of 'z'.*one dummy of a set",
        ),
        (pliv, {}, {"z": ["dose", "amount"]}, "its own instrument"),
        (pliv, {"dose": FRAME.a + FRAME.b}, {}, "covariates determine dose exactly.*Take the instrument"),
        (pliv, {"amount": FRAME.a + FRAME.b}, {}, "covariates determine amount exactly"),
        (pliv, {}, {"instrument_learner": LogisticRegression()}, "instrument_learner is a classifier, but z"),
    ],
)
def test_bad_input_is_refused_with_its_cause(fit, columns, options, message):
    with pytest.raises(InputError, match=message):
        fit(FRAME.assign(**columns), **options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: dml_late("y", "took", ["z", "dose"], data=FRAME), "Only dml_pliv takes several instruments"),
        (lambda: dml_late("y", ["took", "z"], "z", data=FRAME), "Only dml_pliv takes several treatments"),
        (lambda: dml_late("y", "took", "z"), "pass data="),
        (lambda: dml_pliv(FRAME.y, FRAME.took, FRAME.z[1:]), "z has 599 rows but y has 600"),
        (lambda: dml_pliv(FRAME.y, FRAME.took, FRAME.z[::-1]), "indexes of z and y disagree"),
        (lambda: late(X=None).balance(), "no covariates"),
        (lambda: late(X=None).best_linear_projection(), "no covariates"),
        (lambda: pliv().overlap(), "one instrument with two values"),
        (lambda: pliv().robust_conf_set(95), "level must be"),
        (lambda: pliv(d=["amount", "second"], z=BOTH).robust_conf_set(), "Pass term= with one of 'amount'"),
    ],
)
def test_a_call_that_cannot_be_answered_says_why(call, message):
    with pytest.raises(InputError, match=message):
        call()


@pytest.mark.parametrize(
    ("fit", "columns", "options", "code"),
    [
        (pliv, {"dose": NOISE}, {}, "weak_instrument"),
        (late, {"z": 1 * (NOISE > 0)}, {}, "weak_instrument"),
        (pliv, {"y_amount": FRAME.y_amount + FRAME.other}, {"z": BOTH}, "instruments_disagree"),
        (pliv, {"dose": FRAME.dose.mask(ROW == 7, 4321)}, {}, "wild_values"),
        (pliv, {"amount": FRAME.amount.mask(ROW == 7, -432)}, {}, "wild_values"),
        (late, {"z": FRAME.z * (ROW < 16)}, {}, "small_arm"),
        (late, {"c": FRAME.z + NOISE / 3}, {}, "poor_overlap"),
        (pliv, {"c": FRAME.dose + NOISE / 10}, {}, "nearly_determined"),
    ],
)
def test_a_hazard_is_warned_of_and_kept_with_the_result(fit, columns, options, code):
    with pytest.warns(GKRLSWarning) as caught:
        result = fit(FRAME.assign(**columns), **options)
    assert code in codes(result, "warning")
    assert result.warnings == result.first_stage().warnings == tuple(str(x.message) for x in caught)


def test_repeated_rows_count_once():
    with pytest.warns(DataWarning, match="repeat an earlier row"):
        twice = late(pd.concat([FRAME] * 2, ignore_index=True))
    assert twice.std_error == pytest.approx(late().std_error, rel=0.05)


@pytest.mark.filterwarnings("error")
def test_rows_that_repeat_by_chance_without_covariates_are_no_copies():
    result = late(FRAME.assign(y=FRAME.y.round().clip(0, 4)), X=None)
    assert "robust" in codes(result)


def test_dropping_a_missing_instrument_is_leaving_its_row_out():
    gaps = FRAME.assign(z=FRAME.z.mask(ROW < 20))
    found, expected = late(gaps, missing="drop"), late(FRAME[20:], X=COVARIATES)
    assert (found.n_obs, *found.robust_conf_set()[0]) == pytest.approx((580, *expected.robust_conf_set()[0]))


def test_an_empty_list_of_covariates_is_none():
    assert late(X=[]).conf_int() == late(X=None).conf_int()


def test_an_instrument_that_the_covariates_determine_is_refused():
    rng = np.random.default_rng(0)
    boys = rng.integers(2, size=(2000, 2))
    same = (boys[:, 0] == boys[:, 1]) * 1
    more = (rng.random(2000) < 0.3 + 0.1 * same) * 1
    with pytest.raises(InputError, match="determine z exactly"):
        dml_late(more + rng.normal(size=2000), more, same, boys)
