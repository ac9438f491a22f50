"""The noise of rows that an infinite coefficient fits exactly, and that a sandwich therefore cannot see."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from gkrls_causal.arrays import Matrix
from gkrls_causal.compute.rows import WEIGHT, Block, Rows
from gkrls_causal.engine.families.probabilities import IMPOSSIBLE, TRIALS
from gkrls_causal.engine.inference.covariance import ADJUSTED, RowScores, independent_meat
from gkrls_causal.engine.inference.leverage import row_noise


def separated_meat(scores: RowScores, rows: Rows, counts_an_event: bool) -> Matrix:
    """The model's own variance of those rows' scores, which makes an infinite coefficient's error huge.

    It leaves their mean certain, though a level with no events might well have had one. If it
    `counts_an_event`, each set of such rows has that event's variance instead.
    """
    own, count = replace(scores, n_cuts=0), scores.fit.family.n_predictors
    parts = [partial(_of_class, x) for x in range(count + 1)] if count > 1 else [_of_rows]

    def meat_of(part: Callable[[bool, RowScores, Block], Matrix]) -> Matrix:
        return independent_meat(own, rows.assign(lambda block: {ADJUSTED: part(counts_an_event, own, block)}))

    meat = np.asarray(sum(map(meat_of, parts)))
    return np.pad(meat, (0, scores.n_cuts)) if scores.n_cuts else meat


def _of_class(code: int, counts_an_event: bool, scores: RowScores, block: Block) -> Matrix:
    """The scores of an event in this class, in the rows where the fit rules it out."""
    fit, size = scores.fit, scores.fit.design.size
    chances = fit.mean(block)
    score, share = (np.eye(chances.shape[1])[code] - chances)[:, 1:], chances[:, code]
    share = share * (share < IMPOSSIBLE)
    if counts_an_event and share.any():
        matrix, inverse = fit.design.matrix(block), fit.inverse.reshape(score.shape[1], size, -1, size)
        pairs = np.ndindex(score.shape[1], score.shape[1])
        forms = sum(score[:, a] * score[:, b] * matrix.quadratic(inverse[a, :, b]) for a, b in pairs)
        share = np.clip(share * block[WEIGHT] * scores.normaliser * forms, 0, 1)
    return np.asarray(score * np.sqrt(share)[:, None])


def _of_rows(counts_an_event: bool, scores: RowScores, block: Block) -> Matrix:
    fit, y, (noise, matrix) = scores.fit, block[scores.target], row_noise(scores, block)
    eta, sizes = fit.predictor(block), np.sqrt(noise.variance)
    if counts_an_event:
        other = y + np.where(y == 0, 1, -1) / block.get(TRIALS, 1)
        # The leverages of a separated set add up to 1, so they share the event out.
        sizes = fit.family.likelihood(other.clip(0), eta).score[:, 0]
        sizes = sizes * np.sqrt(noise.leverage(fit.inverse, matrix))
    is_certain = fit.family.is_certain(y, fit.family.mean(eta), fit.family.likelihood(y, eta).loss)
    return np.asarray(sizes * is_certain)[:, None]
