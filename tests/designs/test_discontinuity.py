"""`dml_rdd` against rdrobust, dense formulas and known truths."""

import json
from functools import cache
from pathlib import Path

import causaldata
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LinearRegression
from sklearn.tree import DecisionTreeRegressor

from gkrls_causal import DataWarning, InputError, dml_ate, dml_rdd, load, stack
from tests.findings import codes, finding

RDROBUST = json.loads((Path(__file__).parents[1] / "reference" / "discontinuity.json").read_text())
LINEAR = {"learner": LinearRegression(), "n_folds": 2}


@cache
def real_studies():
    elections = causaldata.close_elections_lmb.load_pandas().data.dropna(subset="lagdemvoteshare")
    transfers = causaldata.gov_transfers.load_pandas().data
    votes = {"y": "score", "score": "lagdemvoteshare", "cutoff": 0.5, "data": elections}
    support = {"y": "Support", "score": "Income_Centered", "data": transfers}
    return {
        "elections": votes,
        "elections, fuzzy": votes | {"d": "democrat"},
        "transfers": support,
        "transfers, weighted": support | {"sample_weight": 1 + np.arange(len(transfers)) % 3},
    }


def study(n=1000, seed=0, jump=0.7):
    """The outcome `y` jumps by 1. In the fuzzy design, `took` raises `fuzzy` by 1."""
    r = np.random.default_rng(seed)
    t = pd.DataFrame({"s": r.uniform(-1, 1, n), "a": r.normal(size=n), "g": r.choice(list("pqr"), n)})
    hidden, t["site"] = r.normal(size=n), r.integers(25, size=n)
    t["took"] = 1 * (r.random(n) < 0.1 + 0.1 * (hidden > 0) + jump * (t.s >= 0))
    base = np.sin(2 * t.s) + t.a + 0.3 * hidden
    return t.assign(y=base + (t.s >= 0), fuzzy=base + t.took)


T = study()


def covers(result, truth):
    low, high = result.conf_int()
    return np.all((low < truth) & (truth < high))


@pytest.mark.filterwarnings("ignore::gkrls_causal.GKRLSWarning")
@pytest.mark.parametrize(("setting", "tolerance"), [("one bandwidth", 1e-6), ("two bandwidths", 0.03)])
@pytest.mark.parametrize("name", [x for x in RDROBUST if x != "version"])
def test_estimates_and_robust_errors_are_rdrobusts(name, setting, tolerance):
    """With a wider pilot, the residuals come from different quadratics."""
    expected = RDROBUST[name][setting]
    pilot = expected["pilot_bandwidth"] if setting == "two bandwidths" else expected["bandwidth"]
    found = dml_rdd(
        **real_studies()[name], bandwidth=expected["bandwidth"], pilot_bandwidth=pilot, vcov="sandwich"
    )
    corrected = found.bias_corrected()
    assert [found.estimate, corrected.estimate] == pytest.approx(
        [expected["estimate"], expected["corrected"]], rel=1e-6
    )
    assert corrected.std_error == pytest.approx(expected["std_error"], rel=tolerance)
    assert found.std_error == pytest.approx(
        np.hypot(corrected.std_error, found.estimate - corrected.estimate)
    )


@pytest.mark.parametrize("name", ["elections", "transfers"])
def test_the_chosen_bandwidth_is_near_rdrobusts(name):
    found = dml_rdd(**real_studies()[name])
    assert found.bandwidth == pytest.approx(RDROBUST[name]["default"]["bandwidth"], rel=0.2)
    assert not found.warnings


def dense_jump(t, h, order, y="y"):
    sides = [t[t.s < 0], t[t.s >= 0]]
    below, above = (np.polyfit(x.s, x[y], order, w=np.sqrt((1 - x.s.abs() / h).clip(0)))[-1] for x in sides)
    return above - below


def test_the_clustered_error_is_that_of_leaving_each_cluster_out():
    t = T.assign(y=T.y + np.cos(T.site))
    found = dml_rdd("y", "s", data=t, cluster="site", bandwidth=0.6, pilot_bandwidth=0.6).bias_corrected()
    moves = np.array([dense_jump(t[t.site != x], 0.6, 2) for x in range(25)]) - dense_jump(t, 0.6, 2)
    assert found.std_error == pytest.approx(np.sqrt(moves @ moves * 24 / 25))
    assert found.df < 25


def test_passing_the_chosen_bandwidth_back_changes_nothing():
    chosen = dml_rdd("y", "s", data=T)
    assert dml_rdd("y", "s", data=T, bandwidth=chosen.bandwidth).conf_int() == pytest.approx(
        chosen.conf_int()
    )


def test_covariates_shorten_the_interval_and_a_learner_of_noise_does_no_harm():
    plain, adjusted = dml_rdd("y", "s", data=T), dml_rdd("y", "s", ["a", "g"], data=T, n_repeats=2, **LINEAR)
    assert covers(adjusted, 1) and adjusted.std_error < 0.45 * plain.std_error
    assert not adjusted.warnings and len(adjusted.repeats()) == 2
    noise = np.random.default_rng(1).normal(size=(1000, 2))
    overfitted = dml_rdd(T.y, T.s, noise, learner=DecisionTreeRegressor(), n_folds=2)
    assert overfitted.std_error == pytest.approx(plain.std_error, rel=0.1)


def test_a_covariate_that_the_treatment_moved_is_not_adjusted_for():
    t = T.assign(later=T.y + 0.1 * np.cos(T.index), y=T.y - 0.9 * T.a).eval("later = later - 0.9 * a")
    with pytest.warns(DataWarning, match="not adjusted for"):
        found = dml_rdd("y", "s", ["later", "g"], data=t, **LINEAR)
    assert found.estimate == dml_rdd("y", "s", data=t).estimate
    placebos = found.covariate_placebos()
    assert placebos.terms == ("later", "g[p]", "g[q]", "g[r]")
    assert placebos.values[0] == pytest.approx(dense_jump(t, found.bandwidth, 1, "later"))
    assert list(placebos.adjusted_p_values().p_value < 0.01) == [True, False, False, False]


def test_a_fuzzy_effect_is_the_ratio_of_two_jumps_whatever_the_labels():
    labelled = T.assign(took=T.took.map({0: "out", 1: "in"}))
    found = dml_rdd("fuzzy", "s", d="took", treated="in", data=labelled, bandwidth=0.9)
    first = dense_jump(T, 0.9, 1, "took")
    assert found.first_stage().estimate == pytest.approx(first)
    assert found.estimate == pytest.approx(dense_jump(T, 0.9, 1, "fuzzy") / first)
    assert covers(dml_rdd("fuzzy", "s", ["a"], d="took", data=T, **LINEAR), 1)


def test_treatment_below_the_cutoff_reverses_the_sign():
    sharp, below = dml_rdd(T.y, T.s), dml_rdd(T.y, T.s, d=T.s < 0)
    assert [-below.estimate, below.std_error] == pytest.approx([sharp.estimate, sharp.std_error])
    assert not below.warnings


def test_a_weak_jump_gives_the_effects_that_leave_no_jump_in_the_outcome(tmp_path):
    t = study(jump=0.3)
    with pytest.warns(DataWarning, match="jump in took is weak"):
        found = dml_rdd("fuzzy", "s", d="took", data=t, bandwidth=1, vcov="sandwich")
    for end in found.conf_int():
        assert dml_rdd(t.fuzzy - end * t.took, t.s, bandwidth=1, vcov="sandwich").p_value == pytest.approx(
            0.05
        )
    assert np.ravel(found.bandwidth_sensitivity([1]).conf_int()) == pytest.approx(found.conf_int())
    assert np.ravel(stack({"weak": found}).conf_int()) == pytest.approx(found.conf_int())
    found.save(tmp_path / "weak")
    loaded = load(tmp_path / "weak")
    assert (loaded.conf_int(), loaded.bandwidth, loaded.pilot_bandwidth) == (found.conf_int(), 1, 1)
    with pytest.warns(DataWarning, match="weak"):
        assert dml_rdd("fuzzy", "s", d="took", data=study(jump=0)).conf_int() == (-np.inf, np.inf)


@pytest.mark.parametrize("curve", [lambda s: np.sin(s / 2), lambda s: (s / 4) ** 2 + (s / 4) ** 4])
@pytest.mark.parametrize("n_values", [3, 5])
def test_with_few_values_the_interval_keeps_the_bias_that_no_sample_removes(n_values, curve):
    r = np.random.default_rng(0)
    s = r.integers(-n_values, n_values, 3000)
    found = dml_rdd((s >= 0) + curve(s) + 0.02 * r.normal(size=3000), s)
    assert covers(found, 1) and "discrete_score" in codes(found) and not found.warnings


def test_rows_at_the_cutoff_are_above_it_unless_the_treatment_says_otherwise():
    points = np.round(10 * T.s)
    expected = dml_rdd(T.y, points, cutoff=7)
    single = dml_rdd(T.y, (points / 10).astype(np.float32), cutoff=0.7)
    assert finding(single, "near_cutoff").values["tied"] == (points == 7).sum()
    assert single.estimate == pytest.approx(expected.estimate, rel=1e-4)
    with pytest.raises(InputError, match=r"treated like those below.*cutoff=0\.5"):
        dml_rdd(T.y, points, d=points <= 0)


@pytest.mark.parametrize("digits", [0, 9])
def test_bunching_is_found_only_where_people_crossed_the_cutoff(digits):
    y, points = np.random.default_rng(0).normal(0, 12, (2, 5000)).round(digits)
    assert not dml_rdd(y, points).warnings
    moved = np.where((points > -2.5) & (np.arange(5000) % 3 > 0), abs(points), points)
    with pytest.warns(DataWarning, match="bunch just above"):
        assert dml_rdd(y, moved).bunching().estimate > 0.5


@pytest.mark.parametrize(("digits", "cutoff"), [(12, 0.5), (12, 0.5001), (2, 0.5)])
def test_tied_elections_are_no_sign_of_bunching_but_stolen_ones_are(digits, cutoff):
    rng = np.random.default_rng(0)
    voters, y = rng.integers(6, 60, 8000), rng.normal(size=8000)
    share = (rng.binomial(voters, rng.beta(5, 5, 8000)) / voters).round(digits)
    assert dml_rdd(y, share, cutoff=cutoff, bandwidth=0.2).bunching().p_value > 0.3
    stolen = np.where((share > 0.42) & (share < 0.5) & (y > -1), (1 - share).round(digits), share)
    with pytest.warns(DataWarning, match="bunch just above"):
        dml_rdd(y, stolen, cutoff=cutoff, bandwidth=0.2)


def test_a_heap_at_the_cutoff_alone_is_bunching():
    y, points = np.random.default_rng(0).normal(0, 12, (2, 5000)).round()
    with pytest.warns(DataWarning, match="bunch just above"):
        dml_rdd(y, np.where((points > -4) & (points < 0) & (y > 0), 0, points))


def test_other_bandwidths_give_what_a_fit_at_each_would():
    found = dml_rdd("y", "s", ["a"], data=T, **LINEAR)
    table = found.bandwidth_sensitivity().tidy()
    assert list(table.bandwidth / found.bandwidth) == pytest.approx([0.5, 0.75, 1, 1.5, 2])
    wide = dml_rdd(
        "y",
        "s",
        ["a"],
        data=T,
        bandwidth=2 * found.bandwidth,
        pilot_bandwidth=2 * found.pilot_bandwidth,
        **LINEAR,
    )
    for row, expected in ((2, found), (4, wide)):
        assert [table.estimate[row], table.std_error[row]] == pytest.approx(
            [expected.estimate, expected.std_error]
        )


def test_the_influence_gives_the_robust_error_and_joins_outcomes():
    found = dml_rdd(["y", "fuzzy"], "s", data=T, vcov="sandwich")
    influence, own = found["y"].influence().to_numpy()[:, 0], found["y"]
    assert np.linalg.norm(influence) / 1000 == pytest.approx(own.bias_corrected().std_error)
    assert not influence[T.s.abs() >= own.pilot_bandwidth].any()
    assert stack(found.outcomes).contrast("y", "fuzzy").std_error < own.std_error


def test_gaps_in_covariates_are_marked_and_never_drawn_from_the_outcome():
    t = T.assign(a=T.a.mask(T.index % 7 == 0))
    imputed, marked = (dml_rdd("y", "s", ["a"], data=t, missing=x, **LINEAR) for x in ("impute", "indicator"))
    assert imputed.estimate == marked.estimate and covers(imputed, 1)
    assert dml_rdd("y", "s", ["a"], data=t, missing="drop", **LINEAR).n_obs == t.a.count()


def test_the_units_of_the_score_do_not_matter():
    found, expected = dml_rdd(T.y, 1e-12 * (T.s + 50), cutoff=5e-11), dml_rdd(T.y, T.s)
    assert [found.estimate, found.std_error, found.bunching().p_value] == pytest.approx(
        [expected.estimate, expected.std_error, expected.bunching().p_value]
    )


def test_the_plots_lines_are_the_estimate_apart():
    from matplotlib.figure import Figure

    found = dml_rdd("y", "s", ["a"], data=T, **LINEAR)
    below, above = found.plot(Figure().add_subplot()).lines[1:4:2]
    assert above.get_ydata()[0] - below.get_ydata()[0] == pytest.approx(found.estimate)


@pytest.mark.filterwarnings("ignore::gkrls_causal.GKRLSWarning")
@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: dml_ate(T.y, T.s >= 0, T[["s", "a"]]), "call dml_rdd with score='s'"),
        (lambda: dml_rdd(T.y, T.s, cutoff=5), "0 rows at or above cutoff=5"),
        (lambda: dml_rdd(T.y, np.floor(2 * T.s)), "2 distinct values"),
        (lambda: dml_rdd(T.y, T.g), "must hold numbers"),
        (lambda: dml_rdd(T.y, T.s, T[["s", "a"]]), "Leave it out of X"),
        (lambda: dml_rdd(T.y, T.s, T[["a"]].assign(won=T.s >= 0)), "'won' of X is the side of the cutoff"),
        (lambda: dml_rdd(T.y, T.s, T[["took"]], d=T.took), "'took' of X is d"),
        (lambda: dml_rdd(T.y, T.s, d=T.s > 0.9, bandwidth=0.5), "does not jump"),
        (lambda: dml_rdd(T.y, T.s, d=T.y), "same column"),
        (lambda: dml_rdd(T.s > 0.9, T.s, bandwidth=0.5), "same value in all"),
        (lambda: dml_rdd(T.y, T.s, 0.5), "Pass cutoff=0.5"),
        (lambda: dml_rdd(T.y, T.s.astype(str).replace(str(T.s[7]), "about 1")), "found 'about 1'"),
        (lambda: dml_rdd(T.y, T.s, bandwidth=0.001), "too few rows"),
        (lambda: dml_rdd(T.y, T.s, bandwidth=0.5, pilot_bandwidth=0.2), "at least as wide"),
        (lambda: dml_rdd(T.y, T.s, pilot_bandwidth=0.2), "needs bandwidth="),
        (lambda: dml_rdd(T.y, T.s, treated=1), "needs d="),
        (lambda: dml_rdd(T.y, T.s).first_stage(), "is sharp"),
        (lambda: dml_rdd("y", "s", data=dd.from_pandas(T[["y", "s"]], 2)), "Dask"),
    ],
)
def test_what_cannot_be_answered_is_refused(call, message):
    with pytest.raises(InputError, match=message):
        call()
