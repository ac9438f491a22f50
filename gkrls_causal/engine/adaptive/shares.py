"""Each rival's share of a prediction, by held-out loss."""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import nnls

from gkrls_causal.arrays import Indices, Matrix, Vector
from gkrls_causal.engine.adaptive.lesson import Lesson

_STEPS = 3


def held_out_shares(lesson: Lesson, predictions: Matrix, doubts: Vector) -> Vector:
    """Shares that add up to 1, for the rows of `predictions`, none of which saw its own outcomes.

    The first is the incumbent. Another takes a share only as far as its gain passes so many standard
    errors, its doubt, so that a few wild rows or a few clusters cannot hand it one.
    """
    if len(predictions) == 1:
        return np.ones(1)
    shares, gaps = np.eye(len(predictions))[0], predictions[1:] - predictions[0]
    guess = predictions.mean(axis=0)
    for _ in range(_STEPS):
        residual, weight = lesson.expand(guess)
        scores = gaps * (weight * (residual + guess - predictions[0]))
        errors = score_errors(gaps * (weight * residual), lesson.clusters)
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
