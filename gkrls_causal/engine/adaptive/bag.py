"""Bags of products and of directions for several training sets, and their shares beside a smooth fit.

Training set k leaves out cell k. Its bag has a member for each of four further parts that is left out too.
With five cells those parts are the other cells, so that each member serves two sets.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Generic, NamedTuple, TypeAlias, TypeVar

import numpy as np

from gkrls_causal.arrays import Indices, Matrix, Vector
from gkrls_causal.compute.threads import parallel_map
from gkrls_causal.engine.adaptive.bins import Bins, Knots, Product
from gkrls_causal.engine.adaptive.directions import (
    DirectionFit,
    has_directions,
    learn_directions,
    polish_best,
)
from gkrls_causal.engine.adaptive.lesson import Lesson
from gkrls_causal.engine.adaptive.products import Products, select_products
from gkrls_causal.engine.adaptive.shares import held_out_shares, score_errors
from gkrls_causal.engine.adaptive.terms import Coordinates, Selected

N_PARTS = 4

_FEWEST_ROWS = 30
# Standard errors of held-out gain that products, directions and the plain columns alone must pass.
_DOUBTS = np.array([1.0, 1.0, 1.5])
_LEAST_SHARE = 0.02
# Of the selected terms' range over the training rows, beyond either end.
_REACH = 0.5


Key: TypeAlias = tuple[int, int]
Fitted = TypeVar("Fitted")


class _Member(NamedTuple, Generic[Fitted]):
    fit: Fitted
    predictions: Vector
    """For the whole sample, with the plain columns."""


class Smooth(NamedTuple):
    """The smooth model on the sample, without the lesson's offset."""

    held_out: Vector
    stands_alone: bool
    """Whether the kernels are its only penalised terms, so that the plain columns can be a rival."""


@dataclass(frozen=True)
class Bags:
    selected: Sequence[Selected]
    """For each training set, and then for all the rows."""
    plain: Matrix
    """Likewise, the coefficients of the plain columns when they are fitted alone."""
    plain_share: float
    kernel_share: float
    beside: Vector
    """The plain columns' coefficients that go with what was selected."""
    squares: Vector
    """The held-out squared residuals, over their mean."""


def bag(
    lesson: Lesson,
    coordinates: Coordinates,
    smooth: Smooth,
    sets: Indices,
    trains: Sequence[Indices],
    parts: Indices,
    seed: int,
) -> Bags:
    """Row i is held out of set `sets[i]`, and set k trains on the rows `trains[k]`."""
    bins, paired = Bins.of(lesson.x), len(trains) == N_PARTS + 1
    paired = paired and all(len(rows) == np.sum(sets != k) for k, rows in enumerate(trains))
    keys = [
        [(min(k, j), max(k, j)) for j in range(len(trains)) if j != k]
        if paired
        else [(k, j) for j in range(N_PARTS)]
        for k in range(len(trains))
    ]
    rows_of = {
        key: trains[key[0]][(sets if paired else parts)[trains[key[0]]] != key[1]]
        for each in keys
        for key in each
    }

    def with_products(key: Key) -> _Member[Products]:
        found, plain = select_products(lesson.take(rows_of[key]), bins, np.random.default_rng([seed, *key]))
        return _Member(found, found(lesson.x) + plain @ lesson.plain)

    def with_directions(most: int, key: Key) -> _Member[DirectionFit]:
        found = learn_directions(lesson.take(rows_of[key]), most, np.random.default_rng([seed, *key]))
        return _Member(found, found.fitted(lesson))

    def promise(members: Mapping[Key, _Member[Fitted]]) -> bool:
        return _show_promise(lesson, smooth, [(x.predictions, rows_of[key]) for key, x in members.items()])

    products: dict[Key, _Member[Products]] = {}
    directions: dict[Key, _Member[DirectionFit]] = {}
    # Two members with different held-out rows show whether the rest are worth their time.
    pilots = [keys[0][0], keys[min(2, len(keys) - 1)][2]]
    rest = [key for key in rows_of if key not in pilots]
    if min(map(len, rows_of.values())) >= _FEWEST_ROWS:
        tried = _each(with_products, pilots)
        products = tried | _each(with_products, rest) if promise(tried) else {}
        if all(has_directions(lesson.take(rows)) for rows in rows_of.values()):
            first = _each(partial(with_directions, 2), pilots)
            if promise(first):
                most = max(len(x.fit.directions.loadings) for x in first.values())
                directions = first | _each(partial(with_directions, most), rest)
    plain = np.array([_plain_fit(lesson.take(rows)) for rows in (*trains, lesson.rows)])
    rivals = np.array(
        [
            [
                np.mean([found[key].predictions for key in each], axis=0) if found else smooth.held_out
                for each in keys
            ]
            for found in (products, directions)
        ]
    )
    held_out = np.vstack(
        [smooth.held_out, rivals[:, sets, lesson.rows], np.einsum("ij,ji->i", plain[sets], lesson.plain)]
    )
    offered = np.array([True, bool(products), bool(directions), smooth.stands_alone])
    shares = np.zeros(len(offered))
    shares[offered] = held_out_shares(lesson, held_out[offered], _DOUBTS[offered[1:]])
    shares[shares < _LEAST_SHARE] = 0
    shares /= shares.sum()
    selected = []
    for each, rows in zip((*keys, list(rows_of)), (*trains, lesson.rows), strict=True):
        own = [products[key].fit for key in each if shares[1]]
        best = polish_best(lesson.take(rows), [directions[key].fit for key in each]) if shares[2] else None
        found = _averaged(own, best, coordinates, bins.knots, (shares[1], shares[2]))
        values = found.at(lesson.x)
        low, high = np.min(values[rows], initial=0), np.max(values[rows], initial=0)
        selected.append(replace(found, bounds=(low - _REACH * (high - low), high + _REACH * (high - low))))
    beside = np.linalg.lstsq(lesson.plain.T, shares[1:3] @ rivals.mean(axis=1) - values)[0]
    residual, weight = lesson.expand(shares @ held_out)
    squares = residual**2 * weight / lesson.sampling
    squares /= np.average(squares, weights=lesson.sampling) + 1e-300
    return Bags(selected, plain, shares[3], shares[0], beside, squares)


def _each(fit: Callable[[Key], Fitted], keys: Sequence[Key]) -> dict[Key, Fitted]:
    return dict(zip(keys, parallel_map(fit, keys, "selections"), strict=True))


def _show_promise(lesson: Lesson, smooth: Smooth, members: Sequence[tuple[Vector, Indices]]) -> bool:
    """Whether members, given with their training rows, point the way of the smooth fit's held-out errors."""
    gaps = np.zeros(len(lesson))
    for predictions, rows in members:
        gaps += np.where(np.isin(lesson.rows, rows), 0, predictions - smooth.held_out)
    residual, weight = lesson.expand(smooth.held_out)
    scores = gaps * residual * weight
    return bool(scores.sum() > _DOUBTS[0] * score_errors(scores[None], lesson.clusters)[0])


def _plain_fit(lesson: Lesson) -> Vector:
    coefficients = np.eye(len(lesson.plain))[0] * (lesson.level()[0] if len(lesson) else 0)
    for _ in range(1 if lesson.is_gaussian else 3):
        residual, weight = lesson.expand(coefficients @ lesson.plain)
        root = np.sqrt(weight)
        coefficients = coefficients + np.linalg.lstsq((lesson.plain * root).T, residual * root)[0]
    return np.asarray(coefficients)


def _averaged(
    products: Sequence[Products],
    directions: DirectionFit | None,
    coordinates: Coordinates,
    knots: Knots,
    shares: tuple[float, float],
) -> Selected:
    each_product = shares[0] / max(len(products), 1)
    sums: dict[Product, float] = {}
    for member in products:
        for product, value in member.coefficients.items():
            sums[product] = sums.get(product, 0.0) + each_product * value
    # A selected product costs about two degrees of freedom.
    df, curves = 2 * each_product * sum(len(x.coefficients) for x in products), None
    if directions is not None:
        curves = replace(directions.directions, curves=directions.directions.curves * shares[1])
        df += shares[1] * directions.df
    return Selected(coordinates, Products(knots, sums), curves, shares, df)
