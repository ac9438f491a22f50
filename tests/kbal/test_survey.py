"""Weighting a sample to a population."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from gkrls_causal import InputError, OverlapWarning, kbal_survey, kbal_weights
from tests.kbal.dense import confounded

CELLS = pd.DataFrame({"sex": list("ffmm"), "age": ["old", "young"] * 2, "count": [400, 100, 300, 200]})


@pytest.fixture
def respondents():
    rng = np.random.default_rng(0)
    cell = rng.choice(4, 2000, p=[0.1, 0.4, 0.2, 0.3])
    return CELLS.iloc[cell, :2].assign(cell=cell, vote=cell + rng.normal(size=2000)).reset_index(drop=True)


def test_a_table_of_cells_gives_the_post_stratified_mean_and_its_textbook_error(respondents):
    weights = kbal_survey(respondents, CELLS, population_weight="count")
    mean = weights.mean("vote", population_known=True)
    by_cell, shares = respondents.groupby("cell").vote, CELLS["count"] / 1000
    assert len(weights.weights) == 2000
    assert mean.estimate == pytest.approx(shares @ by_cell.mean())
    assert mean.std_error == pytest.approx(np.sqrt(shares**2 @ (by_cell.var() / by_cell.size())), rel=0.01)


def test_the_sample_is_weighted_as_controls_are_to_the_treated():
    X, treat, _ = confounded(0)
    w, member = np.random.default_rng(0).uniform(0.5, 2, len(X)), treat == 1
    survey = kbal_survey(X[~member], X[member], sample_weight=w[~member], population_weight=7 * w[member])
    np.testing.assert_allclose(survey, kbal_weights(X, treat, sample_weight=w).weights[~member], atol=1e-5)


def test_intervals_cover_when_the_population_is_itself_a_sample():
    covered = []
    for seed in range(100):
        rng = np.random.default_rng(seed)
        pool, reference = rng.normal(size=(500, 2)), rng.normal(size=(80, 2))
        sample = pool[rng.uniform(size=500) < expit(0.7 * pool[:, 0])]
        y = 2 * sample[:, 0] + rng.normal(size=len(sample))
        low, high = kbal_survey(sample, reference, sketch_size=40).mean(y, adjust=False).conf_int()
        covered.append(low < 0 < high)
    assert 0.89 <= np.mean(covered) <= 0.99


@pytest.mark.parametrize("is_known", [False, True])
def test_the_influence_function_gives_the_error_of_the_mean(is_known):
    X, treat, y = confounded(0)
    mean = kbal_survey(X[treat == 0], X).mean(y[treat == 0], vcov="sandwich", population_known=is_known)
    influence = mean.influence().to_numpy()
    assert np.linalg.norm(influence) / len(influence) == pytest.approx(mean.std_error)
    assert influence[-300:].any() != is_known


def test_missing_answers_can_be_dropped_and_the_rest_rebalanced(respondents):
    gaps = respondents.assign(vote=respondents.vote.mask(respondents.index % 7 == 0))
    dropped = kbal_survey(gaps, CELLS, population_weight="count").mean("vote", adjust=False, missing="drop")
    complete = kbal_survey(gaps.dropna(), CELLS, population_weight="count").mean("vote", adjust=False)
    assert (dropped.estimate, dropped.std_error) == pytest.approx((complete.estimate, complete.std_error))


def test_a_part_of_the_population_that_the_sample_lacks_gets_a_warning(respondents):
    population = pd.concat([CELLS, pd.DataFrame({"sex": ["f"], "age": ["child"], "count": [250]})])
    with pytest.warns(OverlapWarning, match="20% of the target is outside the range of 'age' in the sample"):
        kbal_survey(respondents, population, population_weight="count")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "sample has no column 'count'"),
        ({"columns": ["sex"], "population_weight": [1, -1, 1, 1]}, "population_weight has 1 negative"),
        ({"columns": ["sex"], "population_weight": [1, np.nan, 1, 1]}, "population_weight has 1 missing"),
        ({"columns": ["sex"], "population_weight": [1, 1]}, "population_weight has 2 rows"),
        ({"columns": ["height"]}, "columns has 'height'"),
    ],
)
def test_bad_input_is_named(respondents, options, message):
    with pytest.raises(InputError, match=message):
        kbal_survey(respondents, CELLS, **options)
