"""Covariates as the points between which the balancing kernel takes distances."""

from dataclasses import dataclass

import numpy as np

from gkrls_causal.arrays import Matrix, Vector
from gkrls_causal.compute.memory import require_memory
from gkrls_causal.compute.rows import CHUNK_ROWS, Block
from gkrls_causal.inputs.dataset import Dataset
from gkrls_causal.inputs.impute import Imputer
from gkrls_causal.inputs.schema import Schema
from gkrls_causal.kernels.bandwidth import maximise_over_bandwidth
from gkrls_causal.kernels.gaussian import negative_squared_distances
from gkrls_causal.kernels.scaling import Moments, moments

_BANDWIDTH_ROWS = 4000
_STRIP_ROWS = 64
# Dropping 14 of a single-precision number's 23 fraction bits leaves bins that are 0.2% wide.
_DROPPED_BITS = 14
_BINS = 2 ** (31 - _DROPPED_BITS)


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


def maxvar_bandwidth(points: Matrix) -> float:
    """The bandwidth at which the kernel's off-diagonal entries vary most."""
    share, distance = _distance_histogram(points)
    typical = float(share @ distance)
    if typical < 1e-12:
        return 1.0

    def variance(bandwidth: float) -> float:
        entries = np.exp(-distance / bandwidth)
        return float(share @ (entries - share @ entries) ** 2)

    return maximise_over_bandwidth(variance, typical)


def learn_bandwidth(data: Dataset, points: Points) -> float:
    """`maxvar_bandwidth`, from a fixed sample of the rows if they are many."""
    return maxvar_bandwidth(points(data.rows.sample(_BANDWIDTH_ROWS, np.random.default_rng(0))))


def _distance_histogram(points: Matrix) -> tuple[Vector, Vector]:
    """The share of pairs in each narrow bin of squared distance, and their mean distance.

    Standing a bin's mean in for its members errs in the second order only, by under 1e-6.
    """
    counts, sums = np.zeros(_BINS), np.zeros(_BINS)
    for start in range(0, len(points), _STRIP_ROWS):
        strip = negative_squared_distances(points[start : start + _STRIP_ROWS], points[start:])
        size = len(strip)
        distances = np.abs(np.concatenate([strip[np.triu_indices(size, 1)], strip[:, size:].ravel()]))
        bins = (distances.astype(np.float32).view(np.int32) >> _DROPPED_BITS).astype(np.intp)
        found = np.bincount(bins)
        counts[: len(found)] += found
        sums[: len(found)] += np.bincount(bins, distances)
    used = counts > 0
    return counts[used] / counts.sum(), sums[used] / counts[used]
