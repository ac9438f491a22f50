"""Effects by group, individual effects at held values, and a matrix as vcov."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from gkrls_causal import InputError, gkrls, krls
from tests.models.mgcv_cases import FRAME, fitted

pytestmark = pytest.mark.filterwarnings("error::gkrls_causal.GKRLSWarning")

FORMULA = "y_binary ~ b + x1 + x2"


@pytest.fixture(scope="module")
def logits():
    return gkrls(FORMULA, family="binomial").fit(FRAME), smf.logit(FORMULA, FRAME).fit(disp=0)


def slopes(peer, X, column):
    """Each row's slope in a logit, and its gradient in the coefficients."""
    p, beta = peer.model.predict(peer.params.to_numpy(), X)[:, None], peer.params.iloc[column]
    return beta * (p * (1 - p))[:, 0], p * (1 - p) * (beta * (1 - 2 * p) * X + np.eye(X.shape[1])[column])


def test_effects_by_group_and_their_joint_covariance_equal_the_delta_method_on_statsmodels(logits):
    model, peer = logits
    parts = [pd.DataFrame(np.c_[slopes(peer, peer.model.exog, j)]) for j in (2, 3)]
    expected = np.vstack([part.groupby([FRAME.state, FRAME.b]).mean() for part in parts])
    found = model.marginal_effects(["x1", "x2"], by=["state", "b"], vcov="bayes")
    assert_allclose(found.values, expected[:, 0], rtol=1e-6)
    assert_allclose(found.covariance, expected[:, 1:] @ peer.cov_params() @ expected[:, 1:].T, atol=1e-8)
    assert found.labels[:3] == ("x1 (state=a, b=0)", "x1 (state=a, b=1)", "x1 (state=b, b=0)")
    assert_allclose(found.contrast(1, 0, along="b").values, np.diff(expected[:, 0])[::2], atol=1e-8)


def test_groups_may_be_values_in_their_own_order_or_columns_of_other_data(logits):
    model, thirds = logits[0], pd.qcut(FRAME.income, 3, labels=["low", "middle", "high"])
    found = model.marginal_effects("x1", by=thirds, at={"x2": 1}).tidy()
    assert list(found.income) == ["low", "middle", "high"]
    expected = [
        model.marginal_effects("x1", at={"x2": 1}, data=FRAME[thirds == x]).estimate for x in found.income
    ]
    assert_allclose(found.estimate, expected)
    other = FRAME.tail(100)
    means = pd.Series(model.predict_proba(other)[:, 1]).groupby(other.state.to_numpy()).mean()
    assert_allclose(model.average_predictions(by="state", data=other).values, means)


def test_groups_work_with_classes_weights_steps_and_dask():
    model = gkrls("y_class ~ x1 + state", family="multinomial").fit(FRAME, sample_weight="w")
    found = model.average_predictions(by="b", weighted=True).tidy()
    rows = FRAME.b == 1
    expected = np.average(model.predict_proba()[rows], 0, FRAME.w[rows])
    assert_allclose(found.estimate[found.b == 1], expected)
    lazy = gkrls("y ~ x1 * state").fit(dd.from_pandas(FRAME, 2))
    peer = smf.ols("y ~ 0 + state + x1:state", FRAME).fit()
    found = lazy.marginal_effects("x1", by="state", vcov="bayes")
    assert_allclose(
        [found.values, found.std_error], np.array([peer.params, peer.bse])[:, -len(found.values) :]
    )
    with pytest.raises(InputError, match="not among the covariates"):
        lazy.marginal_effects("x1", by="b")
    steps = gkrls("y ~ kernel(x1, x2)", adaptive=True).fit(FRAME.assign(y=3 * (FRAME.x1 > 0) + FRAME.noise))
    alone = steps.marginal_effects(data=FRAME[rows])
    assert_allclose(steps.marginal_effects(by="b").covariance[1::2, 1::2], alone.covariance)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by": "absent"}, "absent"),
        ({"by": "x2"}, "continuous column.*pd.qcut"),
        ({"by": [0, 1, 0]}, "by"),
        ({"by": ["b", "b"]}, "twice"),
        ({"by": FRAME.state.mask(FRAME.index == 0)}, "1 missing value"),
        ({"by": "b", "at": {"b": 1}}, "both at= and by="),
    ],
)
def test_bad_groups_are_refused(logits, options, message):
    with pytest.raises(InputError, match=message):
        logits[0].marginal_effects("x1", **options)


def test_individual_effects_at_held_values_equal_the_delta_method_on_statsmodels(logits):
    model, peer = logits
    found = model.individual_effects("x1", at={"x2": [-1, 2]}, vcov="bayes")
    assert list(found.columns[:3]) == ["term", "x2", "estimate"] and list(found.index[:3]) == [0, 0, 1]
    for value, rows in found.groupby("x2"):
        effects, gradients = slopes(peer, np.c_[peer.model.exog[:, :3], np.full(500, value)], 2)
        errors = np.sqrt(np.sum(gradients @ peer.cov_params().to_numpy() * gradients, axis=1))
        assert_allclose(rows[["estimate", "std_error"]].T, [effects, errors], rtol=1e-5)
    with pytest.raises(InputError, match="at has 'absent'"):
        model.individual_effects("x1", at={"absent": 1})


def test_a_covariance_from_statsmodels_gives_its_standard_errors_in_any_order(logits):
    model, peer = logits[0], smf.logit(FORMULA, FRAME).fit(disp=0, cov_type="HAC", cov_kwds={"maxlags": 5})
    for matrix in (peer.cov_params().iloc[::-1, ::-1], peer.cov_params().to_numpy()):
        assert_allclose(model.tidy(vcov=matrix).std_error, peer.bse)
        assert_allclose(model.marginal_effects("x1", vcov=matrix).std_error, peer.get_margeff().margeff_se[1])
    assert_allclose(model.covariance(), logits[1].cov_params(), rtol=1e-5)
    assert_allclose(model.row_scores(), peer.model.score_obs(peer.params), atol=1e-6)


@pytest.mark.parametrize(
    "model",
    [
        lambda: fitted("quasipoisson"),
        lambda: gkrls("y_ordered ~ income + s(x1)", family="ordered").fit(FRAME),
        lambda: gkrls("y_class ~ income + s(x1)", family="multinomial").fit(FRAME),
        lambda: krls(FRAME[["x1", "x2"]].head(60), FRAME.y.head(60)),
    ],
)
def test_a_sandwich_built_from_the_scores_is_hc0(model):
    model = model()
    bread, scores = model.covariance(vcov="bayes"), model.row_scores()
    own = model.marginal_effects(vcov=bread @ scores.T @ scores @ bread)
    assert_allclose(own.std_error, model.marginal_effects(vcov="hc0").std_error, rtol=1e-6)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda v: v.to_numpy()[:3, :3], r"shape \(3, 3\), but the model has 4"),
        (lambda v: v.drop(index="x1"), "no row for 'x1'"),
        (lambda v: v.assign(other=0), "column too many, for 'other'"),
        (lambda v: v * np.nan, "missing or infinite"),
        (lambda v: -v, "negative variance for 'Intercept'"),
        (lambda v: np.triu(v), "not symmetric"),
        (lambda v: v.to_dict(), "matrix of numbers; got dict"),
    ],
)
def test_a_matrix_that_is_no_covariance_of_the_model_is_refused(logits, spoil, message):
    with pytest.raises(InputError, match=message):
        logits[0].marginal_effects(vcov=spoil(logits[0].covariance()))


def test_a_matrix_cannot_be_clustered(logits):
    with pytest.raises(InputError, match="cluster= would have no effect"):
        logits[0].tidy(vcov=np.eye(4), cluster="county")
