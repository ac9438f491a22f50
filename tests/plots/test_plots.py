"""What each plot draws is what the matching table holds."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.exceptions import NotFittedError

from gkrls_causal import (
    InputError,
    dml_ate,
    dml_late,
    dml_pliv,
    dml_plr,
    dml_survival,
    gkrls,
    kbal_panel,
    kbal_survey,
    kbal_weights,
    krls,
    plots,
    rlearner,
)
from tests.panels import IDS, staggered
from tests.results.drawn import (
    HOSTILE,
    assert_curve,
    assert_points,
    curves,
    guides,
    legend,
    rendered_text,
    rows,
)

A, B = HOSTILE[:2]
N = 500
PAPER = gkrls(bandwidth="paper")

rng = np.random.default_rng(0)
X = pd.DataFrame({A: rng.uniform(-2, 2, N), B: rng.uniform(0, 3, N), "g": rng.choice(["u", "v", "w"], N)})
D = pd.Series(rng.binomial(1, 0.45 + 0.1 * X[A]), name="d")
Y = (D * (1 + X[A]) + np.sin(X[B]) + rng.normal(size=N)).rename("y")
W, CLUSTER = rng.uniform(0.5, 2, N), rng.integers(40, size=N)


@pytest.fixture(scope="module")
def model():
    return gkrls(bandwidth="paper").fit(X, Y)


@pytest.fixture(scope="module")
def effects():
    return rlearner(Y, D, X, learner=PAPER, n_folds=3, cluster=CLUSTER, sample_weight=W)


@pytest.fixture(scope="module")
def balanced():
    return kbal_weights(X, D)


def test_a_prediction_curve_is_the_mean_of_predictions_over_the_central_range(model):
    ax = plots.prediction_curve(model, A, at={"g": ["u", "w"]}, n_points=5, cluster=CLUSTER, level=0.9)
    x = np.linspace(*X[A].quantile([0.025, 0.975]), 5)
    assert_allclose(curves(ax)[1].get_ydata(), [model.predict(X.assign(**{A: a}, g="w")).mean() for a in x])
    assert_curve(ax, 0, x, model.average_predictions(at={A: x, "g": "u"}, cluster=CLUSTER, level=0.9).tidy())
    assert legend(ax) == ["g = u", "g = w"]
    assert np.isin(ax.lines[-1].get_xdata(), X[A]).all()


def test_along_is_the_axis_even_if_another_variable_has_more_values(model):
    ax = plots.prediction_curve(model, 0, at={A: [-1, 0, 1], B: [0, 1, 2, 3]})
    assert [line.get_xdata().tolist() for line in curves(ax)] == [[-1, 0, 1]] * 4


def test_a_factor_gets_points(model):
    ax = plots.prediction_curve(model, "g")
    assert_points(ax, 0, model.average_predictions(at={"g": ["u", "v", "w"]}).tidy())
    assert rows(ax) == ["g = u", "g = v", "g = w"]


def test_an_effect_curve_is_the_marginal_effect_on_the_grid():
    model, x = krls(X[[A, B]][:100], Y[:100]), [0.5, 1, 2]
    ax = plots.effect_curve(model, A, along=B, at={B: x}, kind="iqr")
    assert_curve(ax, 0, x, model.marginal_effects(A, at={B: x}, kind="iqr").tidy())
    assert_curve(plots.effect_curve(model, B, at={B: x}), 0, x, model.marginal_effects(B, at={B: x}).tidy())


def contour_points(contours):
    """Each vertex of a set of contour lines, with its level."""
    pairs = zip(contours.levels, contours.get_paths(), strict=True)
    return [(*vertex, level) for level, path in pairs for vertex in path.vertices]


def test_a_surfaces_contours_lie_where_the_model_predicts_their_level(model):
    ax = plots.surface(model, A, B, at={"g": "v", B: np.linspace(3, 0, 21)}, n_points=25)
    a, b, level = np.array(contour_points(ax.collections[1])).T
    assert_allclose(model.predict(pd.DataFrame({A: a, B: b, "g": "v"})), level, atol=0.01)
    assert ax.get_ylim() == (0, 3)


def test_a_surface_draws_the_class_that_was_named():
    model = gkrls(family="ordered", bandwidth="paper").fit(X[[A, B]], pd.qcut(Y, 3, labels=False))
    a, b, level = np.array(contour_points(plots.surface(model, A, B, outcome=2).collections[1])).T
    assert_allclose(model.predict_proba(pd.DataFrame({A: a, B: b}))[:, 2], level, atol=0.01)
    with pytest.raises(InputError, match="one of the classes 0, 1, 2"):
        plots.surface(model, A, B)


def test_relevance_bars_are_the_table_and_say_what_was_left_out(model):
    ax = plots.relevance(model, top=2)
    assert_allclose([bar.get_width() for bar in ax.patches], model.relevance().relevance[:2])
    assert "2 of 3" in ax.get_xlabel()


def test_overlap_is_a_weighted_histogram_of_each_arms_propensities(effects):
    ax, propensity = plots.overlap(effects, bins=8), effects.nuisance.raw_propensity
    for arm in (0, 1):
        mass, edges = np.histogram(propensity[arm == D], 8, (0, 1), weights=W[arm == D])
        assert_allclose(ax.patches[2 * arm + 1].get_data().values, mass / mass.sum())
        assert_allclose(ax.patches[2 * arm + 1].get_data().edges, edges)
    assert legend(ax)[1] == f"d = 1 ({D.sum()} rows)"


def test_several_arms_are_named_in_overlap_and_love_plots():
    result = dml_ate(Y, X.g, X[[B]].set_axis(["x"], axis=1), control="v", learner=PAPER, n_folds=2)
    assert plots.overlap(result, term="w vs v").get_xlabel() == "Propensity of g = w"
    assert sorted(rows(plots.love(result))) == ["x (u)", "x (w)"]


@pytest.mark.parametrize("measure", ["smd", "correlation"])
def test_a_love_plot_is_the_balance_table_worst_first(measure):
    plain = X.set_axis(["a", "b", "g"], axis=1)
    result = kbal_weights(plain, D) if measure == "smd" else dml_plr(D, Y, plain, learner=PAPER)
    ax = plots.love(result, threshold=0.25)
    table = result.balance().loc[rows(ax)]
    assert len(table) == 5 and table[f"{measure}_before"].abs().is_monotonic_decreasing
    assert_allclose(ax.lines[0].get_xdata(), table[f"{measure}_before"])
    assert_allclose(ax.lines[1].get_xdata(), table[f"{measure}_after"])
    assert guides(ax, vertical=True) == [0, -0.25, 0.25]


def test_a_shortened_love_plot_keeps_a_covariate_that_weighting_made_worse(balanced):
    table = balanced.balance()
    table.loc["g[w]", ["smd_before", "smd_after"]] = 0.0, 5.0
    ax = plots.love(table, top=2)
    assert rows(ax)[-1] == "g[w]" and "2 of 5" in ax.get_xlabel()


def test_the_bias_path_marks_the_least_bound_and_the_bound_before(balanced):
    ax = plots.bias_path(balanced)
    assert_allclose(ax.lines[0].get_xydata(), balanced.path[["dims", "bias_bound"]])
    assert_allclose(ax.lines[1].get_xydata(), [[balanced.n_dims, balanced.bias_bound]])
    assert guides(ax, vertical=False) == [balanced.bias_bound_before]
    assert_allclose(plots.bias_path(balanced, measure="ess").lines[0].get_ydata(), balanced.path.ess)


@pytest.mark.parametrize(("estimand", "arms"), [("att", [0]), ("atc", [1]), ("ate", [0, 1])])
def test_the_weights_plot_accumulates_each_reweighted_arm(estimand, arms):
    found = kbal_weights(X, D, estimand=estimand, dims=5)
    ax = plots.weights(found)
    assert len(ax.lines) == 2 * len(arms)
    for line, arm in zip(ax.lines[::2], arms, strict=True):
        weight = pd.Series(np.asarray(found))[arm == D]
        count, share = line.get_data()
        assert_allclose(share, [weight.nlargest(k).sum() / weight.sum() for k in count])
        assert count[-1] == len(weight)


def test_survey_weights_are_drawn_for_the_sample():
    assert plots.weights(kbal_survey(X[D == 1], X, dims=5)).lines[0].get_xdata()[-1] == D.sum()


def test_group_effects_are_drawn_against_the_overall_effect(effects):
    ax = plots.cate_by_group(effects, "g")
    assert_points(ax, 0, effects.group_effects("g").tidy())
    assert guides(ax, vertical=True)[-1] == effects.estimate
    assert_points(plots.cate_by_group(effects), 0, effects.sorted_effects().tidy())


def test_a_cate_curve_averages_with_the_sampling_weights(effects):
    x, y = curves(plots.cate_curve(effects, A, n_points=4))[0].get_data()
    assert_allclose(y, [np.average(effects.cate(X.assign(**{A: a})), weights=W) for a in x])


def test_with_one_modifier_a_cate_curve_is_cate_interval_under_clusters_and_repeats():
    result = rlearner(Y, D, X, learner=PAPER, effect_modifiers=[A], n_folds=2, n_repeats=3, cluster=CLUSTER)
    ax = plots.cate_curve(result, A, at={A: [-1, 0, 1]}, level=0.9)
    assert_curve(ax, 0, [-1, 0, 1], result.cate_interval(pd.DataFrame({A: [-1, 0, 1]}), level=0.9))


def test_the_targeting_plot_is_the_curve(effects):
    table = effects.targeting_curve().tidy()
    assert_curve(plots.targeting(effects), 0, table.share, table)


@pytest.mark.parametrize(
    ("null", "bound", "column"),
    [(0, "estimate", "lower"), (0, "confidence", "conf_low"), (2, "estimate", "upper")],
)
def test_sensitivity_contours_lie_where_the_bound_has_their_level(effects, null, bound, column):
    found = effects.sensitivity(null=null)
    ax = plots.sensitivity(found, bound=bound, benchmarks={"b": {"cf_y": 0.2, "cf_d": 0.1}})
    for contours in ax.collections:
        cf_d, cf_y, level = np.array(contour_points(contours))[::5].T
        heights = [found.grid(cf_y=y, cf_d=d)[column].item() for y, d in zip(cf_y, cf_d, strict=True)]
        assert_allclose(heights, level, atol=0.02)
    assert ax.collections[1].levels.tolist() == [null]
    assert ax.lines[-1].get_xydata().tolist() == [[0.1, 0.2]]


def test_every_plot_draws_on_the_axes_given_with_names_as_they_are(model, effects, balanced):
    groups, strength = X.g.replace({"u": A}), {"cf_y": 0.1, "cf_d": 0.1}
    panel = kbal_panel(A, "d", data=staggered().rename(columns={"y": A}), **IDS)
    lone = staggered({3: 1, 99: 20}).rename(columns={"y": A})
    calls = {
        "estimates": ([{A: effects, B: effects}], {}, [A, B]),
        "prediction_curve": ([model, A], {"at": {B: [0, 1]}}, [A, B]),
        "effect_curve": ([model, A], {"along": B}, [A, B]),
        "surface": ([model, A, B], {"n_points": 4}, [A, B]),
        "relevance": ([model], {}, [A, B]),
        "overlap": ([effects], {}, []),
        "love": ([effects], {}, [A, B]),
        "bias_path": ([balanced], {}, []),
        "weights": ([balanced], {}, []),
        "cate_by_group": ([effects, groups], {}, [A]),
        "cate_curve": ([effects, A], {}, [A]),
        "targeting": ([effects], {}, []),
        "event_study": ([panel], {}, [A]),
        "paths": ([panel], {}, [A]),
        "placebos": ([kbal_panel(A, "d", data=lone, **IDS)], {}, [A]),
        "residuals": ([model], {"along": A}, [A]),
        "survival": ([dml_survival(W, CLUSTER > 10, D.rename(A), horizon=1.5)], {}, [A]),
        "policy_tree": ([effects.policy_tree(depth=1, cost=1)], {}, [A]),
        "robust_set": ([dml_late(Y, (D * (W > 1)).rename(A), D)], {}, [A]),
        "sensitivity": ([effects], {"benchmarks": {A: strength, B: strength}}, [A, B]),
    }
    assert sorted(calls) == sorted(plots.__all__)
    for name, (arguments, options, names) in calls.items():
        ax = Figure().add_subplot()
        assert getattr(plots, name)(*arguments, **options, ax=ax) is ax
        text = rendered_text(ax)
        assert (ax.get_xlabel() or not ax.axison) and all(each in text for each in names), name
        with pytest.raises(InputError, match=r"must be .*; got DataFrame"):
            getattr(plots, name)(X, *arguments[1:])
    assert not pyplot.get_fignums()


def test_a_plot_that_cannot_be_drawn_says_why_and_leaves_no_figure(model, effects):
    refusals = {
        "does not vary": lambda: plots.effect_curve(model, "g"),
        "along has 'age'": lambda: plots.prediction_curve(model, "age"),
        "n_points": lambda: plots.prediction_curve(model, A, n_points=1),
        "at must be a dict": lambda: plots.prediction_curve(model, A, at=[1, 2]),
        "two different numeric": lambda: plots.surface(model, A, "g"),
        "any other covariate one": lambda: plots.surface(model, A, B, at={"g": ["u", "v"]}),
        "effect modifiers": lambda: plots.cate_curve(effects, "age"),
        "groups is needed": lambda: plots.cate_by_group(effects.ate()),
        "no path": lambda: plots.bias_path(kbal_weights(X, D, dims=3)),
        "no cf_y and cf_d": lambda: plots.sensitivity(effects, benchmarks=effects.benchmark("g").to_dict()),
        "rho=0": lambda: plots.sensitivity(effects.sensitivity(rho=0)),
    }
    for message, call in refusals.items():
        with pytest.raises(InputError, match=message):
            call()
    with pytest.raises(NotFittedError):
        plots.relevance(gkrls())
    assert not pyplot.get_fignums()


@pytest.mark.filterwarnings("ignore::gkrls_causal.GKRLSWarning")
@pytest.mark.parametrize("mirrored", [False, True])
def test_overlap_spreads_out_an_arm_that_is_nearly_all_at_one_end(mirrored):
    rng = np.random.default_rng(0)
    x = rng.normal(size=8000)
    chance = 1 / (1 + np.exp(5.7 - 1.3 * x))
    chance = 1 - chance if mirrored else chance
    d = rng.binomial(1, chance)
    result = dml_ate(x + rng.normal(size=8000), d, x, propensity=chance, learner=gkrls("x0"), n_folds=2)
    assert plots.overlap(result, scale="linear").patches[1 + 2 * mirrored].get_data().values.max() > 0.97
    ax = plots.overlap(result)
    assert ax.get_xscale() == "logit" and len(ax.get_xticks()) >= 3
    for arm in (0, 1):
        drawn = ax.patches[2 * arm + 1].get_data()
        counts = np.histogram(chance[d == arm].clip(*drawn.edges[[0, -1]]), drawn.edges)[0]
        assert_allclose(drawn.values, counts / counts.sum(), atol=1e-12)
        assert drawn.values.max() < 0.3


def test_plots_keep_an_ordered_categorys_order_and_name_its_baseline():
    grades = ["low", "mid", "high"]
    model = gkrls("grade + x").fit(pd.DataFrame({"grade": pd.qcut(X[A], 3, labels=grades), "x": X[B]}), Y)
    assert rows(plots.prediction_curve(model, "grade")) == [f"grade = {level}" for level in grades]
    effects = model.marginal_effects("grade", baseline={"grade": "low"})
    for ax in (effects.plot(), plots.estimates([effects])):
        assert rows(ax) == ["grade[T.mid]", "grade[T.high]"] and "grade = 'low'" in ax.get_xlabel()
    assert "Baseline: grade = 'high'" in plots.effect_curve(model, "grade", along="x").get_ylabel()


@pytest.mark.parametrize("family", ["gaussian", "multinomial"])
def test_a_covariate_called_outcome_can_be_an_axis(family):
    model = gkrls("outcome", family=family).fit(pd.DataFrame({"outcome": X[A]}), pd.qcut(Y, 3, labels=False))
    at = {"outcome": [-1.0, 0.0, 0.5, 1.0]}
    assert plots.prediction_curve(model, "outcome", at=at).get_xlabel() == "outcome"
    for ax in (plots.prediction_curve(model, "outcome", at=at), model.average_predictions(at=at).plot()):
        lines = [list(line.get_xdata()) for line in ax.lines if line.get_gid() == "curve"]
        assert lines == [at["outcome"]] * (3 if family == "multinomial" else 1)


@pytest.mark.filterwarnings("ignore:The instrument is weak")
@pytest.mark.parametrize("share", [0.7, 0.0])
def test_the_robust_set_is_shaded_where_its_curve_is_above_the_line(share):
    took = np.where(np.arange(N) < share * N, D, W > 1.2)
    result = dml_pliv(Y, took, D)
    ax = plots.robust_set(result, level=0.9)
    (effects, robust), (_, usual) = (line.get_data() for line in ax.lines[:2])
    shaded = [(patch.get_x(), patch.get_x() + patch.get_width()) for patch in ax.patches]
    assert_allclose(shaded, np.clip(result.robust_conf_set(0.9), *ax.get_xlim()))
    ends = result.estimate + result.std_error * stats.t.ppf([0.05, 0.95], result.df)
    assert_allclose(np.interp(ends, effects, usual), 0.1)
    clear = ~np.isclose(robust, 0.1)
    inside = np.any([(low - 1e-9 <= effects) & (effects <= high + 1e-9) for low, high in shaded], axis=0)
    assert (inside == (robust > 0.1))[clear].all()


def test_the_plots_of_an_instrumented_effect_are_across_the_instrument():
    took = (D * (W > 0.8)).rename("took")
    result = dml_late(Y, took, D.rename("offer"), X, learner=PAPER, n_folds=2)
    assert plots.overlap(result).get_xlabel() == "Propensity of offer = 1"
    assert_points(plots.cate_by_group(result, "g"), 0, result.group_effects("g").tidy())
    continuous = dml_pliv(Y, took, D + W, X, learner=PAPER, n_folds=2)
    assert plots.love(continuous).get_xlabel() == "Correlation with the instrument"
