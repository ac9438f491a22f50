"""Factors with enough levels to be eliminated by blocks, against statsmodels and dense formulas."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from gkrls_causal import gkrls
from gkrls_causal.engine.linalg import diagonal_run, inverse_form, invert

LEVELS, PER_LEVEL = 240, 35


@pytest.fixture(scope="module")
def panel():
    """Balanced, and longer than a chunk."""
    rng, n = np.random.default_rng(0), LEVELS * PER_LEVEL
    frame = pd.DataFrame({"g": rng.permutation(n) % LEVELS, "t": rng.integers(40, size=n)})
    frame["x"] = rng.normal(size=n) + rng.normal(0, 0.5, LEVELS)[frame.g]
    signal = 0.5 * frame.x + rng.normal(0, 0.3, LEVELS)[frame.g]
    frame["y"] = 1000 + signal + rng.normal(size=n)
    frame["count"] = rng.poisson(np.exp(signal))
    return frame.assign(grade=np.digitize(signal + rng.logistic(size=n), [-0.7, 0.7]))


@pytest.mark.parametrize(("before", "after"), [(0, 0), (0, 7), (5, 0), (5, 7)])
def test_block_inversion_equals_numpys_wherever_the_diagonal_block_lies(before, after):
    rng = np.random.default_rng(0)
    dummies = np.eye(LEVELS)[np.arange(1000) % LEVELS]
    Z = np.hstack([rng.normal(size=(1000, before)), dummies, rng.normal(size=(1000, after))])
    gram, ridge, columns = Z.T @ Z, rng.random(Z.shape[1]), rng.normal(size=(Z.shape[1], 3))
    assert diagonal_run(gram) == slice(before, before + LEVELS)
    inverse, log_determinant = invert(gram, ridge)
    assert_allclose(inverse, np.linalg.inv(gram + np.diag(ridge)), atol=1e-13)
    assert_allclose(log_determinant, np.linalg.slogdet(gram + np.diag(ridge))[1])
    assert_allclose(inverse_form(gram, columns), columns.T @ np.linalg.solve(gram, columns))
    with pytest.raises(np.linalg.LinAlgError):
        invert(gram, -ridge - 5)


def test_zeros_beside_the_diagonal_do_not_make_a_block_diagonal():
    banded = 3 * np.eye(500) + np.eye(500, k=2) + np.eye(500, k=-2)
    assert_allclose(invert(banded)[0], np.linalg.inv(banded), atol=1e-13)


def test_two_way_fixed_effects_equal_least_squares(panel):
    formula, new = "y ~ x + C(g) + C(t)", panel.head(30)
    model, peer = gkrls(formula).fit(panel), smf.ols(formula, panel)
    for vcov, kind in (("frequentist", "nonrobust"), ("hc1", "HC1")):
        ours, expected = model.predict_interval(new, vcov=vcov), peer.fit(cov_type=kind).get_prediction(new)
        assert_allclose(ours.estimate, expected.predicted_mean)
        assert_allclose(ours.std_error, expected.se_mean)
    clustered = peer.fit(cov_type="cluster", cov_kwds={"groups": panel.t, "use_correction": False})
    assert_allclose(
        model.marginal_effects("x", cluster="t", vcov="hc1").std_error, clustered.bse["x"] * np.sqrt(40 / 39)
    )


def test_the_contrasts_of_a_fixed_effect_are_its_coefficients(panel):
    effects, expected = (
        gkrls("y ~ x + C(g)").fit(panel).marginal_effects("g", vcov="bayes"),
        smf.ols("y ~ x + C(g)", panel),
    )
    assert_allclose(effects.estimate, expected.fit().params.iloc[1:-1], atol=1e-9)
    assert_allclose(effects.std_error, expected.fit().bse.iloc[1:-1])


def test_poisson_fixed_effects_equal_statsmodels(panel):
    formula, new = "count ~ x + C(g)", panel.head(30)
    ours = gkrls(formula, family="poisson").fit(panel).predict_interval(new, vcov="hc0")
    expected = smf.poisson(formula, panel).fit(cov_type="HC0", disp=False).get_prediction(new)
    assert_allclose(ours.estimate, expected.predicted, rtol=1e-6)
    assert_allclose(ours.std_error, expected.se, rtol=1e-4)


def test_a_balanced_random_intercept_has_the_variances_of_the_anova_table(panel):
    model, groups = gkrls("y ~ re(g)").fit(panel), panel.groupby("g").y
    within, between = groups.var().mean(), groups.mean().var()
    assert_allclose(model.scale_, within, rtol=1e-6)
    assert_allclose(model.scale_ / model.penalties_.item(), between - within / PER_LEVEL, rtol=1e-5)


def test_a_kernel_beside_fixed_effects_equals_one_beside_their_dummies(panel):
    rows = panel.head(2500)
    # Mixed, the dummies span the same columns, and their Gram matrix has no zeros.
    mixing = np.linalg.qr(np.random.default_rng(0).normal(size=(LEVELS - 1,) * 2))[0]
    dummies = pd.DataFrame(pd.get_dummies(rows.g, drop_first=True).to_numpy() @ mixing).add_prefix("m")
    frame = rows.join(dummies).assign(y=rows.y + np.sin(2 * rows.x))
    blocked, dense = (
        gkrls(f"y ~ {levels} + kernel(x)", bandwidth="paper").fit(frame)
        for levels in ("C(g)", " + ".join(dummies))
    )
    assert_allclose(blocked.penalties_, dense.penalties_, rtol=1e-5)
    assert_allclose(
        blocked.predict_interval(frame.head(30)), dense.predict_interval(frame.head(30)), rtol=1e-6
    )


@pytest.mark.parametrize("family", ["ordered", "multinomial"])
def test_a_rows_error_beside_a_random_effect_is_that_of_the_average_over_the_row(family, panel):
    model = gkrls("grade ~ x + re(g)", family=family).fit(panel)
    row = panel.head(1)
    expected = model.average_predictions(data=row, vcov="bayes")
    assert_allclose(model.predict_interval(row, vcov="bayes").std_error, expected.std_error)
