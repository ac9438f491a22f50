"""The compiled kernel against SciPy's distances and NumPy's exponential."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist

from gkrls_causal.kernels.gaussian import gaussian_kernel, kernel_sums

TOLERANCE = {np.float64: 1e-13, np.float32: 2e-5}
EACH_PRECISION = pytest.mark.parametrize("dtype", TOLERANCE)


def plain(points, centres):
    return np.exp(-cdist(points, centres, "sqeuclidean"))


def draw(n, m, d, dtype):
    rng = np.random.default_rng(0)
    return [(rng.normal(size=(size, d)) / np.sqrt(max(d, 1))).astype(dtype) for size in (n, m)]


@EACH_PRECISION
@pytest.mark.parametrize("d", [0, 1, 2, 3, 4, 5, 40])
@pytest.mark.parametrize(("n", "m"), [(1, 1), (3, 1031), (1031, 3), (300, 700), (0, 5), (5, 0)])
def test_the_kernel_equals_the_plain_formula_for_every_shape_of_tile(n, m, d, dtype):
    points, centres = draw(n, m, d, dtype)
    kernel = gaussian_kernel(points, centres)
    assert kernel.dtype == dtype
    assert_allclose(kernel, plain(points, centres), rtol=TOLERANCE[dtype], atol=1e-12)


@pytest.mark.parametrize(("dtype", "least"), [(np.float64, 1e-120), (np.float32, 1e-12)])
def test_the_exponential_keeps_its_digits_until_it_is_negligible_and_is_then_zero(dtype, least):
    x = np.linspace(0, 40, 100_001, dtype=dtype)[:, None]
    kernel, expected = gaussian_kernel(x[:1], x)[0], plain(x[:1], x)[0]
    large = expected > least
    # Rounding the squared distance alone costs its size in units of the last place.
    allowed = np.finfo(dtype).eps * (5 + 2 * x[large, 0] ** 2)
    assert kernel[0] == 1
    assert np.all(np.abs(kernel[large] / expected[large] - 1) < allowed)
    assert not kernel[expected < least / 10].any()


@EACH_PRECISION
@pytest.mark.parametrize("d", [2, 3, 9])
def test_a_missing_coordinate_spoils_only_its_own_row_and_far_points_get_zero(d, dtype):
    points, centres = draw(6, 50, d, dtype)
    points[1, -1], centres[17, 0], points[2, 0], centres[30, 1] = np.nan, np.nan, 1e15, -1e6
    kernel = gaussian_kernel(points, centres)
    assert_allclose(kernel, plain(points, centres), rtol=TOLERANCE[dtype])
    assert np.isnan(kernel).sum() == 6 + 50 - 1


def test_rounding_far_from_the_origin_never_lifts_the_kernel_above_one():
    points = 1e9 + draw(40, 1, 9, np.float64)[0]
    kernel = gaussian_kernel(points, points)
    assert 0 <= kernel.min() <= kernel.max() <= 1


@pytest.mark.parametrize("d", [2, 9])
def test_any_layout_of_the_arguments_and_of_the_output_gives_the_same_kernel(d):
    points, centres = draw(20, 30, d, np.float64)
    expected = gaussian_kernel(points, centres)
    points.flags.writeable = False
    for out in (np.empty((20, 30)), np.empty((30, 20)).T, np.empty((20, 60))[:, ::2]):
        assert gaussian_kernel(points, np.asfortranarray(centres), out) is out
        assert_array_equal(out, expected)


def test_whole_numbers_and_mixed_precisions_give_float64():
    points, centres = np.arange(6).reshape(3, 2), np.ones((4, 2), np.float32)
    assert_allclose(gaussian_kernel(points, centres), plain(points, centres), rtol=1e-13)


@pytest.mark.parametrize("d", [2, 7])
def test_sums_by_strips_are_those_of_the_whole_kernel(d):
    rng = np.random.default_rng(0)
    points, centres, weights = (
        rng.normal(size=(1300, d)),
        rng.normal(size=(200, d)),
        rng.normal(size=(3, 200)),
    )
    dense = np.exp(-np.sum((centres[:, None] - points) ** 2, axis=2))
    np.testing.assert_allclose(kernel_sums(points, centres, weights), weights @ dense, atol=1e-11)
