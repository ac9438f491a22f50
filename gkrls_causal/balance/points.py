"""Covariates as the points between which the balancing kernel takes distances."""

from dataclasses import dataclass

import numpy as np

from gkrls_causal.arrays import Matrix, Vector
from gkrls_causal.compute.memory import require_memory
from gkrls_causal.compute.rows import CHUNK_ROWS, Block
from gkrls_causal.inputs.dataset import Dataset, Schema
from gkrls_causal.inputs.impute import Imputer
from gkrls_causal.kernels.bandwidth import MAXVAR_ROWS, maxvar_bandwidth
from gkrls_causal.kernels.scaling import Moments, moments


def completed(data: Dataset) -> Dataset:
    """The data with any missing covariates imputed. No outcome is involved, so all rows may be used."""
    return Imputer.learn(data).apply(data) if data.incomplete else data


@dataclass(frozen=True)
class Points:
    """Numbers scaled to SD 1, and each level of a factor an indicator times sqrt(1/2).

    Two rows that differ in one factor are then at squared distance 1, whatever its number of levels.
    """

    schema: Schema
    moments: Moments
    multiplier: Vector

    @classmethod
    def learn(cls, data: Dataset) -> "Points":
        schema = data.schema
        owners = schema.matrix_owners()
        require_memory(
            len(owners) * (4 * len(owners) + CHUNK_ROWS),
            f"Balancing {len(owners):,} columns, counting each level of a factor,",
            "Merge rare levels, or leave out the factors that have the most.",
        )
        of = moments(data.rows, schema.matrix)
        is_level = np.array([owner in schema.levels for owner in owners], bool)
        return cls(schema, of, np.where(is_level, np.sqrt(0.5), of.inverse_sd))

    def __call__(self, block: Block) -> Matrix:
        return np.asarray((self.schema.matrix(block) - self.moments.mean) * self.multiplier)


def learn_bandwidth(data: Dataset, points: Points) -> float:
    """`maxvar_bandwidth`, from a fixed sample of the rows if they are many."""
    return maxvar_bandwidth(points(data.rows.sample(MAXVAR_ROWS, np.random.default_rng(0))))
