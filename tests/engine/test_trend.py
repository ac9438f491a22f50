"""A covariate's own line and curve, against SciPy's natural cubic splines."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import CubicSpline

from gkrls_causal import gkrls
from gkrls_causal.compute.rows import ROW
from gkrls_causal.engine.terms.base import Direction, Variable, differences
from gkrls_causal.engine.terms.kernel import Inputs
from gkrls_causal.engine.terms.trend import Shape, Trend
from gkrls_causal.kernels.scaling import Warp

X = np.random.default_rng(0).lognormal(size=500)
BLOCK = {ROW: np.arange(500), "x": X}


def trend(warped=False):
    warps = {"x": Warp(1.0, 2.0)} if warped else {}
    return Trend("kernel", Inputs([Variable("x", frozenset("x"))], {}, warps), 7, BLOCK)


def standardised(x):
    return (x - x.mean()) / x.std()


@pytest.mark.parametrize("warped", [False, True])
def test_the_columns_are_standardised_lines_and_uncorrelated_natural_splines(warped):
    term, z = trend(warped), standardised(np.arcsinh((X - 1) / 2) if warped else X)
    columns = term.raw(BLOCK)
    lines, curves = columns[:, term.shapes != Shape.CURVE], columns[:, term.shapes == Shape.CURVE]
    assert_allclose(lines.T, [standardised(X), z][: 1 + warped], atol=1e-12)
    splines = CubicSpline(np.quantile(z, np.linspace(0, 1, 7)), np.eye(7), bc_type="natural")(z)
    assert_allclose(splines @ np.linalg.lstsq(splines, curves)[0], curves, atol=1e-9)
    variances = curves.var(axis=0)
    both = np.column_stack([np.ones(500), z, curves])
    assert_allclose(both.T @ both / 500, np.diag([1, 1, *variances]), atol=1e-9)
    assert variances.sum() == pytest.approx(1) and np.all(np.diff(variances) < 0) and len(variances) == 5


@pytest.mark.parametrize("curve_scale", [1e-4, 0.1])
def test_a_fit_without_intervals_loses_only_the_columns_that_its_rows_could_not_move(curve_scale):
    term = trend()
    scales = np.where(term.shapes == Shape.CURVE, curve_scale, 1.0)
    columns, slim = term.raw(BLOCK) * scales, term.rescaled(scales, 1, n_rows=500)
    needed = columns[:, np.sum(columns**2, axis=0) > 0.05]
    assert_allclose(term.rescaled(scales, 1).raw(BLOCK), columns, atol=1e-12)
    assert_allclose(slim.raw(BLOCK), needed, atol=1e-12)
    assert slim.size < term.size
    coefficients = np.random.default_rng(0).normal(size=(2, slim.size))
    assert_allclose(slim.predict(BLOCK, coefficients), needed @ coefficients.T, atol=1e-12)


@pytest.mark.parametrize("warped", [False, True])
def test_the_slopes_are_those_of_the_columns(warped):
    term, along = trend(warped), Direction("x", 1.0, 1)
    assert_allclose(term.derivatives(BLOCK, along)[0].base, differences(term.raw, BLOCK, along)[0], atol=1e-6)


def test_a_line_that_no_row_reaches_keeps_its_prior():
    X = np.random.default_rng(0).normal(size=(200, 3))
    fit = gkrls().fit(X[:, :2], X.sum(axis=1))._fit
    is_capped = np.isfinite(fit._by_coefficient([term.most_shrinkage for term in fit.design.terms]))
    unreached = replace(fit, information=fit.information * np.outer(~is_capped, ~is_capped))
    assert is_capped.any() and (unreached.credited_ridge[is_capped] == fit.ridge[is_capped]).all()
