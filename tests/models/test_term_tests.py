"""Tests of penalised terms: against mgcv, against dense formulas, and under the null."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

from gkrls_causal import Conley, InputError, gkrls
from gkrls_causal.engine.design import Design
from gkrls_causal.engine.inference.term_tests import AddedScores, chi_square_tail
from gkrls_causal.engine.terms.base import Variable
from gkrls_causal.engine.terms.linear import Linear
from gkrls_causal.inputs.dataset import Y
from tests.findings import finding, warns
from tests.models.mgcv_cases import FRAME, RECORDED, fitted

pytestmark = pytest.mark.filterwarnings("error::gkrls_causal.GKRLSWarning", "error::RuntimeWarning")


@pytest.mark.parametrize("df", [3.5, 50, 1e6, np.inf])
@pytest.mark.parametrize("k", [1, 7, 300])
def test_the_tail_of_equal_weights_is_that_of_chi_square_or_f(k, df):
    points = np.array([1e-9, 1, 3, 20, 200, 900])
    expected = stats.chi2.sf(points / 3, k) if np.isinf(df) else stats.f.sf(points / 3 / k, k, df)
    assert_allclose([chi_square_tail(x, np.full(k, 3.0), df) for x in points], expected, rtol=1e-5)


@pytest.mark.parametrize("x", [0.1, 8, 200])
def test_the_tail_of_unequal_weights_is_that_of_a_sum_of_exponentials(x):
    expected = (3 * np.exp(-x / 6) - np.exp(-x / 2)) / 2
    assert_allclose(chi_square_tail(x, np.array([3, 3, 1, 1.0])), expected, rtol=1e-6)


@pytest.mark.parametrize("name", ["gaussian", "splines", "logit_splines"])
def test_p_values_of_splines_random_effects_and_fixed_kernels_equal_mgcvs(name):
    model = fitted(name)
    assert_allclose(model.term_tests().p_value, RECORDED[name]["p_values"], rtol=5e-3, atol=1e-6)
    assert_allclose(model.summary().parts[1][1].p_value, model.term_tests().p_value)


def test_the_score_test_of_one_column_is_raos():
    null = gkrls("y_binary ~ b + x1", family="binomial").fit(FRAME)
    rows = null._training.data.rows.assign(lambda block: {"x3": FRAME.x3.to_numpy()})
    column = Linear(Variable("x3", frozenset(["x3"])), 0.0)
    column.penalised = np.ones(1, bool)
    peer = smf.logit("y_binary ~ b + x1", FRAME).fit(disp=0)
    expected = peer.score_test(exog_extra=FRAME[["x3"]].to_numpy())[1]
    assert_allclose(AddedScores.of(null._fit, Design([column]), rows, Y).p_value(None), expected, rtol=1e-5)


def test_a_kernel_that_learned_the_clusters_noise_is_not_called_significant():
    p_values, cluster = [], np.arange(300) % 30
    for seed in range(12):
        rng = np.random.default_rng(seed)
        X, y = rng.normal(size=(30, 3))[cluster], rng.normal(size=30)[cluster] + rng.normal(size=300)
        model = gkrls(n_jobs=1).fit(X, y)
        p_values.append([model.term_tests(cluster=each).p_value[0] for each in (cluster, None)])
    clustered, independent = np.sum(np.array(p_values) < 0.05, axis=0)
    assert clustered <= 2 and independent >= 10


@pytest.mark.parametrize("adaptive", [False, True])
def test_a_rough_surface_that_only_learning_finds_is_significant(adaptive):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(600, 4))
    y = np.sin(3 * X[:, 0]) * np.sin(3 * X[:, 1]) + rng.normal(size=600) / 2
    assert gkrls(adaptive=adaptive, n_jobs=1).fit(X, y).term_tests().p_value[0] < 1e-3


@pytest.mark.parametrize(
    "options",
    [
        {"vcov": "hc1"},
        {"cluster": "county"},
        {"cluster": ["county", np.arange(500) % 25]},
        {"vcov": Conley("x2", "x3", cutoff=0.2, planar=True)},
    ],
)
def test_every_sandwich_tells_a_real_curve_from_noise(options):
    found = fitted("logit_splines").term_tests(**options).set_index("term")
    assert set(found.test) == {"score"}
    assert found.p_value["s(x1)"] < 0.01 and found.p_value["s(noise)"] > 0.3


@pytest.mark.parametrize(("outcome", "family"), [("y_class", "multinomial"), ("y_ordered", "ordered")])
def test_classes_get_one_test_for_each_term(outcome, family):
    found = gkrls(f"{outcome} ~ s(x1) + s(noise)", family=family).fit(FRAME).term_tests()
    assert list(found.term) == ["s(x1)", "s(noise)"] and found.p_value[0] < 0.01 < found.p_value[1]


@pytest.mark.parametrize("term", ["s(x1, by=side)", "kernel(x1, by=side)"])
def test_the_curve_of_one_level_is_tested_apart_from_its_mean(term):
    frame = FRAME.assign(side=np.where(FRAME.b, "curved", "flat"))
    frame["y"] = FRAME.b * (3 + np.sin(2 * FRAME.x1)) + FRAME.noise
    model = gkrls(f"y ~ side + {term}").fit(frame)
    trusted, robust = model.term_tests(vcov="bayes").p_value, model.term_tests().p_value
    assert trusted[0] < 1e-6 and robust[0] < 1e-4 and trusted[1] > 0.05 and robust[1] > 0.05


def test_counts_that_vary_too_much_do_not_make_a_spline_significant():
    rng, found = np.random.default_rng(0), []
    for _ in range(20):
        model = gkrls("y ~ s(x, k=4)", family="poisson")
        model.fit({"x": rng.uniform(size=300), "y": rng.poisson(5 * rng.exponential(size=300))})
        found.append([model.term_tests(vcov=vcov).p_value[0] for vcov in (None, "bayes")])
    default, trusted = np.sum(np.array(found) < 0.05, axis=0)
    assert default <= 3 and trusted <= 3


def test_dask_gives_the_same_tests():
    model, columns = gkrls("y_faint ~ s(x1) + s(noise)"), FRAME[["y_faint", "x1", "noise", "county"]]
    expected = model.fit(columns).term_tests(cluster="county")
    pd.testing.assert_frame_equal(
        model.fit(dd.from_pandas(columns, 2)).term_tests(cluster="county"), expected
    )


def test_what_cannot_be_tested_is_said_to_be_so():
    model = fitted("splines")
    assert finding(model.summary(cluster="county"), "untested_terms").values["terms"] == ["re(county)"]
    assert "p_value" not in model.summary(vcov=model.covariance()).parts[1][1]
    with pytest.raises(InputError, match="cannot be tested from a matrix"):
        model.term_tests(vcov=model.covariance())
    with pytest.raises(InputError, match="vcov must be one of"):
        model.term_tests(vcov="robust")


def test_levels_with_infinite_fixed_effects_play_no_part_in_a_test():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"firm": np.arange(3300) // 3, "x": rng.normal(size=3300)})
    frame["y"] = rng.poisson(np.exp(rng.normal(size=1100)[frame.firm] + 0.05 * frame.x**2))
    with warns("infinite_effects"):
        found = gkrls("y ~ s(x) | firm", family="poisson").fit(frame)
    informative = frame[frame.groupby("firm").y.transform("max") > 0]
    expected = gkrls("y ~ s(x) | firm", family="poisson").fit(informative)
    for options in ({}, {"cluster": "firm"}):
        assert_allclose(found.term_tests(**options).p_value, expected.term_tests(**options).p_value, rtol=0.1)
