"""The compiled loops of projection pursuit.

A curve is a constant, a line, and parabolas that open outwards from each knot, so its bend changes at each.
"""

import numpy as np

from gkrls_causal.arrays import Array, Matrix, Vector
from gkrls_causal.compute.compiled import compiled

_KNOTS = np.array([-2.0, -1.3, -0.65, 0.0, 0.0, 0.65, 1.3, 2.0])
_SIDES = np.repeat([-1.0, 1.0], 4)
N_KNOTS = len(_KNOTS)
WIDTH = 2 + N_KNOTS
# Past this many SDs a curve goes on as a straight line.
_STRAIGHT = 3.5


@compiled
def add_curves(indices: Matrix, by_arm: Matrix, curves: Array, out: Vector) -> None:
    """`curves[k, a]` is a curve of `indices[k]`, which `by_arm[a]` multiplies."""
    for k in range(len(indices)):
        for a in range(len(by_arm)):
            index, arm, curve = indices[k], by_arm[a], curves[k, a].copy()
            for i in range(len(out)):
                inner = min(max(index[i], -_STRAIGHT), _STRAIGHT)
                value = curve[0] + curve[1] * index[i]
                for j in range(N_KNOTS):
                    past = max(_SIDES[j] * (inner - _KNOTS[j]), 0.0)
                    value += curve[2 + j] * past * (past + 2 * _SIDES[j] * (index[i] - inner))
                out[i] += value * arm[i]


@compiled
def fill_curves(indices: Matrix, by_arm: Matrix, out: Matrix) -> None:
    """The derivatives of `add_curves` in the curves' coefficients, as the first rows of `out`."""
    for k in range(len(indices)):
        for a in range(len(by_arm)):
            index, arm, first = indices[k], by_arm[a], (k * len(by_arm) + a) * WIDTH
            constant, line = out[first], out[first + 1]
            for i in range(len(index)):
                constant[i], line[i] = arm[i], arm[i] * index[i]
            for j in range(N_KNOTS):
                row, side, knot = out[first + 2 + j], _SIDES[j], _KNOTS[j]
                for i in range(len(index)):
                    inner = min(max(index[i], -_STRAIGHT), _STRAIGHT)
                    past = max(side * (inner - knot), 0.0)
                    row[i] = arm[i] * past * (past + 2 * side * (index[i] - inner))


@compiled
def fill_loadings(indices: Matrix, by_arm: Matrix, curves: Array, x: Matrix, out: Matrix) -> None:
    """Its derivatives in each index's loadings on the covariates `x`."""
    for k in range(len(indices)):
        index, slopes = indices[k], np.zeros(indices.shape[1], x.dtype)
        for a in range(len(by_arm)):
            arm, curve = by_arm[a], curves[k, a].copy()
            for i in range(len(index)):
                inner, slope = min(max(index[i], -_STRAIGHT), _STRAIGHT), curve[1]
                for j in range(N_KNOTS):
                    slope += curve[2 + j] * 2 * _SIDES[j] * max(_SIDES[j] * (inner - _KNOTS[j]), 0.0)
                slopes[i] += slope * arm[i]
        for j in range(len(x)):
            row, values = out[k * len(x) + j], x[j]
            for i in range(len(index)):
                row[i] = values[i] * slopes[i]


@compiled
def renew_variances(
    curves: Array, curve_df: Array, curve_variances: Array, loadings: Matrix, loading_df: Matrix
) -> tuple[Array, Matrix]:
    """The next prior variances, from each coefficient's degrees of freedom. A curve's bends share one."""
    for_curves, for_loadings = np.empty(curves.shape), np.empty(loadings.shape)
    for k in range(len(curves)):
        for a in range(curves.shape[1]):
            for j in range(WIDTH):
                squares = df = 0.0
                for at in range(min(j, 2), j + 1 if j < 2 else WIDTH):
                    squares, df = squares + curves[k, a, at] ** 2, df + curve_df[k, a, at]
                for_curves[k, a, j] = (squares + 0.3 * curve_variances[k, a, j]) / (df + 0.3)
        squares = df = 0.0
        for j in range(loadings.shape[1]):
            squares, df = squares + loadings[k, j] ** 2, df + loading_df[k, j]
        typical = squares / (df + 1) * df / loadings.shape[1]
        for j in range(loadings.shape[1]):
            for_loadings[k, j] = (loadings[k, j] ** 2 + 0.1 * typical) / (loading_df[k, j] + 0.1) + 1e-12
    return for_curves, for_loadings
