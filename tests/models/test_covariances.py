"""Robust covariances, against statsmodels and dense formulas."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist
from sklearn.metrics.pairwise import haversine_distances
from statsmodels.miscmodels.ordinal_model import OrderedModel

from gkrls_causal import Conley, InputError, gkrls
from tests.findings import warns

FORMULA = "y ~ x + z"


@pytest.fixture(scope="module")
def panel():
    """Long enough that clusters straddle chunks."""
    rng, n = np.random.default_rng(0), 9000
    frame = pd.DataFrame(
        {"g": rng.integers(40, size=n), "h": rng.integers(25, size=n), "z": rng.normal(size=n)}
    )
    frame["x"] = rng.normal(size=n) + rng.normal(size=40)[frame.g]
    frame["y"] = (
        frame.x + rng.normal(size=40)[frame.g] + rng.normal(size=25)[frame.h] + frame.z * rng.normal(size=n)
    )
    return frame.assign(w=rng.uniform(0.2, 3, n), lat=rng.uniform(50, 60, n), lon=rng.uniform(170, 190, n))


@pytest.mark.parametrize("vcov", ["hc0", "hc1"])
def test_weighted_robust_errors_equal_statsmodels(vcov, panel):
    expected = smf.wls(FORMULA, panel, weights=panel.w).fit(cov_type=vcov.upper()).cov_params()
    assert_allclose(gkrls(FORMULA).fit(panel, sample_weight="w").coefficients(vcov=vcov).covariance, expected)


@pytest.mark.parametrize("ways", [["g"], ["g", "h"]])
def test_clustered_errors_equal_statsmodels_but_for_its_residual_df_factor(ways, panel):
    model = gkrls(FORMULA).fit(panel)
    expected = smf.ols(FORMULA, panel).fit(
        cov_type="cluster", cov_kwds={"groups": panel[ways].to_numpy().squeeze()}
    )
    for cluster in (ways, panel[ways], panel[ways].to_numpy(), [panel[way] for way in ways]):
        result = model.coefficients(cluster=cluster, vcov="robust_bayes")
        assert_allclose(result.covariance, expected.cov_params() * 8997 / 8999)
        assert result.df == min(panel[ways].nunique()) - 1


def test_clustered_multinomial_errors_equal_statsmodels(panel):
    frame = panel.assign(y=np.digitize(panel.y, [-1, 1]))
    result = gkrls(FORMULA, family="multinomial").fit(frame).coefficients(cluster="g", vcov="robust_bayes")
    options = {"groups": frame.g, "use_correction": False}
    expected = sm.MNLogit(frame.y, sm.add_constant(frame[["x", "z"]])).fit(
        cov_type="cluster", cov_kwds=options, disp=0
    )
    assert_allclose(result.estimate, expected.params.T.to_numpy().ravel(), atol=1e-7)
    assert_allclose(result.std_error, expected.bse.T.to_numpy().ravel() * np.sqrt(40 / 39), rtol=1e-4)


@pytest.mark.parametrize("taper", ["bartlett", "uniform"])
@pytest.mark.parametrize("planar", [False, True])
def test_conley_errors_equal_the_dense_double_sum(taper, planar, panel):
    frame = panel.head(600)
    where, cutoff = frame[["lat", "lon"]].to_numpy(), 1.0 if planar else 100.0
    distance = cdist(where, where) if planar else 6371.0088 * haversine_distances(np.radians(where))
    weights = np.maximum(1 - distance / cutoff, 0) if taper == "bartlett" else distance <= cutoff
    ols = smf.ols(FORMULA, frame).fit()
    influence = ols.model.exog * ols.resid.to_numpy()[:, None] @ ols.normalized_cov_params.to_numpy()
    vcov = Conley("lat", "lon", cutoff=cutoff, taper=taper, planar=planar)
    assert_allclose(
        gkrls(FORMULA).fit(frame).coefficients(vcov=vcov).covariance, influence.T @ weights @ influence
    )


def test_frequentist_and_robust_bayes_errors_equal_their_dense_formulas(train):
    model = gkrls("y ~ re(county)", penalty=7.0).fit(train)
    Z = np.column_stack([np.ones(500), pd.get_dummies(train.county, dtype=float)])
    penalty = np.diag([0] + [7.0] * (Z.shape[1] - 1))
    inverse = np.linalg.inv(Z.T @ Z + penalty)
    residual, edf = train.y.to_numpy() - Z @ inverse @ Z.T @ train.y, np.trace(inverse @ Z.T @ Z)
    scale = residual @ residual / (500 - edf)
    meats = {
        "frequentist": scale * Z.T @ Z,
        "robust_bayes": (Z.T * residual**2) @ Z * 500 / (500 - edf) + scale * penalty,
    }
    for vcov, meat in meats.items():
        expected = np.sqrt(np.diag(Z @ inverse @ meat @ inverse @ Z.T))
        assert_allclose(model.predict_interval(vcov=vcov).std_error, expected)


def test_clusters_line_up_with_the_rows_that_were_kept(train):
    gappy = train.assign(x1=train.x1.mask(train.index % 7 == 0), county=train.county.mask(train.index == 7))
    expected = gkrls("y ~ x1").fit(gappy.dropna()).tidy(cluster="county")
    model = gkrls("y ~ x1", missing="drop").fit(gappy)
    for cluster in ("county", gappy.county, gappy.county.to_numpy()):
        assert_allclose(model.tidy(cluster=cluster).std_error, expected.std_error)


def test_a_negative_two_way_variance_is_repaired_with_a_warning():
    rng = np.random.default_rng(0)
    g, h = np.divmod(np.arange(400), 20)
    frame = pd.DataFrame({"g": g, "h": h, "y": (-1.0) ** (g + h) + rng.normal(size=400) / 100})
    with warns("negative_variance"):
        assert gkrls("y ~ 1").fit(frame).coefficients(cluster=["g", "h"], vcov="robust_bayes").std_error >= 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cluster": np.zeros(500)}, "only one cluster"),
        ({"cluster": np.arange(499)}, "499 rows"),
        ({"cluster": np.r_[np.nan, np.arange(499)]}, "cluster has 1 missing"),
        ({"cluster": pd.Series(np.arange(500), index=np.arange(500)[::-1])}, "indexes"),
        ({"cluster": "nope"}, "no column 'nope'"),
        ({"cluster": "county", "vcov": "bayes"}, "cannot be combined"),
        ({"vcov": "hc3"}, "vcov must be one of"),
        ({"level": 95}, "level"),
        ({"vcov": Conley("income", "x1", cutoff=5)}, "latitude"),
    ],
)
def test_bad_requests_are_explained(options, message, train):
    with pytest.raises(InputError, match=message):
        gkrls("y ~ x1").fit(train).tidy(**options)


@pytest.mark.parametrize("options", [{"cluster": "g"}, {"vcov": "hc1"}])
def test_a_sandwich_keeps_the_variation_that_random_effects_soak_up(options):
    rng, group = np.random.default_rng(0), np.repeat(np.arange(50), 20)
    frame = pd.DataFrame({"g": group, "z": rng.normal(size=50)[group]})
    frame["y"] = frame.z + rng.normal(size=50)[group] + rng.normal(size=1000)
    between = smf.ols("y ~ z", frame.groupby("g").mean()).fit()
    model = gkrls("y ~ z + re(g)", bandwidth="paper").fit(frame)
    assert_allclose(model.tidy(**options).std_error, between.bse, rtol=0.03)
    assert_allclose(model.individual_effects("z", **options).std_error, between.bse["z"], rtol=0.03)


@pytest.mark.parametrize("vcov", [None, "hc0", "frequentist"])
def test_ordered_class_shares_have_the_binomial_standard_error(vcov, train):
    shares = train.y_ordered.value_counts(normalize=True).sort_index()
    model, expected = (
        gkrls("y_ordered ~ 1", family="ordered").fit(train),
        np.sqrt(shares * (1 - shares) / 500),
    )
    assert_allclose(model.average_predictions(vcov=vcov).std_error, expected, rtol=5e-3)
    assert_allclose(model.predict_interval(vcov=vcov).loc[0].std_error, expected, rtol=5e-3)


def test_ordered_slopes_have_statsmodels_clustered_errors(train):
    options = {"groups": pd.factorize(train.county)[0], "use_correction": False}
    expected = OrderedModel(train.y_ordered, train[["x1", "b"]], distr="logit")
    expected = expected.fit(method="newton", disp=0, cov_type="cluster", cov_kwds=options)
    table = (
        gkrls("y_ordered ~ x1 + b", family="ordered").fit(train).tidy(cluster="county", vcov="robust_bayes")
    )
    factor = np.sqrt(train.county.nunique() / (train.county.nunique() - 1))
    assert_allclose(table.std_error[1:], expected.bse.iloc[:2] * factor, rtol=5e-3)


def test_sampling_weights_get_a_sandwich_by_default_and_a_warning_under_rs_settings(panel):
    expected = smf.wls(FORMULA, panel, weights=panel.w)
    errors = gkrls(FORMULA).fit(panel, sample_weight="w").tidy().std_error
    assert_allclose(errors, expected.fit(cov_type="HC1").bse, rtol=2e-3)
    with warns("weights_as_precisions"):
        table = gkrls(FORMULA, bandwidth="paper").fit(panel, sample_weight="w").tidy()
    assert_allclose(table.std_error, expected.fit().bse)
