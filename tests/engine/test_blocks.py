"""Smooths of many levels: using the zeros of their matrices changes no answer."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from gkrls_causal import gkrls
from gkrls_causal.engine.blocks import diagonal_blocks, patches
from gkrls_causal.engine.linalg import invert
from gkrls_causal.engine.matrices import DesignMatrix


@pytest.mark.parametrize("n_shared", [0, 3])
def test_sums_and_inverses_by_level_are_the_dense_ones(n_shared):
    rng = np.random.default_rng(0)
    level, owner = rng.integers(30, size=900), rng.permutation(240) % 30
    own = rng.normal(size=(900, 240)) * (level[:, None] == owner)
    dense, weights = np.hstack([rng.normal(size=(900, n_shared)), own]), rng.random(900)
    factor = sparse.csr_array(1.0 * (level[:, None] == np.arange(30)))
    whole, matrix = np.hstack([dense, factor.toarray()]), DesignMatrix(dense, factor)
    gram = (whole.T * weights) @ whole
    assert len(patches(dense)) == len(diagonal_blocks(gram)) == 30
    assert_allclose(matrix.gram(weights).toarray(), gram, atol=1e-10)
    inverse, log_determinant = invert(gram, 0.5)
    assert_allclose(inverse @ (gram + 0.5 * np.eye(len(gram))), np.eye(len(gram)), atol=1e-10)
    assert_allclose(log_determinant, np.linalg.slogdet(gram + 0.5 * np.eye(len(gram)))[1])
    assert_allclose(matrix.quadratic(inverse), np.sum(whole @ inverse * whole, axis=1))


@pytest.mark.parametrize(
    ("family", "options"), [("gaussian", {"cluster": "site"}), ("poisson", {"vcov": "robust_bayes"})]
)
def test_a_small_levels_test_agrees_with_refitting_the_whole_model(family, options, monkeypatch):
    rng = np.random.default_rng(0)
    level, (a, b) = np.arange(1200) % 12, rng.normal(size=(2, 1200))
    eta = 0.3 * b + 0.4 * np.sin(2 * a) * (level % 2)
    y = eta + rng.normal(size=1200) if family == "gaussian" else rng.poisson(np.exp(eta))
    frame = pd.DataFrame({"y": y, "a": a, "b": b, "level": level, "site": np.arange(1200) // 24})
    model = gkrls(
        "y ~ b + C(level) + kernel(a, by=C(level))", family=family, bandwidth="paper", sketch_size=6
    )
    model.fit(frame, sample_weight=1 + level % 3 if "cluster" in options else None)
    found = model.term_tests(**options).p_value
    monkeypatch.setattr("gkrls_causal.models.effects.significance._SMALL_LEVEL", 0)
    expected = model.term_tests(**options).p_value
    assert not np.array_equal(found, expected)
    assert_allclose(np.log(found), np.log(expected), atol=0.1, rtol=0.05)
