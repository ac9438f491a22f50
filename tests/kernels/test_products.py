import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

from gkrls_causal.kernels.gaussian import kernel_product


@pytest.mark.parametrize(("n", "m"), [(1, 1), (257, 3), (300, 1025)])
def test_a_product_by_tiles_is_the_dense_product(n, m):
    rng = np.random.default_rng(0)
    points, centres, weights = rng.normal(size=(n, 3)), rng.normal(size=(m, 3)), rng.normal(size=(m, 2))
    expected = np.exp(-cdist(points, centres, "sqeuclidean")) @ weights
    assert_allclose(kernel_product(points, centres, weights), expected, atol=1e-12)
