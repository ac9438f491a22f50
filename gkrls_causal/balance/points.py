"""Covariates as the points of the balancing kernel, and the imbalance that any weights leave in it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from operator import itemgetter

import numpy as np
from scipy.special import ndtri

from gkrls_causal.arrays import Indices, Matrix, Vector
from gkrls_causal.compute.memory import require_memory
from gkrls_causal.compute.rows import CHUNK_ROWS, ROW, Block, evenly_spread
from gkrls_causal.compute.threads import threads
from gkrls_causal.engine.linalg import lower_product
from gkrls_causal.findings import thresholds
from gkrls_causal.findings.records import Finding, note
from gkrls_causal.inputs.dataset import Dataset, Schema
from gkrls_causal.inputs.impute import Imputer
from gkrls_causal.inputs.wild import tame_ranges
from gkrls_causal.kernels.bandwidth import MAXVAR_ROWS, maxvar_bandwidth
from gkrls_causal.kernels.gaussian import (
    EXACT_ROWS,
    SKETCH_SIZE,
    gaussian_kernel,
    kernel_forms,
    kernel_product,
)
from gkrls_causal.kernels.scaling import Moments, Warp, moments
from gkrls_causal.kernels.sketches import landmark_root, pivoted_cholesky

# Past so many levels, codes are compared sooner than indicators are multiplied.
_LONG_FACTOR = 30
_MANY_ROWS, _PIVOT_ROWS, _SAMPLED_ROWS = 8000, 4000, 2000


def completed(data: Dataset) -> Dataset:
    """The data with any missing covariates imputed. No outcome is involved, so all rows may be used."""
    return Imputer.learn(data).apply(data) if data.incomplete else data


@dataclass(frozen=True)
class NormalScores:
    """The normal quantile at each value's rank. Logged, a few codes of 9999 would still move a mean."""

    values: Vector
    scores: Vector

    @classmethod
    def of(cls, x: Vector) -> "NormalScores":
        values, counts = np.unique(x, return_counts=True)
        return cls(values, ndtri((np.cumsum(counts) - counts / 2) / len(x)))

    def __call__(self, x: Vector) -> Vector:
        return np.asarray(np.interp(x, self.values, self.scores))


@dataclass(frozen=True)
class Points:
    """Numbers scaled to SD 1, and each level of a factor an indicator times sqrt(1/2).

    Two rows that differ in one factor are then at squared distance 1, whatever its number of levels. That
    is the scaling of R's kbal. A column whose tail would shrink its other values to a point is ranked first.
    """

    schema: Schema
    moments: Moments
    """Of the columns as they were given."""
    warps: Mapping[str, NormalScores]
    centre: Vector
    multiplier: Vector

    @classmethod
    def learn(cls, data: Dataset, keeps_tails: bool = False) -> "Points":
        schema = data.schema
        owners = schema.matrix_owners()
        require_memory(
            len(owners) * (4 * len(owners) + CHUNK_ROWS),
            f"Balancing {len(owners):,} columns, counting each level of a factor,",
            "Merge rare levels, or leave out the factors that have the most.",
        )
        of = moments(data.rows, schema.matrix)
        warps = {} if keeps_tails else _collapsing(data, dict(zip(owners, of.sd, strict=True)))
        scaled = moments(data.rows, partial(_warped, schema, warps)) if warps else of
        is_level = np.array([owner in schema.levels for owner in owners], bool)
        return cls(schema, of, warps, scaled.mean, np.where(is_level, np.sqrt(0.5), scaled.inverse_sd))

    def __call__(self, block: Block) -> Matrix:
        return np.asarray((_warped(self.schema, self.warps, block) - self.centre) * self.multiplier)

    def compact(self, block: Block) -> tuple[Matrix, list[Indices]]:
        """The points without the indicators of long factors, and those factors' codes in their place."""
        long = [name for name, levels in self.schema.levels.items() if len(levels) > _LONG_FACTOR]
        schema = self.schema.select(name for name in self.schema.names if name not in long)
        kept = np.array([owner not in long for owner in self.schema.matrix_owners()], bool)
        short = (_warped(schema, self.warps, block) - self.centre[kept]) * self.multiplier[kept]
        return short, [block[name] for name in long]


def _warped(schema: Schema, warps: Mapping[str, NormalScores], block: Block) -> Matrix:
    return schema.matrix(block | {name: warp(block[name]) for name, warp in warps.items()})


def _collapsing(data: Dataset, sds: Mapping[str, float]) -> dict[str, NormalScores]:
    """A sample shows the bulk. The SDs are of all the rows, since it could miss a few wild ones."""
    sample = data.rows.sample(MAXVAR_ROWS, np.random.default_rng(0))
    numbers = [name for name in data.schema.names if name not in data.schema.levels and np.ptp(sample[name])]
    stretch = {x: sds[x] / Warp.of(sample[x]).width for x in numbers}
    wild = [x for x in numbers if stretch[x] > thresholds.COLLAPSING_TAIL]
    # Nearer wild values leave the kernel whole, but balancing their mean would unbalance the other rows.
    suspects = [x for x in numbers if stretch[x] > 1 and x not in wild and x not in data.as_is]
    ranges = tame_ranges(data.rows, [itemgetter(x) for x in suspects])
    wild += [x for x, ends in zip(suspects, ranges, strict=True) if ends[0] < ends[1] or ends[2] < ends[3]]
    return {name: NormalScores.of(sample[name]) for name in wild}


def learn_bandwidth(data: Dataset, points: Points) -> float:
    """`maxvar_bandwidth`, from a fixed sample of the rows if they are many."""
    return maxvar_bandwidth(*points.compact(data.rows.sample(MAXVAR_ROWS, np.random.default_rng(0))))


def kernel_imbalance(
    data: Dataset, points: Points, contrasts: Callable[[Block], Matrix], bandwidth: float | None
) -> tuple[Vector, Finding]:
    """sqrt(a'Ka) for each column a of `contrasts`, and a note of the kernel."""
    with threads():
        bandwidth = bandwidth or learn_bandwidth(data, points)
        width, words = np.sqrt(bandwidth), f"The imbalance is at bandwidth {bandwidth:.4g}"
        if data.n <= EXACT_ROWS:
            block = data.rows.collect()
            z, codes = points.compact(block)
            # Single precision halves the time of so many pairs, and still gives about five digits.
            z = (z / width).astype(np.float32 if data.n > _MANY_ROWS else float)
            squares = kernel_forms(z, contrasts(block), codes, 1 / bandwidth)
            return np.sqrt(np.maximum(squares, 0)), note(
                "Method", "exact_imbalance", words, bandwidth=bandwidth
            )

        rng = np.random.default_rng(0)
        sample = points(data.rows.sample(_PIVOT_ROWS, rng)) / width
        landmarks = sample[pivoted_cholesky(sample, SKETCH_SIZE, rng).pivots]
        kept, root = landmark_root(gaussian_kernel(landmarks, landmarks))
        landmarks = landmarks[kept]

        squares = data.rows.sum(lambda block: np.sum(contrasts(block) ** 2, axis=0))

        def sums(block: Block) -> tuple[Matrix, Matrix]:
            z, a = points(block) / width, contrasts(block)
            # What the landmarks miss of a row is slow to find, and is one of many positive terms. So a
            # sample stands for all, drawn in proportion to the squared contrasts.
            chances = np.minimum(_SAMPLED_ROWS * np.max(a**2 / np.where(squares, squares, 1), axis=1), 1)
            drawn = np.flatnonzero(evenly_spread(block[ROW]) > 1 - chances)
            features = lower_product(root.T, gaussian_kernel(landmarks, z[drawn]))
            missed = np.maximum(1 - np.einsum("ij,ij->j", features, features), 0)
            stands_for = a[drawn] ** 2 / chances[drawn, None]
            return kernel_product(landmarks, z, a), np.array([missed @ stands_for, stands_for.sum(axis=0)])

        totals, (missed, seen) = data.rows.sum(sums)
        sketched, remainder = root.T @ totals, squares * missed / np.where(seen, seen, 1)
        words += f", estimated from {len(landmarks)} landmarks"
        kernel = note("Method", "sketched_imbalance", words, bandwidth=bandwidth, n_landmarks=len(landmarks))
        return np.sqrt((sketched**2).sum(axis=0) + remainder), kernel
