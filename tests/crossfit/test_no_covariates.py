"""X is never guessed, and an empty one gives the textbook estimate."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

from gkrls_causal import InputError, dml_ate, dml_plr, kbal_weights, load, rlearner
from tests.causal_calls import CALLS, STUDY, fit

pytestmark = pytest.mark.filterwarnings("ignore::gkrls_causal.GKRLSWarning")


@pytest.mark.parametrize("call", ["dml_ate", "dml_plr", "rlearner", "dose_response", "kbal_weights"])
def test_leaving_out_X_lists_the_columns(call):
    with pytest.raises(InputError, match=r"X is missing.*'a', 'b', 'chance'.*X=\[\]"):
        fit(call, X=None)


@pytest.mark.parametrize("call", CALLS)
def test_an_empty_X_ignores_the_other_columns(call):
    found, expected = fit(call, X=[]), fit(call, STUDY.drop(columns=["a", "b", "chance"]), X=[])
    assert np.isfinite(found.values).all()
    assert found.values.tolist() == expected.values.tolist()


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("call", [dml_ate, dml_plr, rlearner])
def test_without_covariates_the_estimate_is_that_of_least_squares(call, weighted):
    weight = STUDY.chance if weighted else None
    expected = sm.WLS(STUDY.y, sm.add_constant(STUDY.d), weight if weighted else 1.0).fit(cov_type="HC0")
    found = call(STUDY.y, STUDY.d, [], sample_weight=weight, vcov="sandwich")
    assert [found.estimate, found.std_error] == pytest.approx([expected.params.d, expected.bse.d], rel=1e-9)


def test_without_covariates_balancing_and_conditional_effects_give_the_difference_in_means(tmp_path):
    difference = STUDY.groupby("d").y.mean().diff()[1]
    assert kbal_weights([], STUDY.d).effect(STUDY.y).estimate == pytest.approx(difference)
    assert dml_ate(STUDY.y, STUDY.d, [], balancing="kbal").estimate == pytest.approx(difference)
    result = rlearner(STUDY.y, STUDY.d, [])
    assert result.cate() == pytest.approx(difference)
    assert result.cate_interval().estimate.to_numpy() == pytest.approx(difference)
    result.save(tmp_path / "effects")
    assert load(tmp_path / "effects").estimate == result.estimate


def test_X_left_out():
    """data= without X, and the frame holds a mediator. Refuse, or give the total effect of 1."""
    r = np.random.default_rng(0)
    t = pd.DataFrame({"age": r.normal(size=1000), "d": r.integers(2, size=1000)})
    t["later"] = t.d + r.normal(size=1000)
    t["y"] = t.later + t.age + r.normal(size=1000)
    try:
        found = dml_ate("y", "d", data=t).estimate
    except InputError:
        return
    assert abs(found - 1) < 0.35, found


def test_no_covariates():
    """X=[] is the plain difference in means, with its robust standard error."""
    r = np.random.default_rng(0)
    d = r.integers(2, size=2000)
    y = d + r.normal(size=2000)
    assert dml_ate(y, d, []).estimate == pytest.approx(y[d == 1].mean() - y[d == 0].mean(), abs=1e-9)


def test_balancing_no_covariates_gives_no_warning():
    assert fit("kbal_weights", X=[]).warnings == ()
