"""Merged models predict what they do one by one."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from gkrls_causal import rlearner
from gkrls_causal.crossfit.index import INDEX
from gkrls_causal.designs.rlearner.stages import EFFECT


@pytest.mark.parametrize("is_binary", [False, True])
def test_the_merged_arms_give_the_differences_of_each_folds_own_models(is_binary):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(900, 3))
    d = 1 * (X[:, 0] + rng.logistic(size=900) > 0)
    y = 3 * (X[:, 1] > 0) * (X[:, 2] > 0) + 3 * d * (X[:, 0] > 0.3) - 2 + rng.normal(0, 0.5, 900)
    X[::9, 2] = np.nan if is_binary else X[::9, 2]
    result = rlearner(1 * (y > 0) if is_binary else y, d, X, n_folds=3, missing="indicator")
    split = result._repeats[0].split
    blend, block = split.kept[EFFECT], split.data.rows.collect()
    logits = [x.fit.predictor(x.prepare(block))[:, 0].clip(-12, 12) for x in blend.index.models[0]]
    block[INDEX] = np.mean(logits, axis=0)[:, None]
    expected = np.array([(treated(block) - control(block))[:, 0] for control, treated in blend.arms])
    gaps, logit = blend.parts(block)
    assert_allclose(logit, block[INDEX][:, 0], atol=1e-9)
    assert_allclose(gaps, expected, atol=1e-9)
    line = blend.slope / (1 + np.exp(-logit))
    assert_allclose(blend.difference(block), blend.shares[0] * expected.mean(axis=0) + line, atol=1e-9)
