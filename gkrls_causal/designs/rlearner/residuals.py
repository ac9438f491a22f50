"""What the cross-fitted effects leave of the last stage's outcome."""

import numpy as np

from gkrls_causal.arrays import Vector
from gkrls_causal.compute.rows import WEIGHT, Block
from gkrls_causal.designs.rlearner.stages import EFFECT, PSEUDO_OUTCOME
from gkrls_causal.inference.influence import Clustering
from gkrls_causal.inputs.dataset import Dataset


def held_out_residual(block: Block) -> Vector:
    return np.asarray(block[PSEUDO_OUTCOME] - block[EFFECT][:, 0])


def held_out_noise(data: Dataset) -> float:
    """The variance of a row of unit weight, with any design effect. The weights average 1."""
    meat = Clustering(data.clusters).meat(data.rows, lambda x: (x[WEIGHT] * held_out_residual(x))[:, None])
    return float(meat.item() / data.n)
