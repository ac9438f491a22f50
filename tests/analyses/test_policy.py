"""Policy trees against brute force, and their value against known truths."""

import pickle
from dataclasses import replace
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LinearRegression

from gkrls_causal import InputError, OverlapWarning, SizeError, dml_ate, plots, rlearner
from gkrls_causal.analyses.policy import learning
from gkrls_causal.compute.rows import FOLD
from tests.findings import warns

pytestmark = pytest.mark.filterwarnings("error::gkrls_causal.GKRLSWarning")

COVARIATES = ["age", "visits", "income", "region", "grade"]
GRADES = ["low", "middle", "high"]


def trial(n, seed=0, n_arms=2, effect=None):
    """By default treatment adds 2 for the old in the North and South, and takes 1 from the rest."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            "age": rng.uniform(20, 80, n),
            "visits": rng.integers(4, size=n),
            "income": np.where(rng.random(n) < 0.2, np.nan, rng.integers(10, size=n)),
            "region": rng.choice(["East", "North", "South", "West"], n),
            "grade": pd.Categorical(rng.choice(GRADES, n), GRADES, ordered=True),
            "d": rng.permutation(n) % n_arms,
            "w": rng.uniform(0.5, 3, n),
        }
    )
    helped = (frame.age > 50) & frame.region.isin(["North", "South"])
    frame["effect"] = 3 * helped - 1 if effect is None else effect(frame)
    return frame.assign(y=frame.effect * (frame.d > 0) + frame.age / 30 + rng.normal(size=n))


def fit(frame, X=COVARIATES, **options):
    chances = dict.fromkeys(frame.d.unique().tolist(), 1 / frame.d.nunique())
    usual = {"learner": LinearRegression(), "propensity": chances, "missing": "indicator"}
    return dml_ate("y", "d", X, data=frame, **usual | options)


def every_split(frame):
    """Each way to cut the rows, as a row of a matrix."""
    masks = [frame.grade <= level for level in GRADES]
    masks += [frame.region.isin(x) for size in (1, 2) for x in combinations(frame.region.unique(), size)]
    for x in (frame.age, frame.visits, frame.income):
        masks += [(x <= cut) | gaps for cut in [-1, *x.dropna().unique()] for gaps in (False, x.isna())]
    return np.array(masks)


def brute_force(masks, gains, rows, depth, min_leaf):
    best = gains[rows].sum(axis=0).max()
    for mask in masks if depth else ():
        sides = rows & mask, rows & ~mask
        if min(side.sum() for side in sides) >= min_leaf:
            best = max(best, sum(brute_force(masks, gains, side, depth - 1, min_leaf) for side in sides))
    return best


@pytest.fixture(scope="module")
def frame():
    return trial(1500)


@pytest.fixture(scope="module")
def result(frame):
    return fit(frame)


@pytest.fixture(scope="module")
def tree(result):
    return result.policy_tree()


@pytest.mark.parametrize(
    ("depth", "n_arms", "min_leaf", "cost"),
    [
        (0, 3, 1, 0),
        (1, 2, 1, 0.3),
        (1, 3, 12, 0),
        (2, 2, 1, 0),
        (2, 2, 7, -0.2),
        (2, 3, 1, 0.1),
        (2, 4, 4, 0),
    ],
)
def test_the_tree_is_as_good_as_the_best_of_all_trees(depth, n_arms, min_leaf, cost):
    frame = trial(48, seed=n_arms + min_leaf, n_arms=n_arms, effect=lambda x: 0)
    result = fit(frame, sample_weight="w")
    gains = np.column_stack([np.zeros(48), np.asarray(result.scores()) - cost]) * frame.w.to_numpy()[:, None]
    tree = result.policy_tree(depth, cost, min_leaf=min_leaf)
    best = brute_force(np.unique(every_split(frame), axis=0), gains, np.ones(48, bool), depth, min_leaf)
    assert gains[np.arange(48), tree.predict(frame)].sum() == pytest.approx(best)
    assert tree.leaves().n_obs.min() >= min_leaf


def test_it_finds_the_true_rule_and_its_value(frame, tree):
    new = trial(2000, seed=1)
    assert np.mean(tree.predict(new) == (new.effect > 0)) > 0.97
    for value, truth in ((tree.value, 0.5), (tree.value_over(1), 0.75)):
        assert abs(value.estimate - truth) < 3 * value.std_error < 0.25
    assert tree.leaves().n_obs.sum() == len(frame)
    assert str(pickle.loads(pickle.dumps(tree))) == str(tree)


@pytest.mark.parametrize(
    ("helped", "rule"),
    [
        (lambda x: x.visits <= 1, "visits <= 1"),
        (lambda x: x.income.isna(), "income is missing"),
        (lambda x: x.income.notna(), "income is known"),
        (lambda x: ~(x.income <= 4), "income > 4 (or is missing)"),
        (lambda x: x.income > 4, "income > 4"),
        (lambda x: x.region != "West", "region is not 'West'"),
        (lambda x: x.grade < "high", "grade is one of {'low', 'middle'}"),
    ],
)
def test_the_printed_rule_is_the_one_that_is_applied(helped, rule):
    frame = trial(400, effect=lambda x: 20 * helped(x) - 10)
    tree = fit(frame).policy_tree(depth=1)
    assert tree.leaves().query("arm == 1").rule.tolist() == [rule]
    assert (tree.predict(frame) == helped(frame)).all()


def test_a_band_of_one_covariate_is_printed_without_needless_bounds():
    frame = trial(400, effect=lambda x: 20 * (x.visits == 1) - 10)
    first, band, last = fit(frame).policy_tree(variables="visits").leaves().rule
    assert (first, last) == ("visits <= 0", "visits > 1")
    assert set(band.split(" and ")) == {"visits > 0", "visits <= 1"}


def test_rows_that_were_trimmed_away_are_in_no_leaf(frame):
    with pytest.warns(OverlapWarning):
        result = fit(frame, propensity=np.where(frame.index < 20, 0.2, 0.5), trim=0.3, trim_rule="drop")
    assert result.policy_tree(1).leaves().n_obs.sum() == result.n_obs == 1480


def test_the_value_is_of_rules_that_never_saw_the_row(frame):
    result = fit(frame[:300], ["age"])
    scores, age, held_out = result.scores() - 0.1, frame.age[:300].to_numpy(), np.zeros(300)
    for k in range(5):
        seen = result.folds != k
        rules = np.vstack([age <= age[seen, None], age > age[seen, None], np.ones(300), np.zeros(300)])
        held_out[~seen] = rules[np.argmax(rules[:, seen] @ scores[seen])][~seen]
    value = result.policy_tree(1, 0.1).value
    # A row between two training rows may fall on either side of the threshold.
    assert value.estimate == pytest.approx(np.mean(held_out * scores), abs=value.std_error / 4)


def test_the_values_variance_allows_for_folds_whose_rules_differ_from_the_printed_one(monkeypatch):
    calls, cross_validated = [], learning._cross_validated
    monkeypatch.setattr(
        learning, "_cross_validated", lambda *x: calls.append(cross_validated(*x)) or calls[0]
    )
    frame = trial(400, effect=lambda x: 0)
    result = fit(frame, ["age", "visits"])
    tree, scores = result.policy_tree(depth=2), np.asarray(result.scores())
    [(_, held_out)], printed = calls, np.asarray(tree.predict(frame))
    expected = (np.var(held_out * scores) + 3 * np.var((held_out - printed) * scores)) / len(frame)
    assert tree.value.std_error == pytest.approx(expected**0.5, rel=0.05)


def test_a_rule_fitted_to_noise_claims_no_gain():
    frame = trial(400, effect=lambda x: 0)
    result = fit(frame)
    tree = result.policy_tree(depth=2)
    low, high = tree.value.conf_int()
    assert low < 0 < high < np.mean(result.scores() * tree.predict(frame))


@pytest.mark.parametrize("n_folds", [2, 5])
def test_a_folds_own_scores_have_no_say_in_the_depth_of_its_rule(monkeypatch, n_folds):
    calls, cross_validated = [], learning._cross_validated
    monkeypatch.setattr(learning, "_cross_validated", lambda *x: calls.append(x) or cross_validated(*x))
    fit(trial(200, effect=lambda x: 0), ["age", "visits"], n_folds=n_folds).policy_tree()
    [(search, split, *others)] = calls
    is_first, rng = split.data.rows.collect()[FOLD] == 0, np.random.default_rng(0)
    expected = cross_validated(search, split, *others)[1][is_first]
    for _ in range(10):
        gains = np.where(is_first[:, None], 5 * rng.normal(size=search.gains.shape), search.gains)
        assert (cross_validated(replace(search, gains=gains), split, *others)[1][is_first] == expected).all()


def test_by_default_a_treatment_that_helps_everybody_is_not_withheld_from_a_few_unlucky_rows():
    result = fit(trial(300, effect=lambda x: 1), ["age", "visits"])
    assert result.policy_tree().leaves().rule.tolist() == ["everybody"]
    smallest = [result.policy_tree(2, min_leaf=x).leaves().n_obs.min() for x in (1, None)]
    assert smallest[0] < 10 <= smallest[1]


@pytest.mark.parametrize("options", [{}, {"cluster": np.arange(1500) // 20}, {"sample_weight": "w"}])
def test_if_everybody_should_be_treated_the_value_is_the_average_effect_less_the_cost(frame, options):
    result = fit(frame, **options)
    tree = result.policy_tree(cost=-100)
    assert tree.leaves().rule.tolist() == ["everybody"]
    assert [tree.value.estimate, tree.value.std_error] == pytest.approx(
        [result.estimate + 100, result.std_error]
    )
    assert (tree.predict(frame) == 1).all()


def test_if_nobody_should_be_treated_the_value_is_zero(result):
    value = result.policy_tree(cost=100).value
    assert (value.estimate, value.std_error, value.p_value) == (0, 0, 1)


def test_costs_may_differ_by_arm_and_by_row():
    frame = trial(600, n_arms=3, effect=lambda x: 5).assign(d=lambda x: x.d.map(dict(enumerate("abc"))))
    result = fit(frame)
    tree = result.policy_tree(1, {"b": 4, "c": 8 * (frame.visits > 1)})
    assert (tree.predict(frame) == np.where(frame.visits > 1, "b", "c")).all()
    by_name, by_value = (result.policy_tree(1, x).value.estimate for x in ("visits", frame.visits))
    assert by_name == by_value
    shifted = result.policy_tree(1, {"a": 1, "b": 2, "c": 2}).value.estimate
    assert shifted == result.policy_tree(1, 1).value.estimate


def test_minimising_an_outcome_is_maximising_its_negative(frame, tree):
    lower = fit(frame.assign(y=-frame.y)).policy_tree(maximize=False)
    assert lower.leaves().equals(tree.leaves())
    assert lower.value.estimate == pytest.approx(tree.value.estimate)


@pytest.mark.parametrize(
    "options",
    [
        {"n_repeats": 2},
        {"estimand": "att"},
        {"cluster": np.arange(1500) // 20, "split_clusters": True},
        {"cluster": [np.arange(1500) // 30, np.arange(1500) % 30], "n_folds": 3},
    ],
)
def test_other_designs_give_the_true_value(frame, options):
    value = fit(frame, **options).policy_tree(variables=["age", "region"]).value
    assert abs(value.estimate - 0.5) < 3 * value.std_error < 0.35


def test_outcomes_that_are_missing_at_random_leave_the_value_true(frame):
    lost = np.random.default_rng(1).random(len(frame)) < frame.age / 200
    result = fit(frame.assign(y=frame.y.mask(lost)), ["age", "region"], missing_outcome="adjust")
    value = result.policy_tree().value
    assert abs(value.estimate - 0.5) < 3 * value.std_error < 0.35


def test_an_rlearner_and_unnamed_columns_give_rules_too():
    frame = trial(400, effect=lambda x: 8 * (x.visits > 1) - 4)
    X = frame[["age", "visits"]].to_numpy()
    tree = rlearner(frame.y, frame.d, X, propensity=0.5).policy_tree(1)
    assert (tree.predict(X) == (frame.visits > 1)).all()
    with pytest.raises(InputError, match="expecting 2"):
        tree.predict(X[:, :1])


def test_new_rows_need_only_the_columns_in_the_rule_and_are_checked(frame, tree):
    new = pd.DataFrame({"region": ["North", "East"], "age": [70, 70]})
    assert tree.predict(new).tolist() == [1, 0]
    with pytest.raises(InputError, match="region"):
        tree.predict(new[["age"]])
    with pytest.raises(InputError, match="had none in the fit"):
        tree.predict(new.assign(age=[np.nan, 70]))
    with warns("unseen_levels"):
        tree.predict(new.assign(region="Mars"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"depth": 3}, "depth must be 0, 1 or 2"),
        ({"depth": 1.5}, "depth must be"),
        ({"cost": np.nan}, "cost must be"),
        ({"cost": None}, "cost must be"),
        ({"cost": [1, 2]}, "cost"),
        ({"cost": {2: 1}}, "cost must map"),
        ({"cost": "region"}, "must name a number"),
        ({"cost": "price"}, "not among the covariates"),
        ({"variables": ["height"]}, "not among the covariates"),
        ({"min_leaf": 0}, "min_leaf must be"),
        ({"min_leaf": 800}, "allows no split"),
        ({"maximize": "no"}, "maximize must be"),
    ],
)
def test_bad_options_are_refused_by_name(result, options, message):
    with pytest.raises(InputError, match=message):
        result.policy_tree(**options)


def test_a_search_that_would_take_too_long_is_refused(result, monkeypatch):
    monkeypatch.setattr(learning, "_MOST_WORK", 1000)
    with pytest.raises(SizeError, match="variables="):
        result.policy_tree()


def test_the_plot_shows_every_condition_and_leaf(tree):
    from matplotlib.figure import Figure

    ax = plots.policy_tree(tree, ax=Figure().add_subplot())
    texts = [" ".join(text.get_text().split()) for text in ax.texts]
    for leaf in tree.leaves().itertuples():
        assert {*leaf.rule.split(" and "), f"d = {leaf.arm} {leaf.share:.1%}"} <= set(texts)


def test_the_summary_names_the_fewest_degrees_of_freedom_of_its_gains(frame):
    tree = fit(frame, cluster=np.arange(len(frame)) % 60).policy_tree(depth=0)
    assert "95%, from t with 59 df or more, by gain." in str(tree)
