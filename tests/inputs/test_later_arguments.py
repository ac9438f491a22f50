"""Columns that arrive after a fit, and covariates that are picked by position, mean the same everywhere."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from gkrls_causal import InputError, dml_plr, kbal_weights, rlearner, terms
from tests.studies import COVARIATES, linear, paper, parametric, study

FRAME = study(300)
X, Y, D = FRAME[COVARIATES], FRAME.y, FRAME.d
WEIGHT = 1.0 * (FRAME.index > 4)


@pytest.fixture(scope="module", params=["model", "dml", "kbal"])
def errors(request):
    """The standard errors that a fit without its first five rows gives for some labels."""
    if request.param == "model":
        model = paper().fit(X, Y, WEIGHT)
        return lambda labels: model.marginal_effects(cluster=labels).std_error
    if request.param == "dml":
        result = dml_plr(Y, FRAME.dose, X, sample_weight=WEIGHT, **linear())
        return lambda labels: result.group_effects(labels).std_error
    weights = kbal_weights(X, D, sample_weight=WEIGHT, dims=3)
    return lambda labels: weights.effect(Y, cluster=labels, adjust=False).std_error


def test_labels_may_be_missing_in_the_rows_that_were_left_out(errors):
    assert_allclose(errors(FRAME.year.where(WEIGHT > 0)), errors(FRAME.year.to_numpy()), rtol=1e-12)


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (FRAME.year[:-1], "has 299 rows but .* has 300"),
        (FRAME.year[::-1], "indexes of .* disagree"),
        (FRAME.year.where(FRAME.index != 9), "has 1 missing value "),
    ],
)
def test_labels_that_do_not_line_up_are_refused(errors, labels, message):
    with pytest.raises(InputError, match=message):
        errors(labels)


def test_later_clusters_replace_those_that_a_last_stage_was_fitted_with():
    result = rlearner(Y, D, X, cluster=FRAME.village, **parametric(effect_learner=paper()))
    assert "in 24 clusters" in " ".join(result.marginal_effects(cluster=FRAME.year).notes)


PICKERS = {
    "benchmark": lambda x: dml_plr(Y, D, X, **linear()).benchmark(x),
    "exact": lambda x: kbal_weights(X, D, exact=x, dims=1).weights,
    "terms": lambda x: paper(terms=[terms.linear(*x)]).fit(X, Y).predict(),
    "variables": lambda x: paper().fit(X, Y).marginal_effects(x).values,
}


@pytest.mark.parametrize("pick", PICKERS.values(), ids=PICKERS)
def test_positions_pick_the_covariates_that_names_do(pick):
    expected = pick(["a", "c"])
    for same in ([0, 2], ("a", -1), np.array([0, 2]), pd.Index(["a", "c"])):
        assert_allclose(pick(same), expected, rtol=1e-12)
    for absent in (3, -4, "z"):
        with pytest.raises(InputError, match=f"has {absent!r}, not among the covariates 'a', 'b', 'c'"):
            pick([absent])
