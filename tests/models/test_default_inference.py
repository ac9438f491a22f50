"""What the default of a model does, beside dense formulas, statsmodels, lme4 and known truths."""

import os
import subprocess
import sys
from itertools import permutations

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.interpolate import LSQUnivariateSpline
from scipy.optimize import minimize
from scipy.spatial.distance import cdist
from scipy.special import expit, logsumexp
from sklearn.kernel_ridge import KernelRidge
from statsmodels.discrete.conditional_models import ConditionalLogit

from gkrls_causal import Conley, InputError, gkrls, krls
from gkrls_causal.engine.inference.leverage import leverage_form
from gkrls_causal.models.effects import robust
from tests.conftest import REFERENCE
from tests.findings import codes, finding, warns


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(0)
    g = np.repeat(np.arange(25), [100, *[10] * 24])
    table = pd.DataFrame(rng.normal(size=(340, 2)), columns=["a", "b"]).assign(g=g, z=rng.normal(size=25)[g])
    table["y"] = table.a + table.z + rng.normal(size=25)[g] + rng.normal(size=340) * (1 + table.b.abs())
    return table.assign(w=rng.uniform(1, 3, 340), grade=pd.qcut(table.y, 3, labels=False))


def test_least_squares_keeps_its_estimates_and_gets_errors_between_hc2_and_hc3(frame):
    found, peer = gkrls("y ~ a + b").fit(frame).coefficients(), smf.ols("y ~ a + b", frame).fit()
    assert_allclose(found.estimate, peer.params)
    assert (peer.HC2_se <= found.std_error).all() and (found.std_error <= peer.HC3_se).all()


def test_a_covariate_of_clusters_gets_the_variance_of_leaving_each_out(frame):
    whole = smf.ols("y ~ z", frame).fit().params
    moves = np.array([smf.ols("y ~ z", frame[frame.g != g]).fit().params - whole for g in range(25)])
    found = gkrls("y ~ z").fit(frame, cluster="g").coefficients()
    assert_allclose(found.covariance, moves.T @ moves * 24 / 25)


def test_a_single_treated_cluster_gets_the_noise_that_the_others_show(frame):
    found = gkrls("y ~ d").fit(frame.assign(d=frame.g == 3), cluster="g").marginal_effects("d")
    assert found.std_error == pytest.approx(frame.groupby("g").y.mean().std(), rel=0.3)


def test_the_corrected_slope_of_krls_is_its_own_plus_the_weighted_residuals(frame):
    model = krls(frame[["a", "b"]], frame.y, bandwidth=2, penalty=3)
    x = ((frame[["a", "b"]] - frame[["a", "b"]].mean()) / frame[["a", "b"]].std()).to_numpy()
    kernel = np.exp(-cdist(x, x, "sqeuclidean") / 2)
    slopes = np.mean(-(x[:, [0]] - x[:, 0]) * kernel, axis=0) / frame.a.std()
    weights = np.linalg.solve(kernel + 0.3 * np.eye(340), slopes)
    plain = model.marginal_effects("a", vcov="frequentist").estimate
    assert model.marginal_effects("a").estimate == pytest.approx(
        plain + weights @ model.residuals("response")
    )


def test_a_kernel_that_is_shrunk_to_nothing_is_no_evidence_of_no_effect(frame):
    found = krls(frame[["a", "b"]], frame.y, penalty=1e9).marginal_effects("a")
    peer = smf.ols("y ~ a + b", frame).fit(cov_type="HC3")
    assert peer.bse["a"] < found.std_error < 2 * peer.bse["a"]
    assert abs(found.estimate - peer.params["a"]) < found.std_error


def test_a_coefficient_and_its_marginal_effect_are_corrected_alike(frame):
    model = gkrls("y ~ z + kernel(a, b)").fit(frame)
    effect, table = model.marginal_effects("z"), model.tidy().set_index("term")
    assert_allclose(
        [effect.estimate, effect.std_error], table.loc["z", ["estimate", "std_error"]].astype(float)
    )
    assert "debiased" in codes(effect) and "debiased" not in codes(model.marginal_effects(vcov="hc1"))
    assert "debiased" in codes(model.marginal_effects(vcov=Conley("a", "b", cutoff=0.1, planar=True)))


@pytest.mark.parametrize("cluster", [None, "g"])
def test_very_many_estimates_get_the_same_values_and_nearly_the_same_errors(frame, cluster, monkeypatch):
    model = gkrls("y ~ z + s(a)").fit(frame, cluster=cluster)
    usual = model.marginal_effects()
    monkeypatch.setattr(robust, "_MOST_ESTIMATES", 1)
    assert_allclose(model.marginal_effects().estimate, usual.estimate)
    assert_allclose(model.marginal_effects().std_error, usual.std_error, rtol=0.2)


@pytest.mark.parametrize("family", ["gaussian", "ordered", "multinomial", "krls"])
def test_the_clusters_of_a_fit_are_no_covariate_and_serve_every_table(frame, family):
    table = frame[["a", "z", "g", "grade"]]
    if family == "krls":
        model = krls(None, "grade", data=table, cluster="g")
    else:
        model = gkrls(family=family).fit(table, "grade", cluster="g")
    assert list(model.feature_names_in_) == ["a", "z"]
    for found in (model.marginal_effects(), model.average_predictions(), model.summary()):
        assert finding(found, "clustered").values["counts"] == [25]
    assert_allclose(model.predict_interval().std_error, model.predict_interval(cluster=frame.g).std_error)
    assert finding(model.marginal_effects(cluster=frame.index // 10), "clustered").values["counts"] == [34]
    assert "clustered" not in codes(model.marginal_effects(vcov="bayes"))


def test_krls_chooses_its_penalty_by_holding_clusters_out_whole(frame):
    X, groups, grid = frame[["a", "z"]], frame.g % 5, np.geomspace(0.01, 100, 30)
    x, errors = (X - X.mean()) / X.std(), 0
    for held in (groups == g for g in range(5)):
        centre = frame.y[~held].mean()
        fits = (
            KernelRidge(each, kernel="rbf", gamma=0.5).fit(x[~held], frame.y[~held] - centre) for each in grid
        )
        errors += np.array([np.mean((centre + fit.predict(x[held]) - frame.y[held]) ** 2) for fit in fits])
    model = krls(X, frame.y, cluster=groups, bandwidth=2, penalty_bounds=(0.01, 100))
    assert model.penalty_ == pytest.approx(grid[errors.argmin()])


def test_a_dask_frame_gives_the_same_default_intervals(frame):
    fits = [
        gkrls("y ~ z + s(a)").fit(table, sample_weight="w", cluster="g").marginal_effects().tidy()
        for table in (frame, dd.from_pandas(frame, 2))
    ]
    pd.testing.assert_frame_equal(*fits)


def test_weights_average_the_effects_unless_the_model_is_to_give_rs_numbers(frame):
    for options, weights in (({}, frame.w), ({"bandwidth": "paper"}, None)):
        model = gkrls("y ~ a * b", **options).fit(frame, sample_weight="w")
        slopes = model.individual_effects("a", vcov="hc1").estimate
        found = model.marginal_effects("a", vcov="hc1").estimate
        assert found == pytest.approx(np.average(slopes, weights=weights))


MIXED, LME4 = (pd.read_csv(REFERENCE / name) for name in ("mixed.csv", "mixed_fits.csv"))


@pytest.mark.parametrize("case", ["logit", "probit", "trials"])
def test_a_random_effect_on_small_groups_equals_lme4s_quadrature(case):
    left, link = "cbind(wins, 2 - wins)" if case == "trials" else "y", "probit" if case == "probit" else None
    model = gkrls(f"{left} ~ x + z + re(group)", family="binomial", link=link).fit(MIXED)
    expected = LME4[LME4.case == case]
    assert_allclose(model.tidy().estimate, expected.estimate, atol=2e-3)
    assert_allclose(model.penalties_.iloc[0] ** -0.5, expected.sd, rtol=3e-3)
    assert_allclose(model.tidy(vcov="bayes").std_error, expected.std_error, rtol=0.06)
    assert_allclose(model.tidy().std_error, expected.std_error, rtol=0.1)
    assert model.warnings_ == ()


@pytest.mark.parametrize("left", ["y", "cbind(wins, 2 - wins)"])
def test_a_groups_sampling_weight_counts_as_copies_of_the_group_and_not_of_its_rows(left):
    table = MIXED.assign(copies=np.where(pd.factorize(MIXED.group)[0] % 4, 1, 6))
    copied = table.loc[table.index.repeat(table.copies)]
    copied = copied.assign(group=copied.groupby([copied.group, copied.groupby(level=0).cumcount()]).ngroup())
    formula = f"{left} ~ x + z + re(group)"
    weighted = gkrls(formula, family="binomial").fit(table, sample_weight="copies")
    expected = gkrls(formula, family="binomial").fit(copied.reset_index(drop=True))
    assert_allclose(weighted.tidy().estimate, expected.tidy().estimate, atol=5e-3)
    assert_allclose(weighted.penalties_, expected.penalties_, rtol=0.01)


@pytest.mark.parametrize("family", ["binomial", "ordered"])
def test_effects_beside_a_random_effect_average_over_what_is_unknown_of_it(family):
    rng = np.random.default_rng(0)
    g, x = np.repeat(np.arange(1500), 3), rng.normal(size=4500)
    eta = x + 1.5 * rng.normal(size=1500)[g]
    y = np.digitize(eta + rng.logistic(size=4500), [0] if family == "binomial" else [-1.5, 0])
    table = pd.DataFrame({"g": g, "x": x, "y": y}).head(4500 if family == "binomial" else 1800)
    model = gkrls("y ~ x + re(g)", family=family).fit(table)
    found = model.marginal_effects("x").tidy().iloc[-1]
    assert abs(found.estimate - np.mean(expit(eta) * expit(-eta))) < 2 * found.std_error
    assert abs(model.tidy().estimate.iloc[1] - 1) < 2 * model.tidy().std_error.iloc[1]


def test_two_random_effects_on_small_groups_are_near_lme4s_laplace_fit():
    table = MIXED.assign(other=np.arange(len(MIXED)) % 200)
    model = gkrls("crossed ~ x + re(group) + re(other)", family="binomial").fit(table.head(700))
    found, at_modes = model.tidy().iloc[1], model.tidy(vcov="bayes").iloc[1]
    expected = LME4[LME4.case == "crossed"].iloc[1]
    # It is one step, at mgcv's variances, so it comes only near.
    assert abs(found.estimate - expected.estimate) < expected.std_error / 2
    assert abs(at_modes.estimate - expected.estimate) > expected.std_error
    assert found.std_error == pytest.approx(expected.std_error, rel=0.2)


@pytest.mark.parametrize("formula", ["y ~ x | g", "y ~ x + C(g)"])
def test_a_logit_with_many_fixed_effects_is_near_the_conditional_logit(formula):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"g": np.repeat(np.arange(150), 6), "x": rng.normal(size=900)})
    table["y"] = rng.binomial(1, expit(table.x + rng.normal(size=150)[table.g]))
    table = table[table.groupby("g").y.transform("nunique") > 1]
    expected = ConditionalLogit(table.y, table[["x"]], groups=table.g).fit().params["x"]
    model = gkrls(formula, family="binomial").fit(table)
    assert model.tidy().set_index("term").estimate["x"] == pytest.approx(expected, rel=0.03)
    with warns("incidental_parameters"):
        assert model.tidy(vcov="hc1").set_index("term").estimate["x"] > 1.2 * expected
    with pytest.raises(InputError, match="too much to correct"):
        gkrls(formula, family="binomial").fit(table.groupby(["g", "y"]).head(1)).coefficients()


def test_a_multinomial_with_many_fixed_effects_is_near_the_conditional_logit():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"g": np.repeat(np.arange(60), 6), "x": rng.normal(size=360)})
    utility = np.outer(table.x, [0, 1, -0.5]) + rng.normal(size=(60, 3))[table.g] / 2
    table["y"] = np.argmax(utility + rng.gumbel(size=(360, 3)), axis=1)
    x, y = (table[name].to_numpy().reshape(60, 6) for name in "xy")
    orders = y[:, list(permutations(range(6)))]

    def loss(slopes):
        each = np.einsum("gpt,gt->gp", np.append(0, slopes)[orders], x)
        return np.sum(logsumexp(each, axis=1) - each[:, 0])

    expected = minimize(loss, [1, -0.5]).x
    with warns("separated"):
        model = gkrls("y ~ x | g", family="multinomial").fit(table)
    assert_allclose(model.tidy().estimate, expected, atol=0.05)


@pytest.mark.parametrize("beside", ["", " + re(h)", " + z:g", " | h", " + g", " + C(g) * z", " | pair"])
def test_splines_by_a_factor_get_each_levels_mean_just_once(beside):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"x": rng.normal(size=200), "z": rng.normal(size=200), "h": np.arange(200) % 5})
    table = table.assign(g=rng.choice(["a", "b"], 200), pair=lambda x: x.g + x.h.astype(str))
    table["y"] = 5 * (table.g == "b") + np.sin(table.x) + rng.normal(size=200) / 4
    model = gkrls(f"y ~ s(x, by=g){beside}").fit(table)
    assert model.scale_ < 0.1 and model.warnings_ == ()


@pytest.mark.parametrize("term", ["g", "re(g)", "kernel(a, g)"])
def test_a_new_level_that_is_a_known_one_misspelt_is_refused(frame, term):
    table = frame.assign(g=np.where(frame.a > 0, "north", "south"))
    model = gkrls(f"y ~ {term}", bandwidth="paper").fit(table)
    with pytest.raises(InputError, match=r"'North ', where the fit has 'north'"):
        model.predict(table.head(1).assign(g="North "))


def test_clusters_of_a_fit_that_are_spelt_in_two_ways_are_refused(frame):
    with pytest.raises(InputError, match="differ only in case"):
        gkrls("y ~ a").fit(frame, cluster=np.where(frame.a > 0, "Town", "town") + frame.g.astype(str))


@pytest.mark.parametrize("fit", [gkrls().fit, krls])
def test_far_outside_the_data_predictions_stay_bounded_and_intervals_widen(frame, fit):
    model, new = fit(frame[["a", "b"]], frame.y), pd.DataFrame({"a": [0, 5, 50, 5000], "b": 0})
    table = model.predict_interval(new)
    assert (table.estimate.abs() < 2 * frame.y.abs().max()).all()
    assert table.std_error.is_monotonic_increasing
    assert ((table.conf_low < new.a) & (new.a < table.conf_high))[1:].all()
    assert model.individual_effects("a", data=new).conf_high.iloc[-1] > 1
    assert model.marginal_effects("a", at={"a": [50]}).conf_int()[1] > 1


def test_b_splines_are_scipys_within_the_data_and_flat_but_doubtful_beyond(frame):
    model, ordered = gkrls("y ~ bs(a, df=4)").fit(frame), frame.sort_values("a")
    peer = LSQUnivariateSpline(ordered.a, ordered.y, [frame.a.median()])
    new = pd.DataFrame({"a": [frame.a.min(), 0, frame.a.max()]})
    assert_allclose(model.predict(new), peer(new.a))
    far = np.array([5, 8, 50])
    table = model.predict_interval(pd.DataFrame({"a": far}))
    assert_allclose(table.estimate, peer(frame.a.max() + 0.02 * np.ptp(frame.a)))
    assert ((table.conf_low < frame.y.mean()) & (far < table.conf_high)).all()
    assert model.marginal_effects().estimate == pytest.approx(peer.derivative()(frame.a).mean())


@pytest.mark.slow
def test_fits_are_the_same_without_numbas_compiler(capsys):
    script = (
        "import numpy as np; from gkrls_causal import gkrls\n"
        "X = np.random.default_rng(0).normal(size=(80, 3))\n"
        "for options in {}, {'adaptive': True}, {'family': 'tweedie', 'bandwidth': 'paper'}:\n"
        "    print(gkrls(**options).fit(X[:, :2], np.exp(X[:, 0] + X[:, 2] / 3)).predict()[0])"
    )

    environment = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    done = subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True, check=True)
    exec(script, {})
    assert_allclose(*(np.array(x.split(), float) for x in (done.stdout, capsys.readouterr().out)), rtol=1e-3)


def test_leverages_without_whitening_give_the_same_standard_errors(monkeypatch):
    rng = np.random.default_rng(0)
    X = rng.uniform(0, 6, (2000, 2))
    model = gkrls().fit(X, np.sin(X[:, 0]) * np.cos(X[:, 1]) + rng.normal(size=2000))
    expected = model.marginal_effects().std_error
    monkeypatch.setattr("gkrls_causal.engine.design._MANY_ROWS", 0)
    assert not leverage_form(model._fit)[0].whitens
    np.testing.assert_allclose(model.marginal_effects().std_error, expected, rtol=1e-7)


@pytest.mark.parametrize("lacking", ["a", "c"])
def test_a_level_that_lacks_a_class_might_have_had_one_event(lacking):
    rng, is_small = np.random.default_rng(0), np.arange(400) < 20
    y = np.where(is_small, rng.choice(["b", *({"a", "c"} - {lacking})], 400), rng.choice([*"abc"], 400))
    with warns("separated"):
        model = gkrls("y ~ small", family="multinomial").fit(pd.DataFrame({"y": y, "small": is_small * 1}))
    found = model.average_predictions(at={"small": [1]}).tidy().set_index("outcome")
    assert found.std_error[lacking] == pytest.approx(1 / 20, rel=0.02)
    assert model.tidy().query("term == 'small' and outcome == 'c'").p_value.item() > 0.9
