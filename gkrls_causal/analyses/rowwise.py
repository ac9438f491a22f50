"""Each row's score on the scale of the estimate: the estimate plus the row's influence on it."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from gkrls_causal.arrays import Mask, Vector
from gkrls_causal.compute.rows import WEIGHT, Block, Role
from gkrls_causal.crossfit.scores import HasTerms, Repeat
from gkrls_causal.inference.scores import Root
from gkrls_causal.inputs.dataset import Dataset

SCORE = Role("score of the row")


def row_scores(repeats: Sequence[Repeat[HasTerms]], estimate: Vector) -> Dataset:
    """The rows with `SCORE`, whose weighted mean is `estimate`. It is NaN in rows that trimming dropped."""
    roles = [Role(f"influence in repeat {number}") for number in range(len(repeats))]
    data = repeats[0].split.data
    for role, each in zip(roles, repeats, strict=True):
        used = each.scores.used
        size = each.split.data.rows.sum(partial(_weight_of, used))
        rows = each.split.data.rows.assign(partial(_influence, each.find_root(), used, size, role))
        data = replace(data, rows=rows if role == roles[0] else data.rows.join(rows))

    def pooled(block: Block) -> Block:
        values = np.array([block[role] for role in roles])
        # A row that one repeat dropped has no influence there.
        return {
            SCORE: np.where(np.isnan(values).all(axis=0), np.nan, estimate + np.nan_to_num(values).mean(0))
        }

    return data.assign(pooled)


def _weight_of(used: Callable[[Block], Mask], block: Block) -> float:
    return float(block[WEIGHT] @ used(block))


def _influence(root: Root, used: Callable[[Block], Mask], size: float, into: Role, block: Block) -> Block:
    influence = root.influence(block) * (size / block[WEIGHT])[:, None]
    return {into: np.where(used(block)[:, None], influence, np.nan)}
