"""The noise of rows that an infinite coefficient fits exactly, and that a sandwich therefore cannot see."""

from dataclasses import replace
from functools import partial

import numpy as np

from gkrls_causal.arrays import Matrix
from gkrls_causal.compute.rows import Block, Rows
from gkrls_causal.engine.families.probabilities import TRIALS
from gkrls_causal.engine.inference.covariance import ADJUSTED, RowScores, independent_meat
from gkrls_causal.engine.inference.leverage import row_noise

_IMPOSSIBLE = 1e-5


def separated_meat(scores: RowScores, rows: Rows, counts_an_event: bool) -> Matrix:
    """The model's own variance of those rows' scores, which makes an infinite coefficient's error huge.

    It leaves their mean certain, though a level with no events might well have had one. If it
    `counts_an_event`, each set of such rows has that event's variance instead.
    """
    own = replace(scores, n_cuts=0)
    sizes = _of_classes if scores.fit.family.n_predictors > 1 else partial(_of_rows, counts_an_event)
    meat = independent_meat(own, rows.assign(lambda block: {ADJUSTED: sizes(own, block)}))
    return np.pad(meat, (0, scores.n_cuts)) if scores.n_cuts else meat


def _of_classes(scores: RowScores, block: Block) -> Matrix:
    chances = scores.fit.mean(block)
    chances = chances * (chances < _IMPOSSIBLE)
    return np.asarray(np.sqrt(chances[:, 1:] + chances[:, :1]))


def _of_rows(counts_an_event: bool, scores: RowScores, block: Block) -> Matrix:
    fit, y, (noise, matrix) = scores.fit, block[scores.target], row_noise(scores, block)
    eta, sizes = fit.predictor(block), np.sqrt(noise.variance)
    if counts_an_event:
        other = y + np.where(y == 0, 1, -1) / block.get(TRIALS, 1)
        # The leverages of a separated set add up to 1, so they share the event out.
        sizes = fit.family.likelihood(other.clip(0), eta).score[:, 0]
        sizes = sizes * np.sqrt(noise.leverage(fit.inverse, matrix))
    return np.asarray(sizes * fit.family.is_certain(y, fit.family.likelihood(y, eta).loss))[:, None]
