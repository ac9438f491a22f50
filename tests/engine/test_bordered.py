"""Solving for a large factor level by level gives what the dense matrices give."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from gkrls_causal import Conley, gkrls
from gkrls_causal.exceptions import SizeError
from gkrls_causal.models.fitting import builder
from tests.findings import warns

pytestmark = pytest.mark.filterwarnings("ignore::gkrls_causal.exceptions.DataWarning")


def panel(n_firms, n_years, seed=0):
    rng, n = np.random.default_rng(seed), n_firms * n_years
    firm = rng.permutation(n) % n_firms
    data = pd.DataFrame(rng.normal(size=(n, 3)), columns=["x", "a", "b"])
    data["firm"], data["year"], data["w"] = firm, rng.integers(25, size=n), rng.uniform(0.5, 2, n)
    data["state"], data["size"] = firm % 21, np.cos(firm)
    data["truth"] = data.x / 2 + np.sin(data.a) * data.b / 2 + rng.normal(size=n_firms)[firm] / 2
    data["y"] = data.truth + rng.normal(size=n)
    data["binary"] = 1 * (data.truth + rng.logistic(size=n) > 0)
    data["count"] = rng.poisson(np.exp(data.truth) * rng.gamma(3, 1 / 3, n))
    data["positive"] = np.exp(data.truth) * rng.gamma(4, 1 / 4, n)
    data["share"] = 1 / (1 + np.exp(-data.truth - rng.normal(size=n) / 2))
    return data


def answers(model, data):
    found = [[model.edf_, model.scale_], model.predict_interval(data.head(20))[["estimate", "std_error"]]]
    spreads = [{"vcov": x} for x in ("bayes", "frequentist", "hc1", "robust_bayes")]
    spreads += [{"cluster": x} for x in ("firm", "year", ["state", "year"])]
    for spread in [*spreads, {"vcov": Conley("a", "b", cutoff=20)}]:
        effects = model.marginal_effects(["x", "a"], **spread)
        found += [effects.values, effects.std_error]
    for spread in ({"vcov": "robust_bayes", "cluster": "year"}, {"cluster": "state"}, {"vcov": "hc0"}):
        found.append(model.predict_interval(data.head(20), **spread).std_error)
        found.append(model.individual_effects("a", data=data.head(20), **spread).std_error)
        found.append(model.individual_effects("firm", kind=(1, 2), data=data.head(3), **spread).std_error)
    return np.concatenate([np.ravel(each) for each in found])


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x + kernel(a, b) + re(firm)", {}),
        ("y ~ x + a + re(firm) + re(year)", {"method": "gcv"}),
        ("y ~ a + x + re(firm, slope=size) | year", {}),
        ("y ~ 0 + x + te(a, b, k=4) + re(firm)", {}),
        ("y ~ x + size + te(a, b, k=4) + re(year) | firm", {}),
        ("binary ~ x + kernel(a, b) + re(firm)", {"family": "binomial", "link": "probit"}),
        ("binary ~ x + kernel(a, b) | firm + state", {"family": "binomial", "penalty": 1}),
        ("count ~ x + size + kernel(a, b) | firm + year", {"family": "poisson"}),
        ("count ~ x + kernel(a, b) + re(firm)", {"family": "negative_binomial"}),
        ("count ~ x + s(a) | firm", {"family": "quasipoisson"}),
        ("count ~ x + s(a) | firm", {"family": "tweedie"}),
        ("positive ~ x + kernel(a, b) | firm", {"family": "gamma"}),
    ],
)
def test_fits_effects_and_every_covariance_equal_the_dense_ones(formula, options, monkeypatch):
    data, found = panel(50, 10), []
    for most in (1000, 30):
        monkeypatch.setattr(builder, "MOST_JOINT_LEVELS", most)
        model = gkrls(formula, bandwidth="paper", sketch_size=12, **options).fit(data, sample_weight="w")
        assert model.converged_ and bool(model._fit.design.n_eliminated) == (most == 30)
        found.append(answers(model, data))
    assert_allclose(*found, rtol=1e-3, atol=1e-5)


@pytest.mark.parametrize(("outcome", "family"), [("share", "beta"), ("y", "scaled_t")])
def test_families_with_a_shape_nearly_keep_their_sandwich_when_it_is_held(outcome, family, monkeypatch):
    data, found = panel(50, 10), []
    for most in (1000, 30):
        monkeypatch.setattr(builder, "MOST_JOINT_LEVELS", most)
        model = gkrls(f"{outcome} ~ x + s(a) + re(firm)", family=family).fit(data)
        found.append(model.tidy(cluster="firm").query("term == 'x'")[["estimate", "std_error"]])
    assert_allclose(*found, rtol=0.03)


def test_the_summary_and_the_whole_covariance_equal_the_dense_ones(monkeypatch):
    data, models = panel(100, 5), []
    for most in (1000, 30):
        monkeypatch.setattr(builder, "MOST_JOINT_LEVELS", most)
        models.append(gkrls("y ~ x + s(a) + re(firm)").fit(data))
    assert_allclose(*(model.covariance(cluster="year") for model in models), rtol=1e-3, atol=1e-6)
    assert_allclose(*(model.aic() for model in models), atol=0.5)
    assert "re(firm)" in str(models[1].summary())


@pytest.mark.parametrize("factor", ["| firm", "+ C(firm)", "+ re(firm)"])
def test_more_levels_than_a_dense_model_could_hold_fit_in_little_memory(factor):
    data = panel(12_000, 3)
    model = gkrls(f"y ~ x + kernel(a, b) {factor}", bandwidth="paper", sketch_size=25, n_jobs=1)
    tracemalloc.start()
    slope = model.fit(data).marginal_effects(cluster="firm").tidy().set_index("term").loc["x"]
    model.summary()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100e6, "one dense matrix of these levels would take over a gigabyte"
    assert abs(slope.estimate - 0.5) < 3 * slope.std_error < 0.025
    with pytest.raises(SizeError, match="too many levels to compare"):
        model.marginal_effects("firm")


def test_levels_spread_over_many_chunks_give_the_weighted_within_estimate():
    data = panel(9000, 5)
    means = (data[["x", "y"]].mul(data.w, axis=0)).groupby(data.firm).transform("sum")
    x, y = (data[["x", "y"]] - means.div(data.groupby("firm").w.transform("sum"), axis=0)).T.to_numpy()
    slope = (data.w * x) @ y / (data.w @ x**2)
    totals = (data.w * x * (y - slope * x)).groupby(data.state).sum()
    error = np.sqrt(totals @ totals * 21 / 20) / (data.w @ x**2)
    found = gkrls("y ~ x | firm").fit(data, sample_weight="w").coefficients(vcov="hc0", cluster="state")
    assert_allclose([found.estimate, found.std_error], [slope, error], rtol=1e-9)


def test_what_cannot_be_solved_level_by_level_is_refused_with_the_rule():
    with pytest.raises(SizeError, match="One random factor, or one fixed factor after a bar"):
        gkrls("y ~ x + re(firm) + re(firm, slope=x)").fit(panel(12_000, 2))


def test_a_negative_two_way_variance_is_repaired_without_the_whole_matrix(monkeypatch):
    monkeypatch.setattr(builder, "MOST_JOINT_LEVELS", 30)
    data = panel(50, 10).assign(few=lambda x: x.year % 2, other=lambda x: x.year // 13)
    model = gkrls("y ~ x + a | firm").fit(data)
    with warns("negative_variance"):
        both = model.predict_interval(cluster=["few", "other"]).std_error
    assert (both >= model.predict_interval(cluster="few").std_error).all()


def test_a_dask_frame_gives_the_same_fit(monkeypatch):
    import dask
    import dask.dataframe as dd

    monkeypatch.setattr(builder, "MOST_JOINT_LEVELS", 30)
    data, found = panel(50, 10), []
    with dask.config.set(scheduler="synchronous"):
        for table in (data, dd.from_pandas(data, npartitions=2)):
            model = gkrls("count ~ x | firm^state + year", family="poisson").fit(table)
            found.append(model.marginal_effects(cluster="year").tidy()[["estimate", "std_error"]])
    assert_allclose(*found, rtol=1e-6)
