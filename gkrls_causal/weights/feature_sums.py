"""The sums over rows that paired weights need. What the folds have in common is multiplied once."""

from collections.abc import Iterator, Sequence
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from gkrls_causal.arrays import Indices, Matrix, Vector
from gkrls_causal.weights.basis import Features

# Keys that no array's id can be.
_BASE, _ZERO = 0, 1


class Sums(NamedTuple):
    gram: Matrix
    base: Matrix
    """The features' totals under the base weights, with a column for each set of weights."""
    target: Matrix


def feature_sums(
    by_fold: Sequence[Sequence[Features]],
    arm: Indices,
    weight: Vector,
    base: Matrix,
    target: Vector,
    estimands: Matrix,
) -> list[Sums]:
    """Each row counts with `weight` in its own `arm`, and with `target` in every arm."""
    sizes = [max(piece.columns.stop for features in arms for piece in features) for arms in by_fold]
    products = [np.zeros((size + base.shape[1],) * 2) for size in sizes]
    for code in np.unique(arm).tolist():
        rows = np.flatnonzero((arm == code) & (weight > 0))
        found = _products([arms[code] for arms in by_fold], sizes, base.T, rows, np.sqrt(weight[rows]))
        for total, own in zip(products, found, strict=True):
            total += own
    totals: dict[int, Vector] = {}
    sums = []
    for arms, size, matrix in zip(by_fold, sizes, products, strict=True):
        scales, wanted = np.ones(size), np.zeros((size, len(arms)))
        for code, piece in ((code, piece) for code, features in enumerate(arms) for piece in features):
            if id(piece.values) not in totals:
                totals[id(piece.values)] = np.dot(piece.values, target)
            wanted[piece.columns, code] = totals[id(piece.values)]
            scales[piece.columns] = 1 if piece.scales is None else piece.scales
        scaled = matrix[:size] * scales[:, None]
        sums.append(Sums(scaled[:, :size] * scales, scaled[:, size:], wanted @ estimands * scales[:, None]))
    return sums


def _products(
    by_fold: Sequence[Features], sizes: Sequence[int], base: Matrix, rows: Indices, root: Vector
) -> Iterator[Matrix]:
    """Of each fold's features and then the `base`, over some `rows`."""
    arrays = [{id(piece.values): piece.values for piece in features} for features in by_fold]
    shared = {key: values for key, values in arrays[0].items() if all(key in own for own in arrays)}
    shared |= {_BASE: base, _ZERO: np.zeros((1, base.shape[1]))}
    common = _stacked(list(shared.values()), rows, root)
    corner = np.dot(common, common.T)
    for features, size, own in zip(by_fold, sizes, arrays, strict=True):
        own = {key: values for key, values in own.items() if key not in shared}
        rest = _stacked(list(own.values()), rows, root)
        side, every = np.dot(rest, common.T), shared | own
        starts = dict(zip(every, accumulate(map(len, every.values()), initial=0), strict=False))
        at = np.append(np.full(size, starts[_ZERO]), starts[_BASE] + np.arange(len(base)))
        for piece in features:
            at[piece.columns] = starts[id(piece.values)] + np.arange(len(piece.values))
        products = np.vstack([np.hstack([corner, side.T]), np.hstack([side, np.dot(rest, rest.T)])])
        yield products.take(at, axis=0).take(at, axis=1)


def _stacked(arrays: Sequence[Matrix], rows: Indices, root: Vector) -> Matrix:
    out = np.empty((sum(map(len, arrays)), len(rows)))
    for values, start in zip(arrays, accumulate(map(len, arrays), initial=0), strict=False):
        # Only "raise" copies through a buffer.
        values.take(rows, axis=1, out=out[start : start + len(values)], mode="clip")
    out *= root
    return out
