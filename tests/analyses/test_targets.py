"""One fit gives each row's score, any other estimand, and the effect in a subset."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from gkrls_causal import (
    DataWarning,
    InputError,
    dml_ate,
    dml_plr,
    kbal_weights,
    rlearner,
)
from tests.findings import warns
from tests.studies import COVARIATES, aipw, linear, paper, parametric


def ate(frame, d="d", **options):
    learners = linear() if "balancing" in options else parametric()
    return dml_ate("y", d, COVARIATES, data=frame, **learners | options)


def assert_same(first, second):
    pd.testing.assert_frame_equal(first.tidy(), second.tidy(), rtol=1e-9)
    assert (first.n_obs, first.n_trimmed) == (second.n_obs, second.n_trimmed)
    assert (first.title, first.notes, first.warnings) == (second.title, second.notes, second.warnings)


def test_scores_are_the_textbook_ones_in_input_order_with_gaps_for_dropped_rows(frame):
    frame.loc[[3, 77], "a"], frame.loc[5, "w"] = np.nan, 0
    result = ate(frame.set_axis(frame.index[::-1]), missing="drop", sample_weight="w")
    assert np.flatnonzero(np.isnan(result.scores())).tolist() == [3, 5, 77]
    assert_allclose(result.scores(), aipw(frame.set_axis(frame.index[::-1]), result))


def test_scores_equal_doublemls_for_each_arm(frame):
    result = ate(frame, "arm", control="none")
    levels = [each.psi_elements["psi_b"][:, 0, 0] for each in result.to_doubleml().modellist]
    assert_allclose(result.scores(), np.column_stack(levels[1:]) - levels[0][:, None], atol=1e-9)
    assert_allclose(result.scores(term="food vs none"), result.scores()[:, 1])


@pytest.mark.parametrize("estimand", ["ate", "att", "atc", "overlap", "plr"])
def test_the_mean_score_has_the_estimate_and_its_standard_error(frame, estimand):
    options = {"sample_weight": "w", "cluster": "village", "vcov": "sandwich"}
    if estimand == "plr":
        result = dml_plr("y", "dose", COVARIATES, data=frame, **linear(**options))
    else:
        result = ate(frame, estimand=estimand, **options)
    mean = sm.WLS(result.scores(), np.ones(len(frame)), frame.w).fit(
        cov_type="cluster", cov_kwds={"groups": frame.village}
    )
    assert_allclose([result.estimate, result.std_error], [mean.params[0], mean.bse[0]])


def test_scores_over_repeats_are_their_mean_centred_on_the_pooled_estimate(frame):
    result = ate(frame, n_repeats=3)
    each = np.array([ate(frame, folds=folds).scores() for folds in result.folds.T])
    assert_allclose(result.scores(repeat=2), each[2])
    assert_allclose(result.scores(), each.mean(axis=0) - each.mean() + result.estimate)


@pytest.mark.filterwarnings("ignore::gkrls_causal.OverlapWarning")
def test_rows_that_trimming_dropped_have_no_score(frame):
    result = ate(frame, trim=0.2, trim_rule="drop")
    kept = result.nuisance.raw_propensity.between(0.2, 0.8)
    assert_allclose(result.scores(), aipw(frame, result).where(kept))


@pytest.mark.filterwarnings("ignore::gkrls_causal.OverlapWarning")
@pytest.mark.parametrize("options", [{}, {"trim": 0.05, "trim_rule": "drop"}, {"normalize": True}])
def test_another_estimand_is_trimmed_and_warned_of_as_a_direct_call_is(frame, options):
    frame["d"] = np.where(frame.a < -0.6, 0, frame.d | (frame.a > 0))
    direct = {x: ate(frame, estimand=x, n_repeats=2, **options) for x in ("ate", "att", "atc", "overlap")}
    assert direct["ate"].warnings != direct["overlap"].warnings
    for first in ("ate", "att", "overlap"):
        for estimand, expected in direct.items():
            assert_same(direct[first].effect(estimand=estimand), expected)


def test_an_estimand_that_lacks_overlap_warns_though_the_first_did_not(frame):
    frame["d"] *= frame.a > 0
    frame["e"] = np.where(frame.a > 0, 0.6, 0.001)
    result = dml_ate("y", "d", COVARIATES, data=frame, estimand="att", propensity="e", **linear())
    with warns("poor_overlap"):
        assert result.effect(estimand="ate").warnings


def test_the_att_of_one_of_several_arms_equals_a_direct_call(frame):
    result = ate(frame, "arm", control="none")
    assert_same(
        result.effect(estimand="att", treated="food"),
        ate(frame, "arm", control="none", estimand="att", treated="food"),
    )


@pytest.mark.parametrize("balance_on", ["covariates", "outcome"])
def test_balancing_weights_are_found_again_for_another_estimand(frame, balance_on):
    options = {"balancing": "kbal", "balance_on": balance_on, "learner": paper(), "n_folds": 2}
    result = pickle.loads(pickle.dumps(ate(frame, **options)))
    assert_same(result.effect(estimand="att"), ate(frame, estimand="att", **options))


def test_a_benchmark_refits_under_the_new_estimand(frame):
    assert_allclose(
        ate(frame).effect(estimand="att").benchmark("a"), ate(frame, estimand="att").benchmark("a")
    )


def test_the_r_learner_gives_the_att_of_dml_ate(frame):
    result = rlearner("y", "d", COVARIATES, data=frame, effect_learner=paper(), **parametric())
    assert_allclose(result.effect(estimand="att").conf_int(), ate(frame, estimand="att").conf_int())
    assert_allclose(result.scores(), ate(frame).scores())
    assert result.ate().effect(estimand="att").title == ate(frame, estimand="att").title


def test_the_effect_in_a_subset_is_the_weighted_mean_of_its_scores(frame):
    result, old = ate(frame, sample_weight="w"), frame.a > 0
    part = result.effect(subset=old)
    mean = sm.WLS(aipw(frame, result)[old], np.ones(old.sum()), frame.w[old]).fit(cov_type="HC3")
    assert_allclose([part.estimate, part.std_error], [mean.params.item(), mean.bse.item()])
    assert_allclose(part.scores(), aipw(frame, result).where(old))
    assert part.n_obs == old.sum()
    assert f"a subset of {old.sum()} rows" in " ".join(part.notes)


@pytest.mark.parametrize("options", [{"estimand": "att"}, {"balancing": "kbal"}, None])
def test_a_subset_agrees_with_its_group(frame, options):
    result = ate(frame, **options) if options else dml_plr("y", "dose", COVARIATES, data=frame, **linear())
    part, groups = result.effect(subset=frame.b > 0), result.group_effects(frame.b > 0)
    assert_allclose([part.estimate, part.std_error], [groups.estimate[1], groups.std_error[1]])


def test_a_subset_has_the_balancing_weights_of_its_own_rows(frame):
    old = frame.a > 0
    weights = ate(frame, balancing="kbal").effect(subset=old).nuisance.weight[old]
    own = kbal_weights(COVARIATES, "d", data=frame[old], estimand="ate").weights
    assert_allclose(
        weights / weights.groupby(frame.d).transform("sum"),
        own / pd.Series(own).groupby(frame.d[old].to_numpy()).transform("sum"),
    )


def test_a_covariate_may_be_constant_or_missing_throughout_a_balanced_group(frame):
    frame["m"] = frame.c.mask(frame.region == "west")
    options = linear(data=frame, balancing="kbal", missing="indicator")
    groups = dml_ate("y", "d", ["region", "m"], **options).group_effects("region")
    assert not groups.warnings
    west = dml_ate("y", "d", ["region", "m"], **options).effect(subset=frame.region == "west").nuisance.weight
    share = frame.d[frame.region == "west"].mean()
    assert_allclose(west.dropna(), np.where(frame.d, 1 / share, 1 / (1 - share))[frame.region == "west"])
    plr = dml_plr("y", "d", ["region", "m"], **options)
    assert np.isfinite(plr.group_effects("region").std_error).all()


def test_a_subset_has_only_its_own_levels_as_groups(frame):
    result = dml_ate("y", "d", ["a", "region"], data=frame, **parametric())
    groups = result.effect(subset=frame.region != "north").group_effects("region")
    assert groups.terms == ("east", "west")
    assert_allclose(groups.estimate, result.group_effects("region").estimate[[0, 2]])


def test_a_subset_counts_its_own_clusters(frame):
    result = ate(frame, cluster="village", vcov="sandwich")
    with pytest.warns(DataWarning, match="subset has only 12 clusters"):
        assert result.effect(subset=frame.village < 12).df == 11
    with pytest.raises(InputError, match="subset has 1 cluster"):
        result.effect(subset=frame.village == 0)


def test_scores_and_subsets_of_a_dask_frame_equal_those_in_memory(frame):
    frame["old"] = frame.a > 0
    options = {"learner": paper(), "propensity": "e", "n_repeats": 2, "n_folds": 2}
    near, far = (
        dml_ate("y", "d", ["a", "old"], data=data, **options).effect(estimand="att", subset="old")
        for data in (frame, dd.from_pandas(frame, 2))
    )
    assert_allclose(far.conf_int(), near.conf_int())
    assert_allclose(far.scores().compute(), near.scores()[frame.old], atol=1e-6)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (lambda x: {"estimand": "cate"}, "estimand must be"),
        (lambda x: {"treated": 1}, 'needs estimand="att"'),
        (lambda x: {"estimand": "att", "treated": 0}, "is the control arm"),
        (lambda x: {"subset": x.d == 1}, 'subset has 0 rows with d = 0.*estimand="att"'),
        (lambda x: {"subset": x.a > 99}, "False in every row"),
        (lambda x: {"subset": [1, 5, 9]}, "True or False for each row"),
        (lambda x: {"subset": x.a}, "subset has values such as"),
        (lambda x: {"subset": x.region}, "subset has labels such as"),
        (lambda x: {"subset": "a > 0"}, "not among the covariates"),
        (lambda x: {"subset": (x.a > 0).sort_values()}, "index"),
        (lambda x: {"subset": (x.a > 0).astype("boolean").mask(x.b > 1)}, "subset has .* missing values"),
    ],
)
def test_a_bad_target_is_refused(frame, arguments, message):
    with pytest.raises(InputError, match=message):
        ate(frame).effect(**arguments(frame))


def test_what_a_fit_cannot_give_is_refused(frame):
    with pytest.raises(InputError, match="Use dml_ate"):
        dml_plr("y", "d", COVARIATES, data=frame, **linear()).effect(estimand="att")
    with pytest.raises(InputError, match="defined by propensities"):
        ate(frame, balancing="kbal").effect(estimand="overlap")
    with pytest.raises(InputError, match="Call kbal_weights with estimand='ate'"):
        kbal_weights(COVARIATES, "d", data=frame).effect("y", **linear()).effect(estimand="ate")
    with pytest.raises(InputError, match="more rows than this subset"):
        ate(frame).effect(subset=frame.a > 0).benchmark("b")
