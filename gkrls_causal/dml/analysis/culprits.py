"""Which cluster decides an estimate, and whether its size, its weights or its treatment is the cause."""

from functools import partial

import numpy as np

from gkrls_causal.arrays import Matrix, Vector
from gkrls_causal.compute.rows import WEIGHT, Block, Role
from gkrls_causal.dml.checks.copies import COPIES
from gkrls_causal.dml.scores import Repeat, Scores
from gkrls_causal.dml.solver.score import Root
from gkrls_causal.dml.study import Study
from gkrls_causal.inputs.options import listing

# A cluster is heavy with this share of all the weight, if that is also twice an even share.
_HEAVY = 0.1
_RAISED_BY_WEIGHTS = 1.5


def blame_a_cluster(study: Study, repeat: Repeat[Scores], combination: Vector) -> str:
    """Sentences on the cluster whose outcomes move this combination of the root the most."""
    data, found = repeat.split.data, []
    if COPIES in study.clusters.roles:
        return "The clusters are the sets of repeated rows."
    root = repeat.find_root()
    for role in study.clusters.roles:
        sums = data.rows.sum(partial(_by_cluster, root, combination, role, len(data.levels[role])))
        shares = sums / sums.sum(axis=1, keepdims=True)
        top = int(shares[0].argmax())
        found.append((shares[:, top], role, top))
    (_, of_rows, of_weight), role, top = max(found, key=lambda each: each[0][0])
    named = (
        f"The one that counts most is {data.titles[role]} = {listing([data.levels[role][top]])}, with "
        f"{of_rows:.1%} of the rows{f' and {of_weight:.1%} of the weight' * data.weighted}."
    )
    if of_weight < max(_HEAVY, 2 / len(data.levels[role])):
        return f"{named} Few other clusters have a treatment like its own, so see what happens without it."
    if of_weight > _RAISED_BY_WEIGHTS * of_rows:
        return (
            f"{named} So sample_weight is the cause. If the weights describe the population that you mean, "
            "this is all that the data can say of it; otherwise trim them, or leave them out."
        )
    if data.weighted:
        return f"{named} To count clusters equally, divide sample_weight by its total in each cluster."
    return f"{named} To count clusters equally, pass the inverse of their sizes as sample_weight."


def _by_cluster(root: Root, combination: Vector, role: Role, size: int, block: Block) -> Matrix:
    columns = (np.abs(root.loadings(block) @ combination), None, block[WEIGHT])
    return np.array([np.bincount(block[role], x, size) for x in columns])
