"""Residuals, the log-likelihood and the AIC, against mgcv's answers from reference/families.R."""

import dask.dataframe as dd
import numpy as np
import pytest
import statsmodels.formula.api as smf
from matplotlib import pyplot
from numpy.testing import assert_allclose
from statsmodels.genmod import families

from gkrls_causal import InputError, gkrls, krls, plots
from tests.findings import finding, warns
from tests.models.mgcv_cases import FRAME, MODELS, RECORDED, fitted

UNWEIGHTED = [name for name in MODELS if not name.startswith("weighted")]


@pytest.mark.parametrize("name", UNWEIGHTED)
def test_residuals_and_deviances_equal_mgcvs(name):
    model, expected = fitted(name), RECORDED[name]
    for kind in ("deviance", "pearson"):
        assert_allclose(model.residuals(kind)[:15], expected[f"{kind}_residuals"], atol=1e-3)
    deviance, null = expected["deviance"]
    assert_allclose(np.sum(model.residuals() ** 2), deviance, rtol=1e-4)
    # For the beta's null model mgcv takes the outcome's average, which is not quite the best mean.
    assert_allclose(model._null_deviance() * model._fit.family.dispersion, null, rtol=1e-3)


@pytest.mark.parametrize("name", [name for name in UNWEIGHTED if RECORDED[name]["aic"]])
def test_the_log_likelihood_and_aic_equal_mgcvs(name):
    assert_allclose(fitted(name).log_likelihood(), RECORDED[name]["log_likelihood"], atol=0.005)
    # One part of the allowance for choosing penalties depends on the basis, and mgcv's is another.
    assert_allclose(fitted(name).aic(), RECORDED[name]["aic"], atol=0.5)


def test_without_penalties_everything_equals_statsmodels():
    model = gkrls("y_count ~ b + x1", family="poisson").fit(FRAME)
    peer = smf.glm("y_count ~ b + x1", FRAME, family=families.Poisson()).fit()
    for kind in ("deviance", "pearson", "response", "working"):
        assert_allclose(model.residuals(kind), getattr(peer, f"resid_{kind}"), atol=1e-6)
    assert_allclose([model.log_likelihood(), model.aic()], [peer.llf, peer.aic])
    assert finding(model.summary(), "fit").values["criteria"]["AIC"] == pytest.approx(peer.aic, abs=0.05)


def test_classes_have_a_residual_each_and_the_likelihood_of_statsmodels():
    model = gkrls("y_class ~ x1", family="multinomial").fit(FRAME)
    peer = smf.mnlogit("y_class ~ x1", FRAME).fit(disp=0)
    assert_allclose([model.log_likelihood(), model.aic()], [peer.llf, peer.aic])
    observed = FRAME[["y_class"]].to_numpy() == model.classes_
    assert_allclose(model.residuals("response")[model.classes_], observed - peer.predict(), atol=1e-6)
    assert_allclose(np.sum(model.residuals() ** 2), -2 * peer.llf)
    with pytest.raises(InputError, match="no working residual"):
        model.residuals("working")


def test_residuals_line_up_with_the_input():
    frame = FRAME[["y", "x1"]].assign(x1=FRAME.x1.mask(FRAME.index == 3))
    model = gkrls("y ~ x1", missing="drop")
    expected = smf.ols("y ~ x1", frame).fit().resid.reindex(frame.index)
    assert_allclose(model.fit(frame).residuals(), expected)
    assert_allclose(model.fit(dd.from_pandas(frame, 2)).residuals().compute(), expected.dropna())
    classic = krls(FRAME[["x1"]].head(50), FRAME.y.head(50))
    assert_allclose(classic.residuals(), FRAME.y.head(50) - classic.predict())


def test_a_criterion_that_does_not_apply_is_refused_or_warned_of():
    with pytest.raises(InputError, match="no likelihood or AIC"):
        fitted("quasipoisson").aic()
    assert "AIC" not in fitted("quasipoisson").summary()
    weighted = fitted("weighted_tweedie")
    assert_allclose(weighted.log_likelihood(), RECORDED["weighted_tweedie"]["log_likelihood"], atol=0.005)
    with warns("weighted_aic"):
        weighted.aic()
    with pytest.raises(InputError, match="kind must be one of 'deviance'"):
        weighted.residuals("raw")


def test_the_plot_shows_the_average_residual_of_each_level():
    model = gkrls("y_count ~ x1 + re(state)", family="poisson").fit(FRAME)
    ax = plots.residuals(model, along="state", kind="response")
    groups = (FRAME.y_count - model.predict()).groupby(FRAME.state)
    points, _, [bars] = ax.containers[0]
    assert [label.get_text() for label in ax.get_xticklabels()] == list(groups.groups)
    assert_allclose(points.get_ydata(), groups.mean())
    assert_allclose([np.ptp(bar[:, 1]) for bar in bars.get_segments()], 2 * 1.98 * groups.sem(), rtol=0.02)
    pyplot.close(ax.figure)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"along": "y"}, "along has 'y'"),
        ({"kind": "raw"}, "kind"),
        ({"n_bins": 0}, "n_bins"),
        ({"outcome": 1}, "left out"),
    ],
)
def test_the_plot_refuses_bad_options(options, message):
    with pytest.raises(InputError, match=message):
        plots.residuals(fitted("logit"), **options)
