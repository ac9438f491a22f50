"""Bags of products and of directions for several training sets, and their shares beside a smooth fit.

Training set k leaves out cell k. Its bag has a member for each of four further parts that is left out too.
With five cells those parts are the other cells, so that each member serves two sets.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from operator import call
from typing import Any, Generic, NamedTuple, TypeAlias, TypeVar

import numpy as np
from scipy.optimize import nnls

from gkrls_causal.arrays import Indices, Matrix, Vector
from gkrls_causal.compute.threads import parallel_map
from gkrls_causal.engine.adaptive.mars import Bins, Knots, Product, Products, select_products
from gkrls_causal.engine.adaptive.projection_pursuit import (
    DirectionFit,
    has_directions,
    learn_directions,
    polished,
)
from gkrls_causal.engine.adaptive.terms import Coordinates, Selected
from gkrls_causal.engine.adaptive.training_sample import TrainingSample

N_PARTS = 4

_FEWEST_ROWS = 30
# Standard errors of held-out gain that products, directions and the plain columns alone must pass.
_DOUBTS = np.array([1.0, 1.0, 1.5])
_LEAST_SHARE = 0.02
# Of the selected terms' range over the training rows, beyond either end.
_REACH = 0.5


Key: TypeAlias = tuple[int, int]
Fitted = TypeVar("Fitted")
Other = TypeVar("Other")
_STEPS = 3


class _Member(NamedTuple, Generic[Fitted]):
    fit: Fitted
    predictions: Vector
    """For the whole sample, with the plain columns."""


class Smooth(NamedTuple):
    """The smooth model on the sample, without the sample's offset."""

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
    sample: TrainingSample,
    coordinates: Coordinates,
    smooth: Smooth,
    sets: Indices,
    trains: Sequence[Indices],
    parts: Indices,
    seed: int,
) -> Bags:
    """Row i is held out of set `sets[i]`, and set k trains on the rows `trains[k]`."""
    bins, paired = Bins.of(sample.x), len(trains) == N_PARTS + 1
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
        found, plain = select_products(sample.take(rows_of[key]), bins, np.random.default_rng([seed, *key]))
        return _Member(found, found(sample.x) + plain @ sample.plain)

    def with_directions(most: int, key: Key) -> _Member[DirectionFit]:
        found = learn_directions(sample.take(rows_of[key]), most, np.random.default_rng([seed, *key]))
        return _Member(found, found.fitted(sample))

    products: dict[Key, _Member[Products]] = {}
    directions: dict[Key, _Member[DirectionFit]] = {}
    if min(map(len, rows_of.values())) >= _FEWEST_ROWS:
        # Two members with different held-out rows show whether the rest are worth their time.
        pilots = [keys[0][0], keys[min(2, len(keys) - 1)][2]]
        rest = [key for key in rows_of if key not in pilots]
        turns = all(has_directions(sample, rows) for rows in rows_of.values())
        products, directions = _each(with_products, pilots, partial(with_directions, 2), pilots * turns)
        tried = [[(x.predictions, rows_of[key]) for key, x in own.items()] for own in (products, directions)]
        most = max((len(x.fit.directions.loadings) for x in directions.values()), default=0)
        wanted = _promising(sample, smooth, tried)
        more = _each(with_products, rest * wanted[0], partial(with_directions, most), rest * wanted[1])
        products = products | more[0] if wanted[0] else {}
        directions = directions | more[1] if wanted[1] else {}
    plain = np.array([_plain_fit(sample.take(rows)) for rows in (*trains, sample.rows)])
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
        [smooth.held_out, rivals[:, sets, sample.rows], np.einsum("ij,ji->i", plain[sets], sample.plain)]
    )
    offered = np.array([True, bool(products), bool(directions), smooth.stands_alone])
    shares = np.zeros(len(offered))
    shares[offered] = held_out_shares(sample, held_out[offered], _DOUBTS[offered[1:]])
    shares[shares < _LEAST_SHARE] = 0
    shares /= shares.sum()

    def of_set(k: int) -> tuple[Selected, Vector]:
        """The last set is of all the rows."""
        each, rows = (*keys, list(rows_of))[k], (*trains, sample.rows)[k]
        own, best = [products[key].fit for key in each if shares[1]], None
        misses = shares[1] * sample.expanded((*rivals[0], rivals[0].mean(axis=0))[k]).residual
        if shares[2]:
            part = sample.take(rows)
            start = min(
                (directions[key] for key in each), key=lambda x: part.expanded(x.predictions[rows]).loss
            )
            best = polished(part, start.fit)
            misses += shares[2] * sample.expanded(best.fitted(sample)).residual
        found = _averaged(own, best, coordinates, bins.knots, (shares[1], shares[2]))
        values = found.at(sample.x)
        return replace(found, bounds=_supported(values[rows], misses[rows])), values

    selected, (*_, values) = zip(*parallel_map(of_set, range(len(trains) + 1), "selections"), strict=True)
    beside = np.linalg.lstsq(sample.plain.T, shares[1:3] @ rivals.mean(axis=1) - values)[0]
    residual, weight, _ = sample.expanded(shares @ held_out)
    squares = residual**2 * weight / sample.sampling
    squares /= np.average(squares, weights=sample.sampling) + 1e-300
    return Bags(selected, plain, shares[3], shares[0], beside, squares)


def _supported(values: Vector, misses: Vector) -> tuple[float, float]:
    """Bounds near the range of the selected terms, as far as the training rows' outcomes bear them out.

    A member that did not see an extreme row can be wild there, so the range of the values alone is no limit.
    """
    low = np.min(values + np.maximum(misses, 0), initial=0)
    high = np.max(values + np.minimum(misses, 0), initial=0)
    return low - _REACH * (high - low), high + _REACH * (high - low)


def _each(
    one: Callable[[Key], Fitted], keys: Sequence[Key], other: Callable[[Key], Other], others: Sequence[Key]
) -> tuple[dict[Key, Fitted], dict[Key, Other]]:
    """Both kinds of member, side by side."""
    jobs = [*(partial(one, key) for key in keys), *(partial(other, key) for key in others)]
    found: list[Any] = list(parallel_map(call, jobs, "selections"))
    return dict(zip(keys, found, strict=False)), dict(zip(others, found[len(keys) :], strict=True))


def _promising(
    sample: TrainingSample, smooth: Smooth, kinds: Sequence[Sequence[tuple[Vector, Indices]]]
) -> list[bool]:
    """For each kind, whether its members point the way of the held-out errors that the better kinds leave.

    Members are given by their predictions and their training rows.
    """
    gaps = np.zeros((len(kinds), len(sample)))
    for gap, members in zip(gaps, kinds, strict=True):
        counts = np.zeros(len(sample))
        for predictions, rows in members:
            is_held_out = np.bincount(rows, minlength=len(sample)) == 0
            gap += np.where(is_held_out, predictions - smooth.held_out, 0)
            counts += is_held_out
        gap /= np.maximum(counts, 1)
    residual, weight, _ = sample.expanded(smooth.held_out)
    pulls, sizes = gaps @ (residual * weight), gaps**2 @ weight + 1e-300
    wanted = [False] * len(kinds)
    for j in np.argsort(-pulls / np.sqrt(sizes), kind="stable"):
        scores = gaps[j] * residual * weight
        if scores.sum() > _DOUBTS[j] * score_errors(scores[None], sample.clusters)[0]:
            wanted[j], residual = True, residual - min(scores.sum() / sizes[j], 1) * gaps[j]
    return wanted


def _plain_fit(sample: TrainingSample) -> Vector:
    coefficients = np.eye(len(sample.plain))[0] * (sample.level()[0] if len(sample) else 0)
    for _ in range(1 if sample.is_gaussian else 3):
        residual, weight, _ = sample.expanded(coefficients @ sample.plain)
        weighted = sample.plain * weight
        coefficients = coefficients + np.linalg.lstsq(weighted @ sample.plain.T, weighted @ residual)[0]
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


def held_out_shares(sample: TrainingSample, predictions: Matrix, doubts: Vector) -> Vector:
    """Shares that add up to 1, for the rows of `predictions`, none of which saw its own outcomes.

    The first is the incumbent. Another takes a share only as far as its gain passes so many standard
    errors, its doubt, so that a few wild rows or a few clusters cannot hand it one.
    """
    if len(predictions) == 1:
        return np.ones(1)
    shares, gaps = np.eye(len(predictions))[0], predictions[1:] - predictions[0]
    guess = predictions.mean(axis=0)
    for _ in range(_STEPS):
        residual, weight, _ = sample.expanded(guess)
        scores = gaps * (weight * (residual + guess - predictions[0]))
        errors = score_errors(gaps * (weight * residual), sample.clusters)
        shares = least_squares_shares((gaps * weight) @ gaps.T, scores.sum(axis=1) - errors * doubts)
        guess = shares @ predictions
    return np.asarray(shares)


def score_errors(scores: Matrix, clusters: Sequence[Indices]) -> Vector:
    """The standard error of each row's sum, under the most cautious way of clustering."""
    centred = scores - scores.mean(axis=1, keepdims=True)
    ways = [centred, *(np.array([np.bincount(codes, each) for each in centred]) for codes in clusters)]
    return np.asarray(np.max([np.linalg.norm(each, axis=1) for each in ways], axis=0))


def least_squares_shares(gram: Matrix, pulls: Vector) -> Vector:
    """1 - sum(w) and then w, for the w >= 0 with sum(w) <= 1 that minimises w' gram w - 2 pulls' w."""
    size = gram.diagonal().max(initial=0)
    if not size > 0:
        return np.append(1.0, np.zeros(len(pulls)))
    root = np.linalg.cholesky(gram / size + 1e-9 * np.eye(len(pulls)))
    system = np.vstack([np.column_stack([np.zeros(len(pulls)), root.T]), np.full(len(pulls) + 1, 1e4)])
    shares = nnls(system, np.append(np.linalg.solve(root, pulls / size), 1e4))[0]
    return np.asarray(shares / shares.sum())
