"""Contrasts on a curve, by position and by value."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose

from gkrls_causal import InputError
from tests.results.drawn import estimates

DOSES = [1.0, 2.0, 0.1 * 30 + 1e-15, 4.0, 8.0]


@pytest.fixture
def curve():
    return estimates("y" * 5, values=np.square(DOSES), covariance=np.diag(DOSES), grid={"dose": DOSES})


def test_along_takes_the_values_of_a_grid_variable(curve):
    with warnings.catch_warnings(action="error"):
        found, bend = curve.contrast(3, 1, along="dose"), curve.contrast({1: 1, 2: -2, 3: 1}, along="dose")
    assert (found.estimate, found.std_error, bend.estimate) == pytest.approx((8, 2, 2))
    assert found.terms == ("y (dose=3) - y (dose=1)",)


def test_each_of_several_curves_gets_its_contrast():
    grid = {"x": [0, 0, 5, 5] * 2, "g": list("uv") * 4}
    curves = estimates("aaaabbbb", values=np.arange(8.0) ** 2, covariance=np.eye(8) + 1, grid=grid)
    found = curves.contrast(5, 0, along="x")
    assert found.terms[2] == "b (x=5) - b (x=0)" and list(found.tidy().g) == list("uvuv")
    assert_allclose(found.values, [4, 8, 20, 24])
    assert_allclose(found.covariance, 2 * np.eye(4))
    assert_allclose(curves.contrast("v", "u", along="g").values, [1, 5, 9, 13])


@pytest.mark.parametrize("arguments", [(4, 2), ({4: 1, 2: -1},)])
def test_positions_that_could_be_doses_are_refused_and_labels_serve_instead(curve, arguments):
    with pytest.raises(InputError, match=r"positions, at which dose is 8, 3.*along='dose'.*labels\[4\]"):
        curve.contrast(*arguments)
    found = curve.contrast(curve.labels[4], curve.labels[2])
    assert found.estimate == pytest.approx(55) and found.terms == ("y (dose=8) - y (dose=3)",)


def test_positions_that_cannot_be_doses_are_only_named(curve):
    with warnings.catch_warnings(action="error"):
        assert curve.contrast(-1, 0).findings[0].values == {"variable": "dose", "positions": [-1, 0]}
        assert estimates("yyy", grid={"dose": [0, 1, 2]}).contrast(2, 0).notes == ()


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((8.0, 2.0), {}, "along="),
        ((8, 2), {}, "along="),
        ((5, 2), {"along": "dose"}, "no value 5 in these estimates, only 1, 2, 3, 4, 8"),
        ((4, 2), {"along": "age"}, "variables are 'dose'"),
    ],
)
def test_a_value_that_is_not_on_the_curve_is_an_error(curve, arguments, options, message):
    with pytest.raises(InputError, match=message):
        curve.contrast(*arguments, **options)
