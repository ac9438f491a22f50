"""Pivoted Cholesky against the dense Nystrom approximation."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist

from gkrls_causal.kernels.sketches import pivoted_cholesky

POINTS = np.random.default_rng(0).normal(size=(400, 5)) / 2
KERNEL = np.exp(-cdist(POINTS, POINTS, "sqeuclidean"))


def assert_is_nystrom(found):
    cross = KERNEL[:, found.pivots]
    nystrom = cross @ np.linalg.solve(cross[found.pivots], cross.T)
    assert_allclose(found.factor @ found.factor.T, nystrom, atol=1e-6)
    assert_allclose(found.residual, 1 - nystrom.diagonal(), atol=1e-6)
    assert_allclose(cross @ found.whitener, found.factor, atol=1e-6)


@pytest.mark.parametrize("rank", [1, 7, 150])
def test_the_factor_is_the_nystrom_approximation_at_its_pivots(rank):
    found = pivoted_cholesky(POINTS, rank, np.random.default_rng(0))
    assert len(set(found.pivots)) == rank
    assert_is_nystrom(found)


def test_extending_a_factor_keeps_its_columns_and_leaves_it_as_it_was():
    rng = np.random.default_rng(0)
    small = pivoted_cholesky(POINTS, 30, rng)
    large = pivoted_cholesky(POINTS, 100, rng, start=small)
    assert len(set(large.pivots)) == 100
    assert_array_equal(large.factor[:, :30], small.factor)
    assert_allclose(large.whitener[:30, :30], small.whitener, atol=1e-9)
    assert_is_nystrom(small)
    assert_is_nystrom(large)


def test_it_stops_at_the_tolerance_or_when_the_distinct_rows_run_out():
    rng = np.random.default_rng(0)
    found = pivoted_cholesky(POINTS, 400, rng, tolerance=0.05)
    assert found.residual.mean() < 0.05 and len(found.pivots) < 250
    assert sorted(pivoted_cholesky(np.tile(POINTS[:6], (50, 1)), 100, rng).pivots % 6) == [*range(6)]
