"""On the same folds and learners, whatever DoubleML also computes is the same."""

import doubleml
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LinearRegression

from gkrls_causal import InputError, dml_ate, dml_plr, make_folds
from tests.studies import COVARIATES, linear, logistic, parametric

pytestmark = pytest.mark.filterwarnings("ignore:Propensity predictions")


def reference(model, frame, folds, *learners, d="d", z=None, clusters=None, n_folds=5, **options):
    """DoubleML, fitting its own learners on our folds."""
    data = doubleml.DoubleMLData(frame, "y", d, COVARIATES, z_cols=z, cluster_cols=clusters)
    fitted = model(data, *learners, n_folds=n_folds, draw_sample_splitting=False, **options)
    shape = (n_folds,) * len(clusters or [None])
    ways = np.array(np.unravel_index(folds, shape))
    samples, cluster_samples = [], []
    for cell in np.ndindex(shape):
        inside = ways == np.array(cell)[:, None]
        samples.append((np.flatnonzero((~inside).all(axis=0)), np.flatnonzero(inside.all(axis=0))))
        pairs = list(zip(clusters or [], inside, strict=False))
        cluster_samples.append(
            tuple([np.unique(frame[x][way == side]) for x, way in pairs] for side in (0, 1))
        )
    fitted.set_sample_splitting([samples], [cluster_samples] if clusters else None)
    return fitted.fit()


def assert_same(ours, theirs, n_clusters=None):
    factor = 1 if n_clusters is None else np.sqrt(n_clusters / (n_clusters - 1))
    assert_allclose(ours.estimate, theirs.coef, rtol=1e-8)
    assert_allclose(ours.std_error, theirs.se * factor, rtol=1e-8)


def plr(frame, folds, **options):
    return reference(doubleml.DoubleMLPLR, frame, folds, LinearRegression(), LinearRegression(), **options)


def irm(frame, folds, **options):
    return reference(doubleml.DoubleMLIRM, frame, folds, LinearRegression(), logistic(), **options)


@pytest.mark.parametrize("d", ["d", "dose"])
def test_plr_equals_doubleml(frame, d):
    ours = dml_plr("y", d, COVARIATES, data=frame, **linear())
    assert_same(ours, plr(frame, ours.folds, d=d))


def test_plr_with_forests_equals_doubleml(frame):
    forest = RandomForestRegressor(5, max_depth=3, random_state=7)
    ours = dml_plr("y", "d", COVARIATES, data=frame, learner=forest)
    assert_same(ours, reference(doubleml.DoubleMLPLR, frame, ours.folds, forest, forest))


@pytest.mark.parametrize(
    ("options", "theirs"),
    [({}, {}), ({"estimand": "att"}, {"score": "ATTE"}), ({"normalize": True}, {"normalize_ipw": True})],
)
def test_ate_equals_doubleml(frame, options, theirs):
    ours = dml_ate("y", "d", COVARIATES, data=frame, **parametric(**options))
    assert_same(ours, irm(frame, ours.folds, **theirs))


@pytest.mark.filterwarnings("ignore::gkrls_causal.OverlapWarning")
def test_clipping_equals_doubleml(frame):
    ours = dml_ate("y", "d", COVARIATES, data=frame, trim=0.2, **parametric())
    config = doubleml.utils.PSProcessorConfig(clipping_threshold=0.2)
    assert ours.n_trimmed > 20
    assert_same(ours, irm(frame, ours.folds, ps_processor_config=config))


def test_atc_is_minus_doublemls_att_of_the_controls(frame):
    ours = dml_ate("y", "d", COVARIATES, data=frame, estimand="atc", **parametric())
    theirs = irm(frame.assign(d=1 - frame.d), ours.folds, score="ATTE")
    assert_allclose([-ours.estimate, ours.std_error], [*theirs.coef, *theirs.se], rtol=1e-8)


@pytest.mark.parametrize(
    ("clusters", "n_folds", "fewest"), [(["village"], 5, 30), (["village", "year"], 3, 24)]
)
def test_clustered_estimates_equal_doubleml_but_for_the_small_sample_factor(frame, clusters, n_folds, fewest):
    folds = make_folds(len(frame), n_folds=n_folds, cluster=frame[clusters])
    given = {"data": frame, "folds": folds, "cluster": clusters, "vcov": "sandwich"}
    theirs = {"clusters": clusters, "n_folds": n_folds}
    assert_same(dml_plr("y", "d", COVARIATES, **given, **linear()), plr(frame, folds, **theirs), fewest)
    ours = dml_ate("y", "d", COVARIATES, **given, **parametric())
    assert_same(ours, irm(frame, folds, **theirs), fewest)
    assert ours.df == fewest - 1


def test_arm_means_and_contrasts_equal_doubleml(frame):
    ours = dml_ate("y", "arm", COVARIATES, data=frame, control="none", **parametric())
    coded = frame.assign(d=frame.arm.map({"none": 0, "cash": 1, "food": 2}))
    learners = LinearRegression(), logistic()
    theirs = reference(doubleml.DoubleMLAPOS, coded, ours.folds, *learners, treatment_levels=[0, 1, 2])
    assert ours.terms == ("cash vs none", "food vs none")
    assert_same(ours.arm_means(), theirs)
    contrasts = theirs.causal_contrast(reference_levels=0)
    assert_allclose([ours.estimate, ours.std_error], [contrasts.thetas, contrasts.ses], rtol=1e-8)


@pytest.mark.parametrize(
    ("estimator", "learners", "model"), [(dml_plr, linear, plr), (dml_ate, parametric, irm)]
)
def test_group_effects_and_projections_equal_doubleml(frame, estimator, learners, model):
    ours = estimator("y", "d", COVARIATES, data=frame, **learners(vcov="sandwich"))
    theirs = model(frame, ours.folds)
    assert_same(ours.group_effects(frame.region), theirs.gate(pd.get_dummies(frame.region)))
    basis = frame.assign(one=1.0)[["one", "a", "c"]]
    assert_same(ours.best_linear_projection(["a", "c"]), theirs.cate(basis))


@pytest.mark.parametrize("case", ["plr", "ate", "att"])
def test_sensitivity_bounds_and_benchmarks_equal_doubleml(frame, case):
    if case == "plr":
        ours = dml_plr("y", "d", COVARIATES, data=frame, **linear())
        theirs = plr(frame, ours.folds)
    else:
        ours = dml_ate("y", "d", COVARIATES, data=frame, estimand=case, **parametric())
        theirs = irm(frame, ours.folds, score={"ate": "ATE", "att": "ATTE"}[case])
    found = ours.sensitivity(cf_y=0.1, cf_d=0.05, rho=0.8)
    expected = theirs.sensitivity_analysis(cf_y=0.1, cf_d=0.05, rho=0.8).sensitivity_params
    assert_allclose(found.bounds, [*expected["theta"]["lower"], *expected["theta"]["upper"]], rtol=1e-8)
    assert_allclose(found.robustness_value, expected["rv"], atol=1e-5)  # DoubleML's optimiser stops there
    assert_allclose(ours.benchmark("b"), theirs.sensitivity_benchmark(["b"]).iloc[0], rtol=1e-6)


def test_doubleml_gives_each_sensitivity_bound_the_standard_error_of_the_other(frame):
    """`test_sensitivity.py` checks against the jackknife that ours are the right way round."""
    ours = dml_plr("y", "d", COVARIATES, data=frame, **linear())
    found = ours.sensitivity(cf_y=0.3, cf_d=0.3)
    theirs = plr(frame, ours.folds).sensitivity_analysis(cf_y=0.3, cf_d=0.3).sensitivity_params["se"]
    errors = np.abs(np.subtract(found.conf_bounds, found.bounds)) / 1.6448536269514722
    assert_allclose(errors, [*theirs["upper"], *theirs["lower"]], rtol=1e-8)


@pytest.mark.parametrize(
    ("estimator", "d", "options"),
    [
        (dml_plr, "d", linear(n_repeats=2)),
        (dml_plr, ["d", "dose"], linear()),
        (dml_plr, "d", linear(cluster=["village", "year"], n_folds=3, vcov="sandwich")),
        (dml_ate, "d", parametric(n_repeats=2, estimand="att")),
        (dml_ate, "d", parametric(normalize=True)),
        (dml_ate, "d", parametric(sample_weight="w")),
        (dml_ate, "d", parametric(cluster="village", vcov="sandwich")),
    ],
)
def test_to_doubleml_reproduces_every_repeat(frame, estimator, d, options):
    ours = estimator("y", d, [*COVARIATES, "region"], data=frame, **options)
    theirs, table = ours.to_doubleml(), ours.repeats()
    factor = np.sqrt(1 + 1 / ours.df)
    assert_allclose(table.estimate, theirs.all_coef.T.ravel(), rtol=1e-8)
    assert_allclose(table.std_error, factor * theirs.all_se.T.ravel(), rtol=1e-8)


def test_to_doubleml_reproduces_the_means_of_several_arms(frame):
    ours = dml_ate("y", "arm", COVARIATES, data=frame, **parametric())
    assert_same(ours.arm_means(), ours.to_doubleml())


def test_to_doubleml_refuses_what_doubleml_would_answer_differently(frame):
    with pytest.raises(InputError, match="no counterpart of estimand='overlap'"):
        dml_ate("y", "d", COVARIATES, data=frame, estimand="overlap", **parametric()).to_doubleml()
    with pytest.raises(InputError, match="no counterpart of sample_weight"):
        dml_plr("y", "d", COVARIATES, data=frame, sample_weight="w", **linear()).to_doubleml()
