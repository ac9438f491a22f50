"""Bags of products and of directions for several training sets, and their shares beside a smooth fit.

Training set k leaves out cell k. Its bag has a member for each of four further parts that is left out too.
With five cells those parts are the other cells, so that each member serves two sets.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gkrls_causal.arrays import Indices, Matrix, Vector
from gkrls_causal.compute.threads import parallel_map
from gkrls_causal.engine.adaptive.bins import Bins, Product
from gkrls_causal.engine.adaptive.directions import (
    DirectionFit,
    Directions,
    learn_directions,
    refit_directions,
)
from gkrls_causal.engine.adaptive.lesson import Lesson
from gkrls_causal.engine.adaptive.products import Products, select_products
from gkrls_causal.engine.adaptive.shares import held_out_shares
from gkrls_causal.engine.adaptive.terms import Coordinates, Selected

N_PARTS = 4

_FEWEST_ROWS = 30
_DIRECTION_ROWS = 3000
# Directions are bagged only if their first fit comes within this much of the smooth one, by Akaike's rule.
_NEAR_ENOUGH = 5.0
# Standard errors of held-out gain that products, directions and the plain columns alone must pass.
_DOUBTS = (1.0, 1.0, 1.5)
_LEAST_SHARE = 0.02
# Of the selected terms' range over the training rows, beyond either end.
_REACH = 0.5


class _Member(NamedTuple):
    products: Products
    directions: DirectionFit | None
    predictions: Matrix
    """For the whole sample, by the products and by the directions, each with its plain columns."""


class Smooth(NamedTuple):
    """The smooth model on the sample, without the lesson's offset."""

    held_out: Vector
    fitted: Vector
    df: float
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
    bins, start = Bins.of(lesson.x), _promising_directions(lesson, smooth, seed)
    paired = len(trains) == N_PARTS + 1 and all(len(x) == np.sum(sets != k) for k, x in enumerate(trains))
    keys = [
        [(min(k, j), max(k, j)) for j in range(len(trains)) if j != k]
        if paired
        else [(k, j) for j in range(N_PARTS)]
        for k in range(len(trains))
    ]

    def member(key: tuple[int, int]) -> _Member:
        rows = trains[key[0]]
        own = lesson.take(rows[(sets if paired else parts)[rows] != key[1]])
        if len(own) < _FEWEST_ROWS:
            return _Member(Products(bins.knots, {}), None, np.tile(smooth.held_out, (2, 1)))
        products, plain = select_products(own, bins, np.random.default_rng([seed, *key]))
        directions = start and refit_directions(own, start)
        by_directions = smooth.held_out if directions is None else directions.fitted(lesson)
        return _Member(
            products, directions, np.array([products(lesson.x) + plain @ lesson.plain, by_directions])
        )

    distinct = sorted({key for each in keys for key in each})
    members = dict(zip(distinct, parallel_map(member, distinct, "selections"), strict=True))
    plain = np.array([_plain_fit(lesson.take(rows)) for rows in (*trains, lesson.rows)])
    rivals = np.array([np.mean([members[key].predictions for key in each], axis=0) for each in keys])
    held_out = np.vstack(
        [smooth.held_out, rivals[sets, :, lesson.rows].T, np.einsum("ij,ji->i", plain[sets], lesson.plain)]
    )
    n_rivals = len(held_out) - (not smooth.stands_alone)
    shares = np.append(held_out_shares(lesson, held_out[:n_rivals], _DOUBTS[: n_rivals - 1]), 0)[:4]
    shares = np.where(shares < _LEAST_SHARE, 0, shares)
    shares /= shares.sum()
    selected = []
    for each, rows in zip((*keys, distinct), (*trains, lesson.rows), strict=True):
        found = _averaged([members[key] for key in each], coordinates, shares[1], shares[2])
        values = found.at(lesson.x)
        low, high = np.min(values[rows], initial=0), np.max(values[rows], initial=0)
        selected.append(replace(found, bounds=(low - _REACH * (high - low), high + _REACH * (high - low))))
    beside = np.linalg.lstsq(lesson.plain.T, shares[1:3] @ rivals.mean(axis=0) - values)[0]
    residual, weight = lesson.expand(shares @ held_out)
    squares = residual**2 * weight / lesson.sampling
    squares /= np.average(squares, weights=lesson.sampling) + 1e-300
    return Bags(selected, plain, shares[3], shares[0], beside, squares)


def _promising_directions(lesson: Lesson, smooth: Smooth, seed: int) -> DirectionFit | None:
    rows = np.sort(np.random.default_rng(seed).permutation(len(lesson))[:_DIRECTION_ROWS])
    own = lesson.take(rows)
    if len(own) < 2 * _FEWEST_ROWS or (found := learn_directions(own)) is None:
        return None
    noise = lesson.noise(*lesson.expand(smooth.fitted), smooth.df)
    excess = (own.loss(found.fitted(own)) - own.loss(smooth.fitted[rows])) / noise
    # The smooth fit spent its degrees of freedom on the whole sample.
    return found if excess + 2 * (found.df - smooth.df * len(own) / len(lesson)) < _NEAR_ENOUGH else None


def _plain_fit(lesson: Lesson) -> Vector:
    coefficients = np.eye(len(lesson.plain))[0] * (lesson.level()[0] if len(lesson) else 0)
    for _ in range(1 if lesson.is_gaussian else 3):
        residual, weight = lesson.expand(coefficients @ lesson.plain)
        root = np.sqrt(weight)
        coefficients = coefficients + np.linalg.lstsq((lesson.plain * root).T, residual * root)[0]
    return np.asarray(coefficients)


def _averaged(
    members: Sequence[_Member], coordinates: Coordinates, products: float, directions: float
) -> Selected:
    sums: Counter[Product] = Counter()
    for each in members if products else ():
        sums.update({x: value * products / len(members) for x, value in each.products.coefficients.items()})
    fits = [each.directions for each in members if each.directions and directions]
    curves: list[Directions] = [
        replace(x.directions, curves=x.directions.curves * directions / len(members)) for x in fits
    ]
    # A selected product costs about two degrees of freedom.
    df = 2 * products * sum(len(x.products.coefficients) for x in members) + directions * sum(
        x.df for x in fits
    )
    averaged = Products(members[0].products.knots, dict(sums))
    return Selected(coordinates, averaged, curves, (products, directions), df / len(members))
