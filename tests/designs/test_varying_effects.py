"""`rlearner` for several arms and for a dose, against dense formulas and known truths."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from matplotlib.figure import Figure
from sklearn.linear_model import LinearRegression, LogisticRegression

from gkrls_causal import InputError, dml_ate, dml_plr, gkrls, load, plots, rlearner

pytestmark = pytest.mark.filterwarnings("error::gkrls_causal.GKRLSWarning")

LINES = {"learner": LinearRegression(), "effect_learner": gkrls("a + b"), "n_folds": 2}
ARMS = LINES | {"treatment_learner": LogisticRegression()}


def market(n=900, seed=0):
    """The price varies most where its slope is steepest."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.uniform(-1, 1, (n, 2)), columns=["a", "b"])
    price, slope = frame.b + (1 + 0.6 * frame.a) * rng.normal(size=n), -2 - 2 * frame.a
    arm = np.array(["none", "low", "high"])[
        np.argmax(rng.gumbel(size=(n, 3)) + np.outer(frame.b, [0, 1, -1]), 1)
    ]
    base = 2 * frame.b + 0.5 * rng.normal(size=n)
    outcome = base + (arm == "low") * (1 + frame.a) + (arm == "high") * 2 * frame.b
    return frame.assign(price=price, slope=slope, sales=base + slope * (price - frame.b), arm=arm, y=outcome)


FRAME = market()


def of_price(frame=FRAME, **options):
    return rlearner("sales", "price", ["a", "b"], data=frame, **LINES | options)


def of_arms(frame=FRAME, **options):
    return rlearner("y", "arm", ["a", "b"], data=frame, control="none", **ARMS | options)


@pytest.fixture(scope="module")
def priced():
    return of_price()


@pytest.fixture(scope="module")
def armed():
    return of_arms()


def test_the_slopes_are_least_squares_on_the_residuals(priced):
    u, v = priced.residuals()[["outcome", "treatment"]].to_numpy().T
    design = sm.add_constant(FRAME[["a", "b"]])
    dense = sm.OLS(u, design.mul(v, axis=0)).fit()
    np.testing.assert_allclose(priced.cate(FRAME), design @ dense.params, atol=1e-6)


def test_the_average_slope_is_not_weighted_by_how_far_the_price_varies(priced):
    assert abs(priced.estimate - FRAME.slope.mean()) < 3 * priced.std_error < 0.2
    assert dml_plr("sales", "price", ["a", "b"], data=FRAME, learner=LinearRegression()).estimate < -2.4
    groups = priced.group_effects(FRAME.a > 0)
    assert (np.abs(groups.estimate - FRAME.groupby(FRAME.a > 0).slope.mean()) < 3 * groups.std_error).all()
    assert priced.effect(subset=FRAME.a > 0).estimate == pytest.approx(groups.estimate[1], abs=0.01)
    line = priced.best_linear_projection()
    assert (np.abs(line.estimate - [-2, -2, 0]) < 3 * line.std_error).all()
    assert priced.calibration_test().p_value < 1e-6 and (np.diff(priced.sorted_effects().estimate) > 0).all()


def test_the_units_of_the_price_scale_its_slopes_even_for_a_binary_outcome():
    frame = FRAME.assign(sales=1 * (FRAME.sales > 0))
    first, second = (of_price(frame.assign(price=frame.price * unit)) for unit in (1, 1e-7))
    np.testing.assert_allclose(
        second.cate_interval(FRAME[:5]) * 1e-7, first.cate_interval(FRAME[:5]), rtol=1e-5
    )
    assert second.std_error * 1e-7 == pytest.approx(first.std_error)


def test_the_default_learner_finds_the_slopes_and_its_intervals_hold_them():
    frame = market(500)
    result = rlearner("sales", "price", ["a", "b"], data=frame, n_folds=2)
    table = result.cate_interval(frame)
    assert np.sqrt(np.mean((table.estimate - frame.slope) ** 2)) < 0.25
    assert frame.slope.between(table.conf_low, table.conf_high).mean() > 0.8


def test_several_arms_have_the_averages_of_dml_ate_and_each_contrasts_own_effects(armed):
    options = {name: x for name, x in ARMS.items() if name != "effect_learner"}
    plain = dml_ate("y", "arm", ["a", "b"], data=FRAME, control="none", **options)
    assert armed.tidy().equals(plain.tidy()) and armed.terms == ("high vs none", "low vs none")
    truth = np.column_stack([2 * FRAME.b, 1 + FRAME.a])
    for found in (armed.cate(), armed.cate(FRAME)):
        assert np.sqrt(np.mean((found - truth) ** 2, axis=0)).max() < 0.2
    two = rlearner("y", "arm", ["a", "b"], data=FRAME.query("arm != 'high'"), treated="low", **ARMS)
    np.testing.assert_allclose(armed.cate_interval(term="low vs none"), two.cate_interval(FRAME))
    assert armed.marginal_effects(term=0).estimate == pytest.approx([0, 2], abs=0.3)


def test_known_chances_clusters_and_dropped_rows_carry_over_to_each_contrast():
    frame = FRAME.assign(arm=np.random.default_rng(1).choice(["none", "low", "high"], 900, p=[0.5, 0.3, 0.2]))
    frame = frame.assign(y=frame.y.mask(frame.index < 5), site=frame.index % 60)
    options = {"treatment_learner": None, "cluster": "site", "missing": "drop"}
    result = of_arms(frame, propensity={"none": 0.5, "low": 0.3, "high": 0.2}, **options)
    two = frame.query("arm != 'low'")
    two = rlearner("y", "arm", ["a", "b"], data=two, treated="high", propensity=2 / 7, **ARMS | options)
    np.testing.assert_allclose(result.cate_interval(FRAME, term=0), two.cate_interval(FRAME))
    assert np.isnan(result.cate()).any(axis=1).tolist() == [True] * 5 + [False] * 895


def test_both_kinds_are_saved_loaded_and_drawn(priced, armed, tmp_path):
    for result, term in ((priced, {}), (armed, {"term": 1})):
        result.save(tmp_path / "saved")
        loaded = load(tmp_path / "saved")
        assert loaded.tidy().equals(result.tidy())
        np.testing.assert_allclose(loaded.cate(FRAME), result.cate(FRAME))
        np.testing.assert_allclose(loaded.cate_interval(FRAME, **term), result.cate_interval(FRAME, **term))
        heights = plots.cate_curve(result, "a", ax=Figure().add_subplot(), **term).lines[0].get_ydata()
        assert heights[-1] - heights[0] == pytest.approx(2 if term else -4, rel=0.25)


@pytest.mark.parametrize(
    "options", [{"propensity": 0.5}, {"trim": 0.1}, {"balancing": "kbal"}, {"treated": 1}, {"control": 0}]
)
def test_a_dose_refuses_the_options_of_arms(options):
    with pytest.raises(InputError, match=next(iter(options))):
        of_price(**options)


def test_a_price_that_the_covariates_fix_and_an_unnamed_contrast_are_refused(armed):
    with pytest.raises(InputError, match="price"):
        of_price(FRAME.assign(price=FRAME.a + 2 * FRAME.b))
    with pytest.raises(InputError, match="Pass term="):
        armed.cate_interval()


def test_blocks_give_each_contrast_its_chances_and_are_refused_with_a_dose():
    frame = FRAME.assign(site=FRAME.index // 300)
    options = {"treatment_learner": None, "blocks": "site"}
    two = frame.query("arm != 'low'")
    two = rlearner("y", "arm", ["a", "b"], data=two, treated="high", **ARMS | options)
    np.testing.assert_allclose(of_arms(frame, **options).cate(FRAME, term=0), two.cate(FRAME))
    with pytest.raises(InputError, match="blocks is for a treatment with arms"):
        of_price(frame, blocks="site")
